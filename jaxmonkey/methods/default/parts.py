"""Builds the portfolio that a plan describes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.methods.cmaes import gaussian, maes
from jaxmonkey.methods.cmaes.restarts import Restarts
from jaxmonkey.methods.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxmonkey.methods.constrained.ejection_chains import EjectionChains
from jaxmonkey.methods.constrained.sqp import SQP
from jaxmonkey.methods.default.evaluation_cache import CachingPortfolio
from jaxmonkey.methods.default.lshade import LSHADE
from jaxmonkey.methods.default.mirrored import Mirrored
from jaxmonkey.methods.default.plan import Plan
from jaxmonkey.methods.large.coevolution import Coevolution
from jaxmonkey.methods.large.lmmaes import LimitedMemory
from jaxmonkey.methods.local.coordinate import CoordinateSweep
from jaxmonkey.methods.local.curvature import QuasiNewton
from jaxmonkey.methods.local.descent import Descent
from jaxmonkey.methods.local.gradient_sweep import GradientSweep
from jaxmonkey.methods.local.hops import Hops
from jaxmonkey.methods.local.lockstep import Lockstep
from jaxmonkey.methods.models.surrogate_cmaes import SurrogateCMAES
from jaxmonkey.methods.models.trust_region import TrustRegion
from jaxmonkey.methods.shared.portfolio import Member, Portfolio

LBFGS_PAIRS = 20
# With exact gradients in very many dimensions, L-BFGS keeps fewer pairs, to bound its memory.
LBFGS_ELEMENTS = 2**22  # pairs times dimensions
WALKERS = 4
LARGEST_SHADE = 200  # population
LARGEST_POPULATION = 64  # of CMA-ES, in multiples of its default size


def portfolio(plan: Plan, search: Evaluator, gradients: bool, groups: Any) -> Portfolio:
    rows, dim = plan.rows, search.space.dim
    restarts = _restarts(plan, dim)
    lmmaes = LimitedMemory(gaussian.default_size(dim))
    builders: dict[str, Callable[[], Part]] = {
        "sqp": lambda: SQP(rows, gradients, plan.filled),
        "ejection-chains": lambda: EjectionChains(rows),
        "trust-region": lambda: TrustRegion(rows),
        "descent": lambda: _descent(plan, search, gradients),
        "groups": lambda: Coevolution(rows, dim, groups),
        "gradient-sweep": lambda: GradientSweep(rows),
        "coordinate": lambda: CoordinateSweep.of(rows, dim),
        "lm-maes": lambda: Restarts(rows, lmmaes, restarts.least_batches, 0, 0.02, follows=True),
        "cmaes": lambda: AugmentedLagrangian(rows, restarts) if plan.lagrangian else restarts,
        "surrogate-cmaes": lambda: SurrogateCMAES(rows, dataclasses.replace(restarts, family=maes)),
        "mirrored": lambda: Mirrored(rows),
        "shade": lambda: _shade(plan, dim),
    }
    members = {name: Member(builders[name](), share) for name, share in plan.shares}
    # In many dimensions a round is longer, and so is surer evidence of which part gains fastest.
    merit_weight = 0.7 if plan.full_matrices else 1.4
    return (CachingPortfolio if plan.cached else Portfolio)(
        rows, members, plan.filled, merit_weight, plan.unit
    )


def _restarts(plan: Plan, dim: int) -> Restarts:
    size = gaussian.default_size(dim)
    least_batches = math.ceil(size / plan.rows)
    doublings = round(math.log2(LARGEST_POPULATION * size / (plan.rows * least_batches)))
    return Restarts(
        plan.rows,
        family=maes if plan.full_matrices else gaussian,
        least_batches=least_batches,
        doublings=min(max(doublings, 0), 6),
        initial_step=0.3 if plan.full_matrices else 0.2,
        ample=100 * plan.rows * least_batches / size,
    )


def _descent(plan: Plan, search: Evaluator, gradients: bool) -> Part:
    exact = gradients and Descent.can_be_exact(search)
    # With exact gradients, steps are cheap, and L-BFGS adapts to a changing curvature in fewer of them.
    pairs = None if plan.full_matrices and not exact else LBFGS_PAIRS
    if exact and pairs:
        pairs = min(max(LBFGS_ELEMENTS // search.space.dim, 4), pairs)
    rule = QuasiNewton(search.space, pairs, matures=plan.dense_bfgs)
    descent = Descent.of(search, rule, exact, detects_noise=plan.full_matrices)
    hops = Hops(fresh_share=0.5, log_uniform=True) if descent.is_gauss_newton else Hops(fresh_share=0.2)
    return Lockstep(
        plan.rows,
        count=min(WALKERS, plan.rows) if plan.full_matrices else 1,
        descent=descent,
        hops=hops,
        hopeless=1e-3,
        follows=True,
        filled=plan.filled,
    )


def _shade(plan: Plan, dim: int) -> Part:
    largest = min(10 * dim + 20, LARGEST_SHADE)
    return LSHADE(plan.rows, plan.rows * math.ceil(largest / plan.rows))
