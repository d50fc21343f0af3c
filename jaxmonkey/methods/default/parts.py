"""Builds the portfolio that a plan describes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.methods.baselines.shade import SHADE
from jaxmonkey.methods.cmaes import gaussian, maes
from jaxmonkey.methods.cmaes.restarts import Restarts
from jaxmonkey.methods.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxmonkey.methods.constrained.ejection_chains import EjectionChains
from jaxmonkey.methods.constrained.sqp import SQP
from jaxmonkey.methods.default.evaluation_cache import CachingPortfolio
from jaxmonkey.methods.default.evolving import Evolving
from jaxmonkey.methods.default.following import FollowingDescent
from jaxmonkey.methods.default.mirrored import Mirrored
from jaxmonkey.methods.default.plan import Plan
from jaxmonkey.methods.default.portfolio import Member, Portfolio
from jaxmonkey.methods.large.coevolution import Coevolution
from jaxmonkey.methods.large.lmmaes import LimitedMemory
from jaxmonkey.methods.local.coordinate import CoordinateSweep
from jaxmonkey.methods.local.descent import Descender
from jaxmonkey.methods.local.directions import QuasiNewton
from jaxmonkey.methods.models.surrogate_cmaes import SurrogateCMAES
from jaxmonkey.methods.models.trust_region import TrustRegion

LBFGS_PAIRS = 20
SHADE_POPULATION = 40
LARGEST_POPULATION = 64  # of CMA-ES, in multiples of its default size


def portfolio(plan: Plan, space: Space, gradients: bool, groups: Any) -> Portfolio:
    rows, dim = plan.rows, space.dim
    restarts = _restarts(plan, dim)
    lmmaes = LimitedMemory(gaussian.default_size(dim))
    builders: dict[str, Callable[[], Part]] = {
        "sqp": lambda: SQP(rows, gradients, plan.filled),
        "ejection-chains": lambda: EjectionChains(rows),
        "trust-region": lambda: TrustRegion(rows),
        "descent": lambda: _descent(plan, space, gradients),
        "groups": lambda: Coevolution(rows, dim, groups),
        "coordinate": lambda: CoordinateSweep.of(rows, dim),
        "lm-maes": lambda: Restarts(rows, lmmaes, restarts.least_batches, 0, 0.02, follows=True),
        "cmaes": lambda: AugmentedLagrangian(rows, restarts) if plan.lagrangian else restarts,
        "surrogate-cmaes": lambda: SurrogateCMAES(rows, dataclasses.replace(restarts, family=maes)),
        "mirrored": lambda: Mirrored(rows),
        "shade": lambda: _shade(plan),
    }
    members = {name: Member(builders[name](), share) for name, share in plan.shares}
    # In many dimensions a round is longer, and so is surer evidence of which part gains fastest.
    merit_weight = 0.7 if plan.full_matrices else 1.4
    return (CachingPortfolio if plan.cached else Portfolio)(rows, members, plan.filled, merit_weight)


def _restarts(plan: Plan, dim: int) -> Restarts:
    size = gaussian.default_size(dim)
    least_batches = math.ceil(size / plan.rows)
    doublings = round(math.log2(LARGEST_POPULATION * size / (plan.rows * least_batches)))
    return Restarts(
        plan.rows, maes if plan.full_matrices else gaussian, least_batches, min(max(doublings, 0), 6)
    )


def _descent(plan: Plan, space: Space, gradients: bool) -> Part:
    descender = Descender(
        QuasiNewton(space, None if plan.full_matrices else LBFGS_PAIRS, plan.dense_bfgs), gradients
    )
    if plan.many_descents:
        descender = dataclasses.replace(descender, hopeless=0.003)
    return FollowingDescent(plan.rows, descender, plan.filled, detects_noise=plan.full_matrices)


def _shade(plan: Plan) -> Part:
    whole_batches = max(plan.rows * round(SHADE_POPULATION / plan.rows), plan.rows, 4)
    return Evolving(plan.rows, SHADE(whole_batches if plan.filled else SHADE_POPULATION))
