"""The default method: a portfolio of searches, chosen for the problem."""

import warnings
from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Context, Method, flag, setting, size
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.methods.default import parts as building
from jaxmonkey.methods.default.plan import PARTS, Facts, Plan, plan, usual_rows
from jaxmonkey.methods.large.groups import checked_groups
from jaxmonkey.methods.training.noisy_descent import NoisyDescent
from jaxmonkey.methods.training.strategy import PGPE
from jaxmonkey.objective.checks import caller_level, known_name, true_or_false

PART_NAMES = tuple(spelling for spellings in PARTS.values() for spelling in spellings)
PATIENCE_GROWTH = 0.5  # the share of the evaluations so far that is added to the plan's patience
UNUSED_GRADIENTS = (
    "gradients=True is not used: noisy gradients serve only a local descent, which needs x0 and scale or "
    "over 100 variables, and no constraints, integers, groups or batch. Give those, or leave gradients out."
)


def _part_names(name: str, value: Any) -> tuple[str, ...]:
    chosen = {known_name(name, part, PART_NAMES) for part in ([value] if isinstance(value, str) else value)}
    if not chosen:
        raise ValueError(f"{name} is empty: name some of {', '.join(PARTS)}, or leave it out.")
    return tuple(part for part in PART_NAMES if part in chosen)


class Auto(Stepwise):
    """The default method: several searches side by side. Those that gain fastest get more of the budget.

    Local descents serve smooth problems, coordinate search separable ones, and CMA-ES with restarts the
    rest. Which parts run follows from the dimension, the budget, and any noise, constraints or integers.

    Args:
        gradients: Whether to use `jax.grad`, in place of finite differences. `least_squares` always does.
        batch: The points to evaluate at a time. By default only those that the searches want, or what a
            host function asks for. Set it where a wide batch costs no more than a narrow one.
        parts: The names of the searches. By default, those that the problem calls for.
        groups: Lists of coordinates that interact. By default it looks for them, above 100 dimensions.
        remember: Whether never to evaluate a point twice. By default so with integers and a host function.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.Auto(gradients=True)
        >>> result = jm.minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3, method=method, target=1e-6)
        >>> bool(result.success)
        True
    """

    gradients: bool = flag(False)
    batch: int | None = size(None)
    parts: tuple[str, ...] | None = setting(None, _part_names)
    groups: Any = setting(None, checked_groups)
    remember: bool | None = setting(None, true_or_false)

    @staticmethod
    def usual_batch(dim: int) -> int:
        """The points that it asks for at a time in `AskTell`, unless it is given a `batch`."""
        return usual_rows(dim)

    def _planned(self, context: Context) -> Method:
        portfolio, objective = self._portfolio(context), context.objective
        # Alone, and with no batch to fill, the evolution strategy need not store its population.
        trains = portfolio.plan.names == {"mirrored"} and not portfolio.plan.filled
        if self.gradients and objective.noisy and objective.differentiable and self.parts is None:
            is_plain = not (objective.constraints or context.space.integers is not None or self.groups)
            if trains or (is_plain and not context.space.bounded and not portfolio.plan.filled):
                return NoisyDescent()
            warnings.warn(UNUSED_GRADIENTS, stacklevel=caller_level())
        return Training()._planned(context) if trains else portfolio

    def _portfolio(self, context: Context) -> "PlannedAuto":
        gradients = self.gradients or context.objective.least_squares is not None
        facts = Facts.of(context._replace(batch=self.batch or context.batch), gradients, bool(self.groups))
        return PlannedAuto(plan(facts, self.parts, self.remember), gradients, self.groups)

    def _patience(self, dim: int) -> tuple[float, float]:
        return plan(Facts(dim)).patience, PATIENCE_GROWTH

    def part(self, search: Evaluator) -> Part:
        """For a user's method that makes an `Auto` as it runs, when the budget is a traced value."""
        return self._portfolio(Context(search.objective, search.space, None, None)).part(search)


class Training(PGPE):
    """`Auto`, for noise in many dimensions."""

    _name = "Auto"
    _lighter = "fewer dimensions"


class PlannedAuto(Stepwise):
    """`Auto`, once its problem is known."""

    plan: Plan
    gradients: bool
    groups: Any

    _lighter = "fewer dimensions, or a smaller batch"

    @property
    def _name(self) -> str:
        return "Auto"

    def _descends(self) -> bool:
        refitter = self.plan.refitter if "choices" in self.plan.names else None
        return bool({*self.plan.names, refitter} & {"descent", "sqp"})

    def _patience(self, dim: int) -> tuple[float, float]:
        return self.plan.patience, PATIENCE_GROWTH

    def part(self, search: Evaluator) -> Part:
        return building.portfolio(self.plan, search, self.gradients, self.groups)
