"""One descent along the gradient: where to aim, a line search, and what to do where it ends."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.methods.local.directions import Optax, QuasiNewton
from jaxmonkey.methods.local.slopes import Differences
from jaxmonkey.objective.records import cast_like, with_precision

MOST_TRIALS = 20  # of a line search
SLACK = 0.15  # a line search ends when its parabola would change the length by less than this share
MISLED = 0.05  # L-BFGS drops its pairs when the line search keeps less than this share of a step
HOPELESS = 1e-4  # a descent ends when a step gains less than this share of its distance to the best score


class Descent(NamedTuple):
    x: Array
    memory: Any  # the optimiser's own
    differences: Differences | None  # None with true gradients
    continued: Array  # whether the optimiser's last step led to `x`
    failures: Array  # steps in a row that gained nothing
    laps: Array  # descents that have ended
    record: Array  # the best score that it knows of, for a caller that shares the search with others

    def invalidated(self, changed: Array) -> "Descent":
        return self._replace(
            record=jnp.where(changed, jnp.inf, self.record), continued=self.continued & ~changed
        )


class LineSearch(NamedTuple):
    """Seeks the best point along `step`, bent to the box, by fitting parabolas to the `rate` of descent."""

    start: Population
    step: Array
    rate: Array
    length: Array  # of the next trial, in steps
    best: Population
    going: Array

    def after(self, search: Evaluator, point: Population, careful: bool) -> "LineSearch":
        """With the point at `length` tried. Unless `careful`, any feasible one is taken."""
        start, feasible = self.start, search.feasible(point.score)
        if not careful:
            return self._replace(length=self.length / 2, best=point.where(feasible, start), going=~feasible)
        expected = -self.rate * self.length
        excess = point.score - start.score + expected
        factor = jnp.where(excess > 0, jnp.clip(expected / (2 * excess), 0.1, 10), 4)
        factor = jnp.where(feasible, factor, 0.3)
        improved = point.score < self.best.score
        going = jnp.where(improved, abs(factor - 1) > SLACK, self.best.score == start.score)
        going &= expected * factor > jnp.finfo(search.space.dtype).eps * abs(start.score)
        return self._replace(length=self.length * factor, best=point.where(improved, self.best), going=going)


@dataclasses.dataclass(frozen=True)
class Descender:
    rule: QuasiNewton | Optax
    gradients: bool  # whether to use jax.grad where the objective has one
    hopeless: float = HOPELESS

    def exact(self, search: Evaluator) -> bool:
        # Points are projected onto equalities before they are scored, which only differences can see.
        objective = search.objective
        return self.gradients and objective.differentiable and not (objective.equalities or objective.guarded)

    def begin(self, search: Evaluator, x: Array) -> Descent:
        differences, zero = None if self.exact(search) else Differences.blank(search.space), jnp.int32(0)
        memory = with_precision(self.rule.init(x), search.space.dtype)
        return Descent(x, memory, differences, jnp.array(False), zero, zero, search.best.score)

    def aim(
        self, search: Evaluator, state: Descent, score: Array, slope: Array
    ) -> tuple[Descent, LineSearch, bool]:
        """Also whether the line search has to be careful."""
        space, x = search.space, state.x
        blocked = ((x <= space.floor) & (slope > 0)) | ((x >= space.ceiling) & (slope < 0))
        slope = jnp.where(blocked | ~search.feasible(score), 0, slope)
        step, memory, careful = self.rule.propose(state.memory, x, score, slope, state.continued)
        start, rate = Population(x, score), (slope * step).sum()
        line = LineSearch(
            start, step, rate, jnp.ones(()), start, rate < 0 if careful else search.feasible(score)
        )
        return state._replace(memory=memory), line, careful

    def land(
        self, search: Evaluator, state: Descent, line: LineSearch, may_give_up: Any, rng: Stream
    ) -> Descent:
        """Go on from the line's best point, or from a random one if there is no more to gain."""
        space, (x, score), new = search.space, line.start, line.best
        gain, stride = abs(score - new.score), abs(space.to_unit(new.x) - space.to_unit(x)).max()
        failures = jnp.where(gain > 4 * jnp.finfo(space.dtype).eps * abs(score), 0, state.failures + 1)
        hopeless = may_give_up & (gain < self.hopeless * (new.score - search.best.score))
        finished = (failures >= 3) | hopeless | ~search.feasible(new.score)
        table = state.differences
        if table is not None:
            table = select(finished, Differences.blank(space), table.after(stride))
        planned = abs(space.to_unit(x + line.step) - space.to_unit(x)).max()
        forgets = (
            finished | (failures == 2) | (self.rule.may_be_stale(state.memory) & (stride < MISLED * planned))
        )
        x = jnp.where(finished, space.sample(rng), new.x)
        memory = select(forgets, cast_like(self.rule.init(x), state.memory), state.memory)
        failures = jnp.where(finished, 0, failures)
        return Descent(x, memory, table, ~finished, failures, state.laps + finished, state.record)
