"""Builds the portfolio that a plan describes."""

import math
from collections.abc import Callable
from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.core.stepwise.replay import Replay
from jaxmonkey.methods.cmaes import gaussian, maes
from jaxmonkey.methods.cmaes.online import OnlineCMAES
from jaxmonkey.methods.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxmonkey.methods.constrained.ejection_chains import EjectionChains
from jaxmonkey.methods.constrained.sqp import SQP
from jaxmonkey.methods.default.evaluation_cache import CachingPortfolio
from jaxmonkey.methods.default.lshade import LSHADE
from jaxmonkey.methods.default.plan import Plan
from jaxmonkey.methods.large.coevolution import Coevolution
from jaxmonkey.methods.local.choice_moves import Moves
from jaxmonkey.methods.local.choice_search import ChoiceSearch
from jaxmonkey.methods.local.coordinate import CoordinateSweep
from jaxmonkey.methods.local.curvature import QuasiNewton
from jaxmonkey.methods.local.descent import Descent
from jaxmonkey.methods.local.gradient_sweep import GradientSweep
from jaxmonkey.methods.local.hops import Hops
from jaxmonkey.methods.local.lockstep import Lockstep
from jaxmonkey.methods.local.refit import Refit
from jaxmonkey.methods.models.trust_region import TrustRegion
from jaxmonkey.methods.shared.pieces import in_pieces
from jaxmonkey.methods.shared.portfolio import Member, Portfolio
from jaxmonkey.methods.training.strategy import FEWEST_MEMBERS, PGPE

WALKERS, RACING_WALKERS = 4, 8  # where only the points that they want are paid for
TRIALS = 3  # that a line search makes at a time, where the whole batch is paid for
SWEEP_ROWS = 4  # moves that a sweep of the choices tries at a time, where only wanted points are paid for
LARGEST_SHADE, SHADE_ELEMENTS = 400, 2**21  # its population, and that times the dimension


def portfolio(plan: Plan, search: Evaluator, gradients: bool, groups: Any) -> Portfolio:
    dim = search.space.dim
    builders: dict[str, Callable[[int], Part]] = {
        "choices": lambda rows: _choice_search(plan, search, gradients, rows, builders),
        "sqp": lambda rows: SQP(rows, gradients, trials=rows if plan.filled else 1),
        "ejection-chains": EjectionChains,
        "trust-region": lambda rows: TrustRegion(rows, least_rows=rows if plan.filled else 1),
        "descent": lambda rows: _descents(plan, search, gradients, rows, dim, most_walkers=rows),
        "groups": lambda rows: in_pieces(rows, lambda rows: Coevolution(rows, dim, groups)),
        "gradient-sweep": GradientSweep,
        "coordinate": lambda rows: CoordinateSweep.of(rows, dim),
        "cmaes": lambda rows: in_pieces(rows, lambda rows: _cmaes(plan, rows)),
        "mirrored": _pgpe,
        "shade": lambda rows: _shade(rows, dim),
    }
    members = {name: Member(builders[name](rows), share, first) for name, first, rows, share in plan.slices}
    return (CachingPortfolio if plan.cached else Portfolio)(plan.rows, members, plan.filled, plan.unit)


def _choice_search(
    plan: Plan, search: Evaluator, gradients: bool, rows: int, builders: dict[str, Callable[[int], Part]]
) -> Part:
    moves, others = Moves(plan.choices, swaps=search.constrained), search.space.dim - len(plan.choices)
    sweep_rows = min(rows if plan.filled else min(SWEEP_ROWS, rows), len(moves.table))
    if plan.refitter is None:
        return ChoiceSearch(rows, moves, sweep_rows, refit=None)
    if plan.refitter == "descent":
        descent = _descents(plan, search, gradients, rows, others, most_walkers=1)
    else:
        descent = builders[plan.refitter](rows)
    one_step = TRIALS + (1 if gradients and search.differentiable else others + 1)  # in evaluations
    return ChoiceSearch(rows, moves, sweep_rows, Refit(moves, descent, patience=3 * one_step // 2))


def _cmaes(plan: Plan, rows: int) -> Part:
    cmaes = OnlineCMAES(rows, maes if plan.full_matrices else gaussian, plan.rows if plan.filled else rows)
    return AugmentedLagrangian(rows, cmaes) if plan.lagrangian else cmaes


def _pgpe(rows: int) -> Part:
    if rows < FEWEST_MEMBERS:
        raise ValueError(f"batch is {rows}, but the part 'mirrored' needs at least {FEWEST_MEMBERS}.")
    return Replay(rows, PGPE(rows), opens=False)


def _descents(plan: Plan, search: Evaluator, gradients: bool, rows: int, dim: int, most_walkers: int) -> Part:
    """`dim` counts the variables that they move."""
    exact = gradients and Descent.can_be_exact(search)
    # With exact gradients, steps are cheap, and L-BFGS adapts to a changing curvature in fewer of them.
    pairs = None if plan.full_matrices and not exact else plan.pairs
    rule = QuasiNewton(search.space, pairs, matures=plan.dense_bfgs)

    trials = min(TRIALS, rows) if plan.filled else 1
    looks_ahead = plan.filled and not exact and rows >= trials + dim
    if exact:
        each = trials
    elif looks_ahead:  # with central differences, if two walkers then have room
        each = trials + (2 * dim if rows >= 2 * (trials + 2 * dim) else dim)
    else:
        each = min(max(dim, trials), rows)
    most = RACING_WALKERS if plan.racing and exact else WALKERS if plan.full_matrices else 1
    count = min(rows // each, most_walkers, rows if plan.filled else most)
    if not (exact or looks_ahead):  # any spare rows serve central differences
        each = min(rows // count, 2 * dim + 1)

    descent = Descent.of(
        search,
        rule,
        exact,
        detects_noise=plan.full_matrices,
        rows=each,
        trials=trials,
        looks_ahead=looks_ahead,
    )
    # Cheap descents can afford a walk from basin to basin, which is what solves a cluster of atoms.
    # A fit needs random starts, since only those confirm its answer.
    fresh_share = (0.75 if descent.is_gauss_newton else 0.2) if exact else 0.5
    hops = Hops(fresh_share, best_share=0.1, log_uniform=descent.is_gauss_newton)
    return Lockstep(count, descent, hops, hopeless=1e-3, leader_alone=not (plan.filled or plan.racing))


def _shade(rows: int, dim: int) -> Part:
    largest = min(10 * dim + 20, LARGEST_SHADE, max(SHADE_ELEMENTS // dim, 4))
    return LSHADE(rows, rows * math.ceil(largest / rows))
