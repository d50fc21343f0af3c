"""The default's plan: which parts a problem gets, and their shares of the budget.

This is the only place where the default tests a fact of the problem against a threshold.
"""

import math
from typing import NamedTuple

from jaxmonkey.core.method import Context
from jaxmonkey.core.objective import Outline
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.default.mirrored import FEWEST_ROWS
from jaxmonkey.methods.shared.portfolio import GRADIENT_UNIT, Share

# Each part's name, and the shorter one that it also answers to.
PARTS = {
    "sqp": "sqp",
    "ejection-chains": "trades",
    "trust-region": "model",
    "descent": "descent",
    "groups": "groups",
    "gradient-sweep": "gradient-sweep",
    "coordinate": "lines",
    "lm-maes": "limited",
    "cmaes": "cmaes",
    "surrogate-cmaes": "ranked",
    "mirrored": "mirrored",
    "shade": "shade",
}

MODEL_DIM = 20  # up to here, a quadratic model is cheap to fit
MODEL_BUDGET = 300  # evaluations for each dimension, up to which models pay
FULL_MATRIX_DIM = gaussian.FULL_COVARIANCE_LIMIT
SQP_DIM = 256  # above this, a Jacobian and a QP subproblem cost too much
DENSE_BFGS_DIM = 2048  # up to here, BFGS's matrix costs little beside a gradient by differences
GROUPS_DIM = 50_000  # up to here, the tables of the groups and L-SHADE's population fit in memory
GROUPS_BUDGET = 200  # evaluations for each dimension, from which looking for groups pays
ROWS = 16  # of a batch: fewer cost more dispatches, and in many dimensions more would leave the cache


class Facts(NamedTuple):
    """What the plan may know of a problem."""

    dim: int
    budget: int | None = None
    batch: int | None = None  # the points that must be evaluated at a time
    gradients: bool = False  # whether exact ones are both available and allowed
    noisy: bool = False
    integers: bool = False
    log_integers: bool = False
    constrained: bool = False
    equalities: bool = False
    host_equalities: bool = False
    projected: bool = False  # whether points are moved onto equalities, or inside `keep_feasible` limits
    paid: bool = False  # whether each call is the user's own work: a host function, or `AskTell`
    given_groups: bool = False
    minima: bool = False  # whether the user wants several local minima
    gauss_newton: bool = False  # whether it is a sum of squares whose Jacobian is affordable

    @classmethod
    def of(cls, context: Context, gradients: bool, given_groups: bool) -> "Facts":
        objective, fit = context.objective, context.objective.least_squares
        return cls(
            dim=context.space.dim,
            budget=context.budget,
            batch=context.batch,
            gradients=gradients and objective.differentiable,
            noisy=objective.noisy,
            integers=context.space.integers is not None,
            log_integers=context.space.log_integers is not None,
            constrained=bool(objective.constraints),
            equalities=bool(objective.equality_mask.any()),
            host_equalities=any(layout.errors for layout in objective.hosted),
            projected=objective.equalities or objective.guarded,
            paid=objective.on_host or isinstance(objective.function, Outline),
            given_groups=given_groups,
            minima=context.minima,
            gauss_newton=fit is not None and fit.gauss_newton,
        )


class Plan(NamedTuple):
    """It holds no number that follows the budget, so that most changes of the budget compile nothing."""

    shares: tuple[tuple[str, Share], ...]  # by part, in the order of their turns
    rows: int
    filled: bool
    cached: bool  # whether repeated points are answered from an evaluation cache
    full_matrices: bool  # whether CMA-ES and BFGS keep n x n matrices from the start
    dense_bfgs: bool  # otherwise, whether L-BFGS gives way to BFGS
    lagrangian: bool  # whether CMA-ES sees the constraints through an augmented Lagrangian
    unit: int  # of the shares, in evaluations
    patience: float  # the default of that argument, for a search that has found its answer at once


def usual_rows(dim: int) -> int:
    """CMA-ES's smallest population, for a search in which each evaluation is precious."""
    return gaussian.default_size(dim) if dim <= FULL_MATRIX_DIM else ROWS


def plan(facts: Facts, parts: tuple[str, ...] | None = None, remember: bool | None = None) -> Plan:
    """The plan for a problem. The user may have chosen the `parts`, and whether to `remember` points."""
    rows = facts.batch or _rows(facts)
    names = (
        _parts(facts, rows) if parts is None else [name for name in PARTS if {name, PARTS[name]} & {*parts}]
    )
    if "ejection-chains" in names and not facts.constrained:
        raise ValueError(
            "parts names 'ejection-chains' ('trades'), which moves integers along constraints, but this "
            "problem has no constraints: leave it out."
        )
    if "gradient-sweep" in names and not facts.gradients:
        raise ValueError("parts names 'gradient-sweep', which needs a JAX objective and gradients=True.")
    # A projection moves a point after it has been looked up, and the cache holds no residuals.
    is_discrete = facts.integers or facts.log_integers
    can_cache = is_discrete and not (facts.noisy or facts.projected or facts.gauss_newton)
    if remember and not can_cache:
        raise ValueError(
            "remember needs integer variables, and no noise, equalities, keep_feasible or least squares: "
            "leave it out."
        )
    shares = _shares(facts, is_open_ended=parts is None and _gets_models(facts) and facts.budget is None)
    return Plan(
        shares=tuple((name, shares[name]) for name in names),
        rows=rows,
        filled=facts.batch is not None,
        cached=can_cache and facts.paid if remember is None else remember,
        full_matrices=facts.dim <= FULL_MATRIX_DIM,
        dense_bfgs="lm-maes" in names and facts.dim <= DENSE_BFGS_DIM and not facts.gradients,
        lagrangian=facts.constrained and not facts.noisy and (facts.equalities or not facts.integers),
        unit=_unit(facts),
        patience=_patience(facts),
    )


def _patience(facts: Facts) -> float:
    if facts.gauss_newton and facts.gradients:
        return 12 * facts.dim**2 + 50
    return 100 * facts.dim + 100


def _rows(facts: Facts) -> int:
    is_frugal = _gets_models(facts) or facts.constrained or facts.noisy
    return usual_rows(facts.dim) if is_frugal else ROWS


def _unit(facts: Facts) -> int:
    return GRADIENT_UNIT if facts.gradients and not facts.constrained else facts.dim


def _gets_models(facts: Facts) -> bool:
    """Without a budget, the objective may be so costly that the search ends within the models' range."""
    is_scarce = facts.budget is None or facts.budget <= MODEL_BUDGET * facts.dim
    has_better = facts.noisy or facts.constrained or facts.gradients or facts.given_groups
    has_better |= facts.minima or facts.gauss_newton
    return facts.dim <= MODEL_DIM and is_scarce and not has_better


def _parts(facts: Facts, rows: int) -> list[str]:
    few = facts.dim <= FULL_MATRIX_DIM
    has_edges = facts.constrained or facts.integers  # a Gaussian loses its way among steps
    given = ["groups"] * facts.given_groups
    if facts.noisy:  # the other parts trust single values
        return ["cmaes" if few or has_edges or rows < FEWEST_ROWS else "mirrored", *given]
    if facts.constrained and facts.dim <= SQP_DIM:
        # Coordinate search and SHADE need their points projected, which takes many calls of a host function.
        wanted = {
            "sqp": True,
            "ejection-chains": facts.integers and facts.equalities,
            "descent": facts.gauss_newton and not facts.projected,
            "coordinate": not facts.host_equalities,
            "cmaes": True,
            "shade": few and not facts.host_equalities,
        }
        return [name for name in wanted if wanted[name]] + given
    if facts.gauss_newton:
        return ["descent", "coordinate", "cmaes", "shade", *given]
    sweep = ["gradient-sweep"] * facts.gradients
    shade = ["shade"] * (facts.dim <= GROUPS_DIM)
    is_ample = facts.budget is None or facts.budget >= GROUPS_BUDGET * facts.dim
    if not few and is_ample and not facts.constrained:
        groups = ["groups"] * (facts.dim <= GROUPS_DIM or facts.given_groups)
        return ["descent", *groups, *sweep, "coordinate", "lm-maes", "cmaes", *shade]
    if _gets_models(facts) and facts.budget is not None:
        return ["trust-region", "cmaes" if facts.batch else "surrogate-cmaes"]
    models = ["trust-region"] * _gets_models(facts)
    return [*models, "descent", *sweep, "coordinate", "cmaes", *shade, *given]


def _shares(facts: Facts, is_open_ended: bool) -> dict[str, Share]:
    """`is_open_ended` says that the models open a search which may end at any time."""
    has_sqp = facts.constrained and facts.dim <= SQP_DIM
    few = facts.dim <= FULL_MATRIX_DIM
    return {
        "sqp": Share(weight=0.3 if facts.integers else 4, merit=1, opening=30),
        "ejection-chains": Share(weight=8, merit=1),
        "trust-region": Share(
            weight=1, opening=60, leads=True, until=MODEL_BUDGET if is_open_ended else math.inf
        ),
        "descent": Share(
            weight=0.3 if facts.gradients or facts.minima or facts.gauss_newton else 0.12, merit=1, opening=5
        ),
        "groups": _groups_share(facts),
        "gradient-sweep": Share(weight=50, opening=15),
        "coordinate": Share(
            weight=0.08,
            merit=0.5,
            opening=0 if has_sqp or is_open_ended or facts.gradients or facts.gauss_newton else 64,
            per_variable=True,
        ),
        "lm-maes": Share(weight=0.05),
        "cmaes": Share(weight=1 if few else 0.2, merit=0 if few else 0.5, recommends=True),
        "surrogate-cmaes": Share(weight=1),
        "mirrored": Share(weight=1),
        "shade": Share(weight=_shade_weight(facts)),
    }


def _groups_share(facts: Facts) -> Share:
    if facts.given_groups:
        return Share(weight=6)
    # Finding groups takes some multiple of n evaluations, so with gradients the cheaper parts go first.
    return Share(weight=6, since=facts.dim) if facts.gradients else Share(weight=6, opening=40)


def _shade_weight(facts: Facts) -> float:
    if facts.constrained or facts.integers:
        return 3
    if facts.dim <= FULL_MATRIX_DIM or facts.gradients:
        return 0.3
    # Where CMA-ES has lost its full matrix, DE is the best global search, until the dimension defeats it too.
    return max(6 * (FULL_MATRIX_DIM / facts.dim) ** 2, 0.3)
