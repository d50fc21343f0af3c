"""A method's only way to the objective. It owns the budget, the box, the best point and the history."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmonkey.core import count, scores
from jaxmonkey.core.execution import RARE, Execution
from jaxmonkey.core.objective import Objective, Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population, Selected, Trial, best_choice, each, for_selected, packed
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Limits, Tally
from jaxmonkey.core.xla.control_flow import MOST_KNOWN, any_run, numbered_loop, restore_idle, scan, select
from jaxmonkey.core.xla.device import on_accelerator
from jaxmonkey.core.xla.kernels import computed_once
from jaxmonkey.objective.records import cast_like, record, static, with_precision

T = TypeVar("T")
Batch = tuple[Array, Array, Array]  # by agent and choice: points, evaluation numbers, and which are live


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

    The library makes the evaluator, and passes it to a method's `init` and `step` as `search`.

    Attributes:
        space: The flat box, with `dim`, `lower`, `upper`, `width`, `clip` and `sample`.
        best: The best point so far, as `best.x` and `best.score`.
        progress: The share of the budget that is used, from 0 to 1.

    Example:
        >>> import operator
        >>> import jaxmonkey as jm
        >>> class HillClimbers(jm.Method):
        ...     def init(self, search, rng):
        ...         return search.populate(rng, 4)
        ...
        ...     def step(self, search, population, rng):
        ...         def propose(i, x):
        ...             return x + 0.1 * rng.fold(i).normal(x.shape)
        ...
        ...         return search.move(population, propose, accept=operator.lt)
        >>> result = jm.minimize(lambda x: x @ x, [(-1, 1)] * 2, method=HillClimbers(), max_evals=202)
        >>> int(result.nfev)
        202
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
    known: Sample | None = None  # the rows of `start`, if their values were given

    @property
    def best(self) -> Sample:
        """The best point so far, as `best.x` and `best.score`."""
        return self.tally.best

    @property
    def constrained(self) -> bool:
        return bool(self.objective.constraints)

    @property
    def differentiable(self) -> bool:
        """Whether `gradient` is available: the objective is JAX code that has a derivative."""
        return self.objective.differentiable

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
        if self.tally.repairs is not None:
            stopped |= self.tally.cannot_get_inside(self.limits)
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

        def best_of(population: Population) -> Population:
            return (
                population
                if population.size == size
                else population.take(jnp.argsort(population.score)[:size])
            )

        if self.known is not None:
            search, known = self.informed(), Population(self.known.x, self.known.score)
            if known.size < size:
                search, others = search.evaluate(points[known.size :])
                return search, known.join(others)
            return search, best_of(known)
        if self.start is not None:
            points = jnp.concatenate([self.start, points[len(self.start) :]])
        search, population = self.evaluate(points)
        return search, best_of(population)

    def informed(self) -> "Evaluator":
        """The evaluator after it has seen the `known` points, which cost no evaluations."""
        if self.known is None:
            return self
        counted = jnp.zeros(len(self.known.x), bool)
        return replace(self, tally=self.tally.with_samples(self.known, counted, None, self.execution))

    def evaluate(self, points: Array, where: Array | None = None) -> tuple["Evaluator", Population]:
        """Score the rows of `points`, or those that `where` marks."""
        unscored = Population(self.space.clip(points), jnp.full(len(points), jnp.inf, self.space.dtype))
        return self.move(unscored, None, where=where)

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

        Args:
            herd: The population.
            propose: Gives an agent's new point. With None, the agents are scored where they are.
            agents: Distinct indices of the agents to consider; by default all.
            where: A mask over those agents.
            accept: `accept(new_score, old_score)`, such as `operator.lt`; by default the agent always moves.
            choices: `propose` returns this many rows, and the best of them is the agent's new point.
            rare: Whether `where` marks few agents. It affects only the speed.

        Returns:
            The evaluator to use next, and the population after the move.
        """
        room, execution, on_host = self.room, self.execution, self.objective.on_host
        size = len(herd.x if agents is None else agents)
        rare = rare and size > 1 and not on_host  # a host function is sent only the live points anyway
        scores_all = propose is None and where is None
        per_turn = None if scores_all else execution.agents_per_turn(size, choices, rare)
        packs = rare and per_turn is not None and execution.layout == "wide"

        def attempt(tally: Tally, selected: Selected, old: Population) -> tuple[Tally, Trial]:
            points = self._candidates(propose, selected.ids, old.x, choices)
            numbers = selected.order[:, None] * choices + jnp.arange(choices, dtype=jnp.int32)
            live = (selected.live & ~tally.halted if on_host else selected.live)[:, None]
            if choices > 1:  # the budget may end among one agent's candidates
                live = live & (numbers < room)
            batch = points, self.tally.spent + numbers, live
            quota = RARE * size if packs and len(selected.ids) < size else None
            tally, score = self._score_candidates(tally, batch, quota)
            new = best_choice(points, score.reshape(-1, choices))
            accepted = live[:, 0] if accept is None else live[:, 0] & accept(new.score, old.score)
            return tally, Trial(new, accepted)

        affordable = lax.div(room + (choices - 1), jnp.int32(choices))  # agents, rounded up
        tally, moved = for_selected(attempt, self.tally, herd, agents, where, per_turn, affordable, execution)
        if propose is None:
            moved = herd._replace(score=moved.score)
        return replace(self, tally=tally), moved

    def gradient(self, x: Array, where: ArrayLike = True) -> tuple["Evaluator", Array, Array]:
        """The score at `x` and the objective's gradient, counted in both `nfev` and `ngev`.

        Components that are not finite, or belong to integer variables, are zero.
        """
        if not self.differentiable:
            raise TypeError(
                "This method needs gradients, which a jm.host objective or a callback lacks: choose another."
            )
        x = self.space.clip(x)
        search, point = self.evaluate(x[None], jnp.reshape(where, 1))
        gradient = self.objective.gradient(self.space, self.space.round(x), self._key(self.tally.spent))
        made = search.tally.spent - self.tally.spent
        tally = search.tally._replace(gradients=search.tally.gradients + made)
        return replace(self, tally=tally), point.score[0], jnp.where(made > 0, gradient, 0)

    def repeat(
        self,
        turn: Callable[["Evaluator", T, Array], tuple["Evaluator", T]],
        state: T,
        times: Any,
        going: Callable[[T], Array] | None = None,
    ) -> tuple["Evaluator", T]:
        """`turn(search, state, k)` for k below `times`, while `going(state)` and the budget lasts."""

        def guarded(search: Evaluator, state: T, k: Array) -> tuple[Evaluator, T]:
            active = search._goes_on(state, k, times, going)
            tally, state = search._if_active(active, lambda search, state: turn(search, state, k), state)
            return replace(search, tally=tally), state

        # With any `going`, the loop ends with the budget.
        return self.iterate(guarded, with_precision(state, self.space.dtype), times, going or _always)

    def iterate(
        self,
        turn: Callable[["Evaluator", T, Array], tuple["Evaluator", T]],
        state: T,
        times: Any,
        going: Callable[[T], Array] | None = None,
    ) -> tuple["Evaluator", T]:
        """`repeat` for a turn that does nothing in a run that has stopped, as `move` does nothing.

        That spares a batch a copy of the whole state on each turn. Without `going`, its length is fixed.
        """

        def advance(k: Array, carry: tuple[Tally, T], start: Evaluator = self) -> tuple[Tally, T]:
            search, state = turn(replace(start, tally=carry[0]), carry[1], k)
            return search.tally, state

        def branchless(k: Array, carry: tuple[Tally, T]) -> tuple[Tally, T]:
            execution = replace(self.execution, skips_idle_moves=False)
            return advance(k, carry, replace(self, execution=execution))

        def goes_on(k: Array, carry: tuple[Tally, T]) -> Array:
            return replace(self, tally=carry[0])._goes_on(carry[1], k, times, going)

        # In a short loop on an accelerator, skipping whole turns takes fewer kernels than skipping each move.
        if going is None and not (on_accelerator() and isinstance(times, int) and times <= MOST_KNOWN):
            tally, state = scan(advance, (self.tally, state), times)
        else:
            tally, state = numbered_loop(goes_on, advance, branchless, (self.tally, state), times)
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
        """`this()` if `flag` holds, else `that()`, as a proposal. The compact layout computes only one."""
        clip = self.space.clip
        if self.execution.layout == "compact":  # clipping within the branches saves a pass
            return Clipped(lax.cond(flag, lambda: clip(this()), lambda: clip(that())))
        return jnp.where(flag, this(), that())

    def recorded(self) -> "Evaluator":
        """Add the best so far to the history. Each iteration does so; a long one may do it more often."""
        return replace(self, tally=self.tally.with_record())

    def recommending(self, x: Array) -> "Evaluator":
        """Under noise, offer `x` as the answer in place of the lowest sample, which is mostly chance.

        It is scored afresh before it is believed. With constraints it is ignored, since it may be infeasible.
        """
        if not self.objective.noisy or self.constrained:
            return self
        x = jnp.where(self.limits.resamples > 0, self.space.round(self.space.clip(x)), self.best.x)
        return replace(self, tally=self.tally._replace(best=self.best._replace(x=x)))

    def _goes_on(self, state: T, k: Array, times: Any, going: Callable[[T], Array] | None) -> Array:
        due = (k < times) & (self.room > 0)
        return due if going is None else due & going(state)

    def _if_active(
        self,
        active: Array,
        phase: Callable[..., tuple["Evaluator", T]],
        state: T,
        moves_only: bool | tuple[str, ...] = False,
    ) -> tuple[Tally, T]:
        """`phase(search, state)`, which evaluates and changes nothing in a run that is not `active`."""
        # Without the barrier, XLA computes `active` again for each element of the state.
        active, allowance = computed_once((active, jnp.where(active, self.allowance, 0)))
        search, new = phase(replace(self, allowance=allowance), state)
        # An accelerator's loops go on after a run has stopped, so even a lone run may be inactive.
        restore = select if on_accelerator() else restore_idle
        if moves_only is True:
            return search.tally, new
        restored: Any = restore(active, cast_like(new, state), state)
        if moves_only:
            restored = restored._replace(**{name: getattr(new, name) for name in moves_only})
        return search.tally, restored

    def _key(self, number: Array) -> Array:
        return self.noise.fold(0 if self.objective.shared else number).key_data()

    def _candidates(
        self, propose: Callable[[Array, Array], Array] | None, ids: Array, x: Array, choices: int
    ) -> Array:
        """The agents' proposals, clipped to the box, of shape (agents, choices, dimensions)."""
        proposed = Clipped(x) if propose is None else each(propose, ids, x)
        points = proposed.x if isinstance(proposed, Clipped) else self.space.clip(proposed)
        points = points.reshape(len(ids), choices, self.space.dim)
        # XLA would compute the points once to score them, and again to choose among them.
        # On an accelerator it would also copy the population, to read the old rows while writing the new.
        return computed_once(points) if choices > 1 or on_accelerator() else points

    def _score_candidates(self, tally: Tally, batch: Batch, quota: float | None) -> tuple[Tally, Array]:
        """`_score`. The compact layout takes its one agent's candidates one at a time."""
        choices = batch[0].shape[1]
        if self.execution.layout == "compact" and choices > 1:
            # XLA would share a few long rows among threads, which costs more than it saves.
            singles = jax.tree.map(lambda field: field[0, :, None, None], batch)
            return lax.scan(self._score, tally, singles)
        return self._score(tally, batch, quota)

    def _score(self, tally: Tally, batch: Batch, quota: float | None = None) -> tuple[Tally, Array]:
        """The tally and the scores. With a `quota` of rows, the live agents are packed into those."""
        shared = self.objective, self.space
        points, numbers, live = batch
        if self.objective.noisy:
            keys = jax.vmap(jax.vmap(self._key))(numbers)
        else:
            keys = jnp.zeros((*numbers.shape, 2), jnp.uint32)
        if quota is None:
            samples, done, halted = _evaluate_grid(shared, (points, keys, live))
        else:
            samples = packed(_evaluate_packed, shared, (points, keys), live[:, 0], quota)
            x = points if samples.x is None else samples.x
            samples = samples._replace(x=x, score=jnp.where(live, samples.score, jnp.inf))
            done, halted = live, None  # only a host function halts, and its points are never packed
        samples, done = jax.tree.map(_rows, (samples, done))
        return tally.with_samples(samples, done, halted, self.execution), samples.score


def _evaluate_grid(shared: tuple[Objective, Space], batch: Any) -> tuple[Sample, Array, Any]:
    (objective, space), (points, keys, live) = shared, batch
    shape = points.shape[:2]
    live = jnp.ones(shape, bool) if live is None else live
    *results, halted = objective.evaluate(space, _rows(points), _rows(keys), _rows(live))
    samples, done = jax.tree.map(lambda field: field.reshape(shape + field.shape[1:]), results)
    return samples, done, halted


def _evaluate_packed(shared: tuple[Objective, Space], batch: tuple[Array, Array]) -> Any:
    """The samples, without their points if those are the given ones: unpacking them would be a copy."""
    objective, space = shared
    samples, _, _ = _evaluate_grid(shared, (*batch, None))
    moves_points = space.integers is not None or objective.equalities or objective.guarded
    return samples if moves_points else samples._replace(x=None)  # type: ignore[arg-type]


def _always(state: Any) -> Array:
    return jnp.array(True)


def _rows(field: Array) -> Array:
    return lax.collapse(field, 0, 2)
