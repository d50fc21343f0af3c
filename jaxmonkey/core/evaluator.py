"""A method's only way to the objective. It owns the budget, the box, the best point and the history."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmonkey.core import count, scores
from jaxmonkey.core.execution import Execution, any_run, restore_idle, select
from jaxmonkey.core.measure import Objective, Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population, for_selected
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Limits, Tally
from jaxmonkey.objective.records import cast_like, record, static, with_precision
from jaxmonkey.objective.traced import TracedFunction

T = TypeVar("T")


class Stage(NamedTuple):
    """The part of a run that a method has been given, as shares of the whole."""

    begin: Any = 0.0
    end: Any = 1.0


class Clipped(NamedTuple):
    """A proposal that is in the box already."""

    x: Array


@record
class Evaluator:
    """A value that methods thread through their phases: each call returns the evaluator to use next.

    Points are clipped to the box. When the budget or the target is met, further points are not evaluated:
    their score is infinite, and `move` leaves their agents as they were.
    """

    objective: Objective
    space: Space
    limits: Limits
    start: Array | None  # rows that the first population must consider
    noise: Stream
    tally: Tally
    allowance: Array  # the most evaluations that this iteration may make
    stage: Stage
    execution: Execution = static()

    @property
    def best(self) -> Sample:
        """The best point so far, as `best.x` and `best.score`."""
        return self.tally.best

    @property
    def constrained(self) -> bool:
        return bool(self.objective.constraints)

    @property
    def differentiable(self) -> bool:
        """Whether `gradient` is available: the objective is JAX code."""
        return isinstance(self.objective.function, TracedFunction)

    @property
    def nfev(self) -> Array:
        """Evaluations so far, as a real number."""
        return count.value(self.tally.nfev, self.space.dtype) + self.tally.spent

    @property
    def budget(self) -> Array:
        """Evaluations granted to this method, as a real number; vast when there is no `max_evals`."""
        return count.value(self.limits.max_evals, self.space.dtype) * (self.stage.end - self.stage.begin)

    @property
    def progress(self) -> Array:
        """The share of this method's evaluations, iterations or time that is used: from 0 to 1."""
        dtype, limits = self.space.dtype, self.limits
        evaluations = self.nfev / count.value(limits.max_evals, dtype)
        iterations = count.value(self.tally.nit, dtype) / jnp.maximum(count.value(limits.max_iters, dtype), 1)
        used = jnp.maximum(jnp.maximum(evaluations, iterations), limits.time_used)
        return jnp.clip((used - self.stage.begin) / (self.stage.end - self.stage.begin), 0, 1)

    @property
    def room(self) -> Array:
        """Evaluations that may still be made in this iteration."""
        stopped = self.tally.halted | (self.tally.answer_score <= self.limits.target)
        return jnp.where(stopped, 0, self.allowance - self.tally.spent)

    def feasible(self, score: Array) -> Array:
        """Whether a score is that of a feasible point with a finite value."""
        return score <= scores.ceiling(self.space.dtype) if self.constrained else score < jnp.inf

    def tamed(self, score: Array) -> Array:
        """A population's scores as moderate finite values in the same order, safe for arithmetic."""
        return scores.tamed(score, self.feasible(score))

    def populate(self, rng: Stream, size: int) -> tuple["Evaluator", Population]:
        """A first population: the user's `x0`, filled up with uniform points."""
        points = self.space.sample(rng, size)
        if self.start is not None:
            points = jnp.concatenate([self.start, points[len(self.start) :]])
        search, herd = self.evaluate(points)
        return search, herd if len(points) == size else herd.take(jnp.argsort(herd.score)[:size])

    def evaluate(self, points: Array, where: Array | None = None) -> tuple["Evaluator", Population]:
        """Score the rows of `points`, or those that `where` marks."""
        herd = Population(self.space.clip(points), jnp.full(len(points), jnp.inf, self.space.dtype))
        return self.move(herd, None, where=where)

    def move(
        self,
        herd: Population,
        propose: Callable[[Array, Array], Array] | None,
        *,
        agents: Array | None = None,
        where: Array | None = None,
        accept: Callable[[Array, Array], Array] | None = None,
        choices: int = 1,
        rare: bool = False,
    ) -> tuple["Evaluator", Population]:
        """Move agent `i`, now at `x`, to `propose(i, x)`, and score it there.

        agents:  distinct indices of the agents to consider; by default all.
        where:   a mask over those agents. Pass `rare=True` if it marks few of them.
        accept:  `accept(new_score, old_score)`, such as `operator.lt`; by default the agent always moves.
        choices: `propose` returns this many rows, and the best of them is the agent's new point.
        """
        room, spent = self.room, self.tally.spent

        def attempt(tally: Tally, ids: Array, old: Population, turns: Array, chosen: Array) -> tuple:
            proposed = Clipped(old.x) if propose is None else _each(propose, ids, old.x)
            points = proposed.x if isinstance(proposed, Clipped) else self.space.clip(proposed)
            points = points.reshape(len(ids), choices, self.space.dim)
            if choices > 1:  # else computed a second time, to choose among them
                points = lax.optimization_barrier(points)
            numbers = turns[:, None] * choices + jnp.arange(choices, dtype=jnp.int32)
            live = chosen[:, None] & (numbers < room) & ~tally.halted
            batch = points.reshape(-1, self.space.dim), spent + numbers.ravel(), live.ravel()
            if self.execution.layout == "compact" and choices > 1:
                # XLA would share a few long rows among threads, which costs more than it saves.
                singles = jax.tree.map(lambda rows: rows[:, None], batch)
                tally, score = lax.scan(lambda tally, one: self._score(tally, *one), tally, singles)
            else:
                tally, score = self._score(tally, *batch)
            new = _best_choice(points, score.reshape(-1, choices))
            return tally, new, live[:, 0] if accept is None else live[:, 0] & accept(new.score, old.score)

        size = len(herd.x if agents is None else agents)
        lanes = None if propose is None and where is None else self.execution.lanes(size, choices, rare)
        tally, moved = for_selected(attempt, self.tally, herd, agents, where, lanes, room > 0, self.execution)
        return replace(self, tally=tally), herd._replace(score=moved.score) if propose is None else moved

    def gradient(self, x: Array, where: ArrayLike = True) -> tuple["Evaluator", Array, Array]:
        """The score at `x` and the objective's gradient, counted in both `nfev` and `ngev`.

        Components that are not finite, or belong to integer variables, are zero.
        """
        function = self.objective.function
        if not isinstance(function, TracedFunction):
            raise TypeError("This method needs gradients, which a jm.host objective lacks: choose another.")
        x = self.space.clip(x)
        search, point = self.evaluate(x[None], jnp.reshape(where, 1))
        key = self.noise.fold(self.tally.spent).key_data()
        slope = jax.grad(lambda x: self.objective.sign * function.at(x, key)[0])(self.space.round(x))
        made = search.tally.spent - self.tally.spent
        usable = jnp.isfinite(slope) & (made > 0)
        if self.space.integers is not None:
            usable &= ~self.space.integers
        tally = search.tally._replace(gradients=search.tally.gradients + made)
        return replace(self, tally=tally), point.score[0], jnp.where(usable, slope, 0)

    def repeat(
        self,
        turn: Callable[["Evaluator", T, Array], tuple["Evaluator", T]],
        state: T,
        times: Any,
        going: Callable[[T], Array] | None = None,
    ) -> tuple["Evaluator", T]:
        """`turn(search, state, k)` for k below `times`, while `going(state)` and the budget lasts."""

        def active(carry: tuple[Array, Tally, T]) -> Array:
            k, tally, state = carry
            due = (k < times) & (replace(self, tally=tally).room > 0)
            return due if going is None else due & going(state)

        def advance(carry: tuple[Array, Tally, T]) -> tuple[Array, Tally, T]:
            k, tally, state = carry
            search = replace(self, tally=tally)
            return k + 1, *search._if_active(
                active(carry), lambda search, state: turn(search, state, k), state
            )

        carry = jnp.int32(0), self.tally, with_precision(state, self.space.dtype)
        execution = self.execution
        if execution.block > 1 and going is None and isinstance(times, int):  # nothing to ask the host about
            execution = replace(execution, block=max(times, 2))
        _, tally, state = execution.loop(active, advance, carry, times)
        return replace(self, tally=tally), state

    def when(
        self, due: Array, phase: Callable[["Evaluator", T], tuple["Evaluator", T]], state: T
    ) -> tuple["Evaluator", T]:
        """`phase(search, state)` if it is due. A batch skips the work when none of its runs needs it."""
        state = with_precision(state, self.space.dtype)
        tally, state = lax.cond(
            any_run(due), lambda: self._if_active(due, phase, state), lambda: (self.tally, state)
        )
        return replace(self, tally=tally), state

    def snapshot(self, herd: Population) -> Array:
        """`herd.x`, for an operator to read while `move` overwrites it. XLA would otherwise copy it twice."""
        return self.space.clip(herd.x) if self.execution.layout == "compact" else herd.x

    def either(self, flag: Array, this: Callable[[], Array], that: Callable[[], Array]) -> Any:
        """What an operator with two ways returns. The compact layout computes only the one it takes."""
        clip = self.space.clip
        if self.execution.layout == "compact":  # clipping within the branches saves a pass
            return Clipped(lax.cond(flag, lambda: clip(this()), lambda: clip(that())))
        return jnp.where(flag, this(), that())

    def recorded(self) -> "Evaluator":
        """Add the best so far to the history. Each iteration does so; a long one may do it more often."""
        return replace(self, tally=self.tally.with_record())

    def _if_active(
        self, active: Array, phase: Callable[..., tuple["Evaluator", T]], state: T
    ) -> tuple[Tally, T]:
        search, new = phase(replace(self, allowance=jnp.where(active, self.allowance, 0)), state)
        restore = restore_idle if self.execution.block == 1 else select  # a block runs on, unguarded
        return search.tally, restore(active, cast_like(new, state), state)

    def _score(self, tally: Tally, points: Array, numbers: Array, live: Array) -> tuple[Tally, Array]:
        if self.objective.noisy:
            keys = jax.vmap(lambda number: self.noise.fold(number).key_data())(numbers)
        else:
            keys = jnp.zeros((len(points), 2), jnp.uint32)
        samples, done, halted = self.objective.measure(self.space, points, keys, live)
        return tally.with_samples(samples, done, halted, self.execution), samples.score


def _each(propose: Callable[[Array, Array], Array], ids: Array, x: Array) -> Any:
    if len(ids) > 1:
        return jax.vmap(propose)(ids, x)
    # Without vmap, a `lax.cond` inside an operator skips the branch that it does not take.
    return jax.tree.map(lambda point: point[None], propose(ids[0], x[0]))


def _best_choice(points: Array, score: Array) -> Population:
    if score.shape[1] == 1:
        return Population(points[:, 0], score[:, 0])
    if score.shape[1] == 2:
        return Population(jnp.where(score[:, 1:] < score[:, :1], points[:, 1], points[:, 0]), score.min(1))
    return Population(_each(lambda best, rows: rows[best], jnp.argmin(score, axis=1), points), score.min(1))
