"""The default method: which searches a problem calls for, and how wide their batches are."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.measure import Objective, Outline
from jaxmonkey.core.method import flag, setting, size
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.part import Part, Stepwise
from jaxmonkey.methods.baselines.shade import SHADE
from jaxmonkey.methods.cmaes import adapted, gaussian
from jaxmonkey.methods.cmaes.restarts import Restarts
from jaxmonkey.methods.default.constrained import constrained_members, constrained_parts
from jaxmonkey.methods.default.evolving import Evolving
from jaxmonkey.methods.default.following import FollowingDescent
from jaxmonkey.methods.default.mirrored import FEWEST_ROWS, Mirrored
from jaxmonkey.methods.default.portfolio import Member, Portfolio
from jaxmonkey.methods.default.remembering import Remembering
from jaxmonkey.methods.large.grouping import Grouping
from jaxmonkey.methods.large.limited import Limited
from jaxmonkey.methods.large.roster import checked_groups
from jaxmonkey.methods.local.coordinate import Lines
from jaxmonkey.methods.local.descent import Descender
from jaxmonkey.methods.local.directions import QuasiNewton
from jaxmonkey.methods.models.ranked import Ranked
from jaxmonkey.methods.models.region import TrustRegion
from jaxmonkey.objective.checks import known_name, true_or_false

ROWS = 16  # of a batch in many dimensions: more would leave the cache
PAIRS = 20  # of L-BFGS
AGENTS = 40  # of SHADE
DENSE_LIMIT = 2048  # up to this dimension, BFGS's matrix costs little beside a gradient by differences
# Looking for structure pays from this many evaluations for each dimension. Its tables fit up to this one.
STRUCTURE_BUDGET, STRUCTURE_LIMIT = 200, 50_000
# Models pay up to this many evaluations for each dimension, and are cheap to fit up to this dimension.
MODEL_BUDGET, MODEL_LIMIT = 300, 20
PARTS = (
    "sqp",
    "trades",
    "model",
    "descent",
    "groups",
    "lines",
    "limited",
    "cmaes",
    "ranked",
    "mirrored",
    "shade",
)


def _part_names(name: str, value: Any) -> tuple[str, ...]:
    chosen = {known_name(name, part, PARTS) for part in ([value] if isinstance(value, str) else value)}
    if not chosen:
        raise ValueError(f"{name} is empty: name some of {', '.join(PARTS)}, or leave it out.")
    return tuple(part for part in PARTS if part in chosen)


class Auto(Stepwise):
    """BFGS for smooth problems, coordinate search for separable ones, and CMA-ES with restarts for the rest.

    gradients: whether BFGS uses jax.grad, in place of finite differences.
    batch:     the points that it evaluates at a time. By default a few, or what a host function asks for.
    parts:     the searches that take turns. By default, those that the problem and the budget call for.
    groups:    lists of coordinates that interact. By default it looks for them, above 100 dimensions.
    remember:  whether it never evaluates a point twice. By default so with integers and a host function.
    """

    gradients: bool = flag(False)
    batch: int | None = size(None)
    parts: tuple[str, ...] | None = setting(None, _part_names)
    groups: Any = setting(None, checked_groups)
    remember: bool | None = setting(None, true_or_false)

    _lighter = "fewer dimensions, or a smaller batch"

    @staticmethod
    def usual_batch(dim: int) -> int:
        return gaussian.default_size(dim) if dim <= gaussian.FULL_COVARIANCE_LIMIT else ROWS

    def fitted(self, objective: Objective, space: Space, budget: int, batch: int | None) -> "Auto":
        parts, dim = self.parts, space.dim
        large = dim > gaussian.FULL_COVARIANCE_LIMIT and budget >= STRUCTURE_BUDGET * dim
        if parts is None and large and not (objective.noisy or objective.constraints):
            grouped = dim <= STRUCTURE_LIMIT or self.groups
            parts = "descent", "lines", "limited", "cmaes", *(("groups",) if grouped else ())
        scarce = dim <= MODEL_LIMIT and budget <= MODEL_BUDGET * dim and not self.groups
        sloped = self.gradients and objective.differentiable
        if parts is None and scarce and not (objective.noisy or objective.constraints or sloped):
            parts = "model", "cmaes" if self.batch or batch else "ranked"
        paid = objective.on_host or isinstance(objective.function, Outline)  # AskTell's
        remember = self.remember
        if remember is None and paid and can_remember(objective, space):
            remember = True
        return dataclasses.replace(self, batch=self.batch or batch, parts=parts, remember=remember)

    def part(self, search: Evaluator) -> Part:
        n, filled = search.space.dim, self.batch is not None
        few = n <= gaussian.FULL_COVARIANCE_LIMIT
        rows = self.batch or self.usual_batch(n)
        least = math.ceil(gaussian.default_size(n) / rows)
        doublings = min(max(round(math.log2(64 * gaussian.default_size(n) / (rows * least))), 0), 6)
        matures = "limited" in (self.parts or ()) and n <= DENSE_LIMIT and not self.gradients
        limited = Restarts(rows, Limited(gaussian.default_size(n)), least, 0, 0.02, follows=True)
        descender = Descender(QuasiNewton(search.space, None if few else PAIRS, matures), self.gradients)
        agents = max(rows * round(AGENTS / rows), rows, 4) if filled else AGENTS
        restarts = Restarts(rows, adapted if few else gaussian, least, doublings)
        descent, lines = 0.1, 0.06
        if n <= MODEL_LIMIT and not search.constrained:  # gradients are cheap enough to try many basins
            descent, lines, descender = 0.35, 0.12, dataclasses.replace(descender, hopeless=0.003)
        patience = jnp.minimum(search.budget / (100 * n), 2)  # CMA-ES needs time to pay
        members = {
            "model": Member(TrustRegion(rows), weight=1, opening=60, leads=True),
            "ranked": Member(Ranked(rows, dataclasses.replace(restarts, family=adapted)), weight=patience),
            "descent": Member(FollowingDescent(rows, descender, filled), descent, merit=1, opening=5),
            "lines": Member(Lines.of(rows, n), weight=lines, merit=0.5, opening=64),
            "cmaes": Member(restarts, weight=1) if few else Member(restarts, weight=0.2, merit=0.5),
            "mirrored": Member(Mirrored(rows), weight=1),
            "groups": Member(Grouping(rows, n, self.groups), weight=6, opening=0 if self.groups else 40),
            "limited": Member(limited, weight=0.05),
            "shade": Member(Evolving(rows, SHADE(agents)), weight=3),
        }
        members |= constrained_members(search, members, self.gradients, filled)
        names = self.parts or (*called_for(search, rows), *(("groups",) if self.groups else ()))
        if self.remember and not can_remember(search.objective, search.space):
            raise ValueError(
                "remember needs integer variables, and no noise, equalities or keep_feasible: leave it out."
            )
        kind = Remembering if self.remember else Portfolio
        return kind(rows, {name: members[name] for name in names}, filled)


def can_remember(objective: Objective, space: Space) -> bool:
    """Equalities and `keep_feasible` move a point after it has been chosen."""
    return space.integers is not None and not (objective.noisy or objective.equalities or objective.guarded)


def called_for(search: Evaluator, rows: int) -> tuple[str, ...]:
    few = search.space.dim <= gaussian.FULL_COVARIANCE_LIMIT
    edged = search.constrained or search.space.integers is not None  # a Gaussian loses its way among steps
    if search.objective.noisy:  # the others trust single values
        return ("cmaes",) if few or edged or rows < FEWEST_ROWS else ("mirrored",)
    if search.constrained and (parts := constrained_parts(search)):
        return parts
    return "descent", "lines", "cmaes", *(("shade",) if few and edged else ())
