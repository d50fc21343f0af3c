"""Descent along the gradient, inside the box, with every evaluation counted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import select
from jaxmonkey.core.method import Method, flag, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.methods.local import slopes
from jaxmonkey.methods.local.directions import Optax, QuasiNewton
from jaxmonkey.methods.local.slopes import Differences
from jaxmonkey.methods.shared.optimizers import transformation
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


class Trial(NamedTuple):
    """A line search under way."""

    length: Array  # of the next trial, in steps
    best: Population
    going: Array


class Polish(Method):
    """Descends from `x0`, or from a random point. Once it can gain no more, it starts again at random.

    optimizer: an optax optimiser, such as optax.adam(0.01). By default L-BFGS, scaled to the box.
    gradients: whether to use jax.grad where the objective has one. Otherwise, finite differences.
    memory:    pairs of vectors that the default L-BFGS keeps.
    dense:     keep a whole matrix instead (BFGS): fewer steps on ill-conditioned problems, in n^2 memory.
    """

    optimizer: Any = transformation()
    gradients: bool = flag(True)
    memory: int = size(20)
    dense: bool = flag(False)

    _lighter = "dense=False, or a smaller memory"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Descent]:
        search, first = search.populate(rng, 1)
        return search, self.starting_at(search, first.x[0])

    def starting_at(self, search: Evaluator, x: Array) -> Descent:
        # Points are projected onto equalities before they are scored, which only differences can see.
        projected = any(constraint.outputs > 1 for constraint in search.objective.constraints)
        exact = self.gradients and search.differentiable and not projected
        differences, zero = None if exact else Differences.blank(search.space), jnp.int32(0)
        memory = with_precision(self.rule(search).init(x), search.space.dtype)
        return Descent(x, memory, differences, jnp.array(False), zero, zero, search.best.score)

    def rule(self, search: Evaluator) -> QuasiNewton | Optax:
        if self.optimizer is not None:
            return Optax(self.optimizer)
        return QuasiNewton(search.space, None if self.dense else self.memory)

    def step(self, search: Evaluator, state: Descent, rng: Stream) -> tuple[Evaluator, Descent]:
        if state.differences is None:
            search, score, slope = search.gradient(state.x)
            return self.descend(search, state, score, slope, rng)
        search, table = slopes.measure(search, state.x, state.differences)

        def descend(search: Evaluator, state: Descent) -> tuple[Evaluator, Descent]:
            return self.descend(search, state, table.scores[0], slopes.slope(search, state.x, table), rng)

        return search.when(table.done == 0, descend, state._replace(differences=table))

    def descend(
        self, search: Evaluator, state: Descent, score: Array, slope: Array, rng: Stream
    ) -> tuple[Evaluator, Descent]:
        space, x, rule = search.space, state.x, self.rule(search)
        blocked = ((x <= space.lower) & (slope > 0)) | ((x >= space.upper) & (slope < 0))
        slope = jnp.where(blocked | ~search.feasible(score), 0, slope)
        step, memory, searches = rule.propose(state.memory, x, score, slope, state.continued)
        search, new = line_search(search, Population(x, score), step, (slope * step).sum(), searches)

        gain, stride = abs(score - new.score), abs(space.to_unit(new.x) - space.to_unit(x)).max()
        failures = jnp.where(gain > 4 * jnp.finfo(space.dtype).eps * abs(score), 0, state.failures + 1)
        hopeless = searches & (gain < HOPELESS * (new.score - search.best.score))
        finished = (failures >= 3) | hopeless | ~search.feasible(new.score)
        table = state.differences
        if table is not None:
            table = select(finished, Differences.blank(space), table.after(stride))
        misled = rule.may_be_stale(memory) & (
            stride < MISLED * abs(space.to_unit(x + step) - space.to_unit(x)).max()
        )
        x = jnp.where(finished, space.sample(rng), new.x)
        memory = select(finished | misled | (failures == 2), cast_like(rule.init(x), memory), memory)
        failures = jnp.where(finished, 0, failures)
        return search, Descent(x, memory, table, ~finished, failures, state.laps + finished, state.record)


def line_search(
    search: Evaluator, start: Population, step: Array, rate: Array, careful: bool
) -> tuple[Evaluator, Population]:
    """The best point found along `step`, bent to the box, by fitting parabolas to the `rate` of descent.

    Unless `careful`, the first feasible point is taken, better or not.
    """
    resolution = jnp.finfo(search.space.dtype).eps * abs(start.score)

    def attempt(search: Evaluator, trial: Trial, _: Array) -> tuple[Evaluator, Trial]:
        search, points = search.evaluate((start.x + trial.length * step)[None])
        point, expected = points.take(0), -rate * trial.length
        feasible = search.feasible(point.score)
        if not careful:
            return search, Trial(trial.length / 2, point.where(feasible, start), ~feasible)
        excess = point.score - start.score + expected
        factor = jnp.where(
            feasible, jnp.where(excess > 0, jnp.clip(expected / (2 * excess), 0.1, 10), 4), 0.3
        )
        improved = point.score < trial.best.score
        going = jnp.where(improved, abs(factor - 1) > SLACK, trial.best.score == start.score)
        going &= expected * factor > resolution
        return search, Trial(trial.length * factor, point.where(improved, trial.best), going)

    first = Trial(jnp.ones(()), start, rate < 0 if careful else search.feasible(start.score))
    search, trial = search.repeat(attempt, first, MOST_TRIALS, lambda trial: trial.going)
    return search, trial.best
