"""The default's plan: which parts a problem gets, their slices of a batch, and their shares of the budget.

This is the only place where the default tests a fact of the problem against a threshold.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmonkey.core import count
from jaxmonkey.core.method import Context
from jaxmonkey.core.objective import Outline
from jaxmonkey.core.space import Space
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.shared.shares import GRADIENT_UNIT, Share
from jaxmonkey.objective.checks import is_traced

# The parts, in the order of their openings, and all names that each answers to. Checkpoints and studies know
# a choice of parts by this order of the names.
PARTS = {
    "choices": ("choices",),
    "sqp": ("sqp",),
    "ejection-chains": ("ejection-chains", "trades"),
    "trust-region": ("trust-region", "model"),
    "descent": ("descent",),
    "groups": ("groups",),
    "gradient-sweep": ("gradient-sweep",),
    "coordinate": ("coordinate", "lines"),
    "cmaes": ("lm-maes", "limited", "cmaes", "surrogate-cmaes", "ranked"),
    "mirrored": ("mirrored",),
    "shade": ("shade",),
}

MODEL_DIM = 20  # up to here, a quadratic model is cheap to fit
SMALL_DIM = gaussian.FULL_COVARIANCE_LIMIT  # up to here, an n x n matrix costs next to nothing
MATRIX_DIM = 256  # above this, a Jacobian, a QP subproblem and a full covariance cost too much
DENSE_BFGS_DIM = 2048  # up to here, BFGS's matrix costs little beside a gradient by differences
GROUPS_DIM = 50_000  # up to here, the tables of the groups fit in memory
# Evaluations for each dimension: up to which models pay, and from which these other parts can achieve much.
MODEL_BUDGET, COORDINATE_BUDGET, SHADE_BUDGET, GROUPS_BUDGET = 300, 20, 100, 200
RACING_BUDGET = 100  # evaluations for each dimension, from which a fit can afford many descents at once
ROWS = 16  # of a slice: fewer cost more dispatches
BATCH_ELEMENTS = 2**17  # rows times dimensions: more would leave a processor's cache
# How the parts divide a batch whose width is given. The others have 1.
WIDTHS = {"cmaes": 4, "descent": 2, "choices": 2, "trust-region": 0.5}


class Facts(NamedTuple):
    """What the plan may know of a problem."""

    dim: int
    budget: int | None = None
    batch: int | None = None  # the points that must be evaluated at a time
    workers: int = 1  # that evaluate a host function at once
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
    choices: tuple[tuple[int, int], ...] = ()  # the axis and the number of options of each, and of switches
    ordinals: bool = False  # whether any integer is not among those

    @classmethod
    def of(cls, context: Context, gradients: bool, given_groups: bool) -> "Facts":
        objective, fit = context.objective, context.objective.least_squares
        choices, mask = _choices(context.space), context.space.integers
        # The mask is traced if a user's method makes the default as it runs.
        ordinals = mask is not None and (is_traced(mask) or int(np.sum(mask)) > len(choices))
        return cls(
            dim=context.space.dim,
            budget=context.budget,
            batch=context.batch,
            workers=context.workers,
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
            choices=choices,
            ordinals=ordinals,
        )

    @property
    def is_counted(self) -> bool:
        """Whether the evaluations are limited, and not only the time or the iterations."""
        return self.budget not in (None, count.UNLIMITED)

    @property
    def per_dim(self) -> float:
        """The budget, for each dimension."""
        return math.inf if self.budget is None else self.budget / self.dim


def _choices(space: Space) -> tuple[tuple[int, int], ...]:
    """An integer with two values is a switch. It counts as a choice if there are real variables to refit."""
    if space.integers is None or is_traced(space) or np.all(space.integers):
        return space.choices
    is_switch = space.integers & (np.floor(space.ceiling) - np.ceil(space.floor) == 1)
    if is_switch.sum() > MATRIX_DIM:  # a fit for each would take too long
        return space.choices
    return tuple(sorted({*space.choices, *((int(axis), 2) for axis in np.flatnonzero(is_switch))}))


class Slice(NamedTuple):
    """A part's place in every batch. Parts with the same first row take turns."""

    name: str
    first: int
    rows: int
    share: Share


class Plan(NamedTuple):
    """It follows the budget only in a few steps, so that most changes of the budget compile nothing."""

    slices: tuple[Slice, ...]  # in the order of their openings
    rows: int  # of a batch
    filled: bool  # whether a batch is paid for in full, so that time goes by batches and not by points
    cached: bool  # whether repeated points are answered from an evaluation cache
    full_matrices: bool  # whether CMA-ES and BFGS keep n x n matrices from the start
    dense_bfgs: bool  # otherwise, whether L-BFGS gives way to BFGS
    racing: bool  # whether all descents go on at once, and none waits for the one that leads
    pairs: int  # that L-BFGS keeps
    lagrangian: bool  # whether CMA-ES sees the constraints through an augmented Lagrangian
    choices: tuple[tuple[int, int], ...]  # that the part "choices" searches
    refitter: str | None  # the part that it holds, to fit the other variables
    unit: int  # of the shares, in evaluations
    patience: float  # the default of that argument, for a search that has found its answer at once

    @property
    def names(self) -> set[str]:
        return {each.name for each in self.slices}


def usual_rows(dim: int) -> int:
    """CMA-ES's smallest population, for a search in which each evaluation is precious."""
    return gaussian.default_size(dim) if dim <= SMALL_DIM else ROWS


def plan(facts: Facts, parts: tuple[str, ...] | None = None, remember: bool | None = None) -> Plan:
    """The plan for a problem. The user may have chosen the `parts`, and whether to `remember` points."""
    if facts.batch is None and facts.workers > 1:
        facts = facts._replace(batch=facts.workers * _jobs_per_worker(facts))
    names = _parts(facts) if parts is None else _chosen_parts(facts, parts)
    # A projection moves a point after it has been looked up, and the cache holds no residuals.
    is_discrete = facts.integers or facts.log_integers
    can_cache = is_discrete and not (facts.noisy or facts.projected or facts.gauss_newton)
    if remember and not can_cache:
        raise ValueError(
            "remember needs integer variables, and no noise, equalities, keep_feasible or least squares: "
            "leave it out."
        )
    shares, places = _shares(facts), _places(facts, names)
    unit = GRADIENT_UNIT if facts.gradients and not facts.constrained else facts.dim
    pairs = _pairs(facts)
    # Learning a matrix takes about as many evaluations as it has entries.
    full_matrices = facts.dim <= SMALL_DIM or facts.dim <= min(facts.per_dim, MATRIX_DIM)
    outgrows_pairs = facts.dim <= DENSE_BFGS_DIM and facts.per_dim > pairs and not facts.gradients
    is_small_fit = facts.gauss_newton and facts.gradients and facts.dim <= MODEL_DIM and not facts.choices
    return Plan(
        slices=tuple(Slice(name, *places[name], shares[name]) for name in names),
        rows=max(first + rows for first, rows in places.values()),
        filled=facts.batch is not None,
        cached=can_cache and facts.paid if remember is None else remember,
        full_matrices=full_matrices,
        dense_bfgs=outgrows_pairs and not full_matrices,
        racing=is_small_fit and facts.per_dim >= RACING_BUDGET,
        pairs=pairs,
        lagrangian=facts.constrained and not facts.noisy and (facts.equalities or not facts.integers),
        choices=facts.choices,
        refitter=_refitter(facts),
        unit=unit,
        patience=_patience(facts, unit),
    )


def _jobs_per_worker(facts: Facts) -> int:
    """In a batch. With more, uneven jobs even out; with fewer, the search learns more often."""
    budget: Any = facts.budget if facts.is_counted else MODEL_BUDGET * facts.dim
    doublings = math.floor(math.log(budget / facts.workers / ROWS, 4))
    return 2 ** min(max(doublings, 0), 3)


def _pairs(facts: Facts) -> int:
    """Few where the budget holds few gradients, or where cheap ones would fill the memory."""
    if facts.gradients:
        return min(max(2**22 // facts.dim, 4), 20)
    return 4 if facts.per_dim <= 5 else 20


def _patience(facts: Facts, unit: int) -> float:
    if facts.gauss_newton and facts.gradients:
        return 12 * facts.dim**2 + 50
    return 100 * min(unit, facts.dim) + 100


def _places(facts: Facts, names: list[str]) -> dict[str, tuple[int, int]]:
    """Each part's first row, and its number of rows."""
    # Those that want gradients come first, since only the first rows have room for them.
    names = sorted(names, key=lambda name: name not in ("choices", "sqp", "descent", "gradient-sweep"))
    rows = [_slice_rows(facts) * (2 if name in ("descent", "choices") else 1) for name in names]
    widest = max(BATCH_ELEMENTS // facts.dim, ROWS)
    if facts.batch is None and sum(rows) <= widest:
        return {name: (sum(rows[:k]), rows[k]) for k, name in enumerate(names)}

    # Where there is no room for a slice each, the narrowest parts share one.
    width = facts.batch or widest
    alone = sorted(names, key=lambda name: -WIDTHS.get(name, 1))[: max(width // ROWS - 1, 0)]
    sharing = [name for name in names if name not in alone]
    slices = [[name] if name in alone else sharing for name in names if name in alone + sharing[:1]]
    wishes = np.array([max(WIDTHS.get(name, 1) for name in together) for together in slices])
    least = min(ROWS // 2, width)
    sizes = least + (width - least * len(slices)) * wishes / wishes.sum()
    edges = [0, *np.round(np.cumsum(sizes)).astype(int).tolist()]
    return {
        name: (edges[k], edges[k + 1] - edges[k]) for k, together in enumerate(slices) for name in together
    }


def _slice_rows(facts: Facts) -> int:
    """Four times as many at 2^15 evaluations for each dimension, and again at 2^21."""
    if _gets_models(facts) or facts.constrained or facts.noisy:
        return usual_rows(facts.dim)
    return ROWS * 4 ** sum(facts.is_counted and facts.per_dim >= start for start in (2**15, 2**21))


def _gets_models(facts: Facts) -> bool:
    """Without a budget, the objective may be so costly that the search ends within the models' range."""
    slices = max((facts.batch or 0) / ROWS, 1)  # what is scarce for a wide batch is the number of batches
    is_scarce = facts.budget is None or facts.per_dim / slices <= MODEL_BUDGET
    has_better = facts.noisy or facts.constrained or facts.gradients or facts.given_groups
    has_better |= facts.minima or facts.gauss_newton
    return facts.dim <= MODEL_DIM and is_scarce and not has_better


def _refitter(facts: Facts) -> str | None:
    if not facts.choices or len(facts.choices) == facts.dim:
        return None
    if facts.constrained and facts.dim <= MATRIX_DIM:
        return "sqp"
    return "trust-region" if _gets_models(facts) else "descent"


def _parts(facts: Facts) -> list[str]:
    has_edges = facts.constrained or facts.integers  # a Gaussian loses its way among steps
    if facts.noisy:  # the other parts trust single values
        is_few = facts.dim <= SMALL_DIM or has_edges or (facts.batch or ROWS) < ROWS // 2
        return [*["groups"] * facts.given_groups, "cmaes" if is_few else "mirrored"]
    has_sqp = facts.constrained and facts.dim <= MATRIX_DIM
    finds_groups = SMALL_DIM < facts.dim <= GROUPS_DIM and facts.per_dim >= GROUPS_BUDGET
    wanted = {
        "sqp": has_sqp,
        "ejection-chains": has_sqp and facts.integers and facts.equalities,
        "trust-region": _gets_models(facts),
        "descent": not has_sqp or (facts.gauss_newton and not facts.projected),
        "groups": facts.given_groups or (finds_groups and not facts.constrained and not facts.gauss_newton),
        "gradient-sweep": facts.gradients and not has_sqp and not facts.gauss_newton,
        # Coordinate search and SHADE need their points projected, which takes many calls of a host function.
        "coordinate": facts.per_dim >= COORDINATE_BUDGET and not facts.host_equalities,
        "cmaes": True,
        "shade": facts.per_dim >= SHADE_BUDGET and facts.dim <= GROUPS_DIM and not facts.host_equalities,
    }
    if facts.choices:  # its fits take the place of the other local searches
        local = dict.fromkeys(("sqp", "trust-region", "descent"), False)
        wanted = {"choices": True} | wanted | local
        wanted["ejection-chains"] &= facts.ordinals
    return [name for name in wanted if wanted[name]]


def _chosen_parts(facts: Facts, parts: tuple[str, ...]) -> list[str]:
    names = [name for name in PARTS if {*PARTS[name]} & {*parts}]
    if "ejection-chains" in names and not facts.constrained:
        raise ValueError(
            "parts names 'ejection-chains' ('trades'), which moves integers along constraints, but this "
            "problem has no constraints: leave it out."
        )
    if "choices" in names and (not facts.choices or facts.noisy):
        raise ValueError("parts names 'choices', which needs a jm.Choice and exact values: leave it out.")
    if "gradient-sweep" in names and not facts.gradients:
        raise ValueError("parts names 'gradient-sweep', which needs a JAX objective and gradients=True.")
    return names


def _shares(facts: Facts) -> dict[str, Share]:
    has_quick_descents = facts.gradients or facts.minima or facts.gauss_newton
    has_opener = facts.gradients or facts.gauss_newton or facts.constrained or _gets_models(facts)
    has_opener |= bool(facts.choices)
    # In many dimensions a population converges too slowly to be judged, and groups take over by degrees.
    small = min(SMALL_DIM / facts.dim, 1)
    beyond_small = 1 if facts.given_groups else 1 - small
    descending = 0 if _gets_models(facts) else 20 if facts.gauss_newton else 5
    # Finding groups takes some multiple of n evaluations, so with gradients the cheaper parts go first.
    grouping = 0 if facts.gradients or facts.given_groups else 40 * beyond_small
    return {
        "choices": Share(weight=20, opening=60),
        "sqp": Share(weight=0.3 if facts.integers else 8, opening=30),
        "ejection-chains": Share(weight=8),
        "trust-region": Share(weight=1 if facts.budget is None else 16, opening=60),
        "descent": Share(weight=20 if has_quick_descents else 0.3, efficiency=3, opening=descending),
        "groups": Share(weight=max(6 * beyond_small, 0.3), opening=grouping),
        "gradient-sweep": Share(weight=50, opening=15),
        "coordinate": Share(weight=max(0.5 * small**2, 0.1), opening=0 if has_opener else 64),
        "cmaes": Share(weight=max(small, 0.2), efficiency=8 * small**2),
        "mirrored": Share(weight=1, efficiency=8),
        "shade": Share(weight=3 if facts.constrained or facts.integers else 0.3, efficiency=4 * small**2),
    }
