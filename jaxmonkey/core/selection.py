"""Apply an operator to the selected agents: all at once under a mask, or in a loop over those alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmonkey.core.execution import Execution
from jaxmonkey.core.xla.control_flow import any_run, if_any, restore_idle, skippable
from jaxmonkey.core.xla.device import on_accelerator
from jaxmonkey.core.xla.kernels import argmin, position_of, put_row, row, running_count, summary

T = TypeVar("T")


class Population(NamedTuple):
    """Points and their scores, with a row for each agent. An `Evaluator` makes and moves them.

    Args:
        x: The points, of shape `(agents, dimensions)`.
        score: Their scores, of shape `(agents,)`. Lower is better.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxmonkey as jm
        >>> population = jm.Population(x=jnp.array([[0.0, 2.0], [1.0, 0.0]]), score=jnp.array([4.0, 1.0]))
        >>> population.fittest().x.tolist()
        [1.0, 0.0]
        >>> population.join(population).size
        4
    """

    x: Array  # (agents, dimensions)
    score: Array  # (agents,); lower is better

    @property
    def size(self) -> int:
        """The number of agents."""
        return len(self.score)

    def take(self, index: Any) -> "Population":
        """The agents at `index`; a single agent for a scalar index."""
        return Population(row(self.x, index), row(self.score, index))

    def fittest(self) -> "Population":
        """The agent with the lowest score."""
        return self.take(argmin(self.score))

    def put(self, index: Array, agent: "Population") -> "Population":
        """This population with one agent replaced."""
        return Population(put_row(self.x, index, agent.x), put_row(self.score, index, agent.score))

    def where(self, mask: Array, other: "Population") -> "Population":
        """These agents where `mask` holds, and the others elsewhere."""
        return Population(
            jnp.where(mask[..., None], self.x, other.x), jnp.where(mask, self.score, other.score)
        )

    def join(self, other: "Population") -> "Population":
        """These agents, followed by the others."""
        return Population(jnp.concatenate([self.x, other.x]), jnp.concatenate([self.score, other.score]))


class Selected(NamedTuple):
    """The agents that are handled together in one turn of `for_selected`."""

    ids: Array  # their indices in the population
    order: Array  # the number of each among all selected agents, which is the same in every layout
    live: Array  # false for a row that only fills the fixed shape


class Trial(NamedTuple):
    """What an operator has made of some `Selected` agents."""

    new: Population
    accepted: Array  # a mask of the agents that take their new point


def _put_rows(index: Array, array: Array, new: Array) -> Array:
    return array.at[index].set(new, mode="drop", wrap_negative_indices=False)


def each(propose: Callable[[Array, Array], Any], ids: Array, x: Array) -> Any:
    """`propose(i, x)` for each agent."""
    if len(ids) > 1:
        return jax.vmap(propose)(ids, x)
    # Without vmap, a `lax.cond` inside an operator skips the branch that it does not take.
    return jax.tree.map(lambda point: point[None], propose(ids[0], x[0]))


def best_choice(points: Array, score: Array) -> Population:
    """For each agent, the best of its rows in `points`."""
    if score.shape[1] == 1:
        return Population(points[:, 0], score[:, 0])
    if score.shape[1] == 2:
        first, second = Population(points[:, 0], score[:, 0]), Population(points[:, 1], score[:, 1])
        return second.where(second.score < first.score, first)
    least, best, _ = jax.vmap(summary)(score, score < jnp.inf)
    return Population(each(lambda best, rows: row(rows, best), best, points), least)


def for_selected(
    attempt: Callable[[T, Selected, Population], tuple[T, Trial]],
    carry: T,
    population: Population,
    agents: Array | None,
    where: Array | None,
    per_turn: int | None,
    most: Array,
    execution: Execution,
) -> tuple[T, Population]:
    """Run `attempt(carry, selected, old)` on the first `most` of the `agents` that `where` marks.

    It takes `per_turn` agents at a time, or all at once under a mask if that is None. An accelerator needs
    no loop: if one turn is not enough for some run, it takes all at once.
    """
    size = population.size if agents is None else len(agents)
    positions = jnp.arange(size, dtype=jnp.int32)
    counts = positions + 1 if where is None else running_count(where)  # selected up to each position
    total = jnp.minimum(counts[-1], most)

    def visit(state: tuple[T, Population], positions: Array, order: Array, live: Array) -> tuple:
        carry, population = state
        ids = positions if agents is None else row(agents, positions)
        carry, trial = attempt(carry, Selected(ids, order, live), population.take(ids))
        return carry, _with_accepted(population, ids, trial, execution)

    def all_at_once(state: tuple[T, Population]) -> tuple[T, Population]:
        live = counts <= most if where is None else where & (counts <= most)
        if agents is not None:
            return visit(state, positions, counts - 1, live)
        # Every row is in its own place, so a select does the work of a gather and a scatter.
        carry, population = state
        carry, trial = attempt(carry, Selected(positions, counts - 1, live), population)
        return carry, trial.new.where(trial.accepted, population)

    state = carry, population
    if per_turn is None or per_turn >= size:
        return skippable(total > 0, all_at_once, state) if execution.skips_idle_moves else all_at_once(state)

    def turn(first: Array, state: tuple[T, Population]) -> tuple[T, Population]:
        order = first + jnp.arange(per_turn, dtype=jnp.int32)
        found = jnp.minimum(order, size - 1) if where is None else position_of(order, counts)
        live = order < total
        if per_turn == 1:  # without `vmap` this is a constant, and XLA removes the masking
            live = restore_idle(live[0], jnp.ones(1, bool), live)
        return visit(state, found, order, live)

    if on_accelerator():
        # Two branches in a row: with one inside the other, XLA copies the population.
        overflows = any_run(total > per_turn)
        state = skippable((total > 0) & ~overflows, partial(turn, jnp.int32(0)), state)
        return if_any(overflows, all_at_once, state)
    return lax.while_loop(
        lambda at: any_run(at[0] < total), lambda at: (at[0] + per_turn, turn(*at)), (jnp.int32(0), state)
    )[1]


def _with_accepted(population: Population, ids: Array, trial: Trial, execution: Execution) -> Population:
    """The population with the accepted agents of a trial written at `ids`."""
    new, accepted = trial.new, trial.accepted
    if len(ids) > 1:
        targets = jnp.where(accepted, ids, population.size)  # a write out of bounds is dropped
        return jax.tree.map(partial(_put_rows, targets), population, new)
    if execution.layout == "compact":
        return execution.update_if(accepted[0], lambda old: old.put(ids[0], new), population)
    return population.put(ids[0], new.where(accepted, population.take(ids)))


def packed(function: Callable[[Any, Any], T], shared: Any, rows: Any, chosen: Array, quota: float) -> T:
    """`function(shared, rows)`, on the chosen rows alone if they fit in `quota`, and otherwise on all.

    Under `vmap` the runs pool their quotas, unless `shared` differs between them. The results for rows that
    are not chosen mean nothing.
    """

    def pooled(shared: Any, rows: Any, chosen: Array) -> T:
        places, passed = math.ceil(quota * len(chosen)), running_count(chosen.ravel())
        rows = jax.tree.map(lambda field: lax.collapse(field, 0, 2), rows)

        def chosen_alone() -> T:
            holder = position_of(jnp.arange(places, dtype=jnp.int32), passed)
            results = function(shared, jax.tree.map(lambda field: row(field, holder), rows))
            return jax.tree.map(lambda field: row(field, passed - 1), results)

        results = lax.cond(any_run(passed[-1] > places), lambda: function(shared, rows), chosen_alone)
        return jax.tree.map(lambda field: field.reshape(chosen.shape + field.shape[1:]), results)

    def alone(shared: Any, *own: Any) -> T:
        return jax.tree.map(lambda a: a[0], pooled(shared, *jax.tree.map(lambda a: a[None], own)))

    def in_batch(runs: int, batched: Any, shared: Any, *own: Any) -> tuple[Any, Any]:
        # A user's `vmap` may come here after the search was traced, and under stricter rules.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
            if any(jax.tree.leaves(batched[0])):
                results = jax.vmap(alone, axes)(shared, *own)
            else:
                results = pooled(shared, *jax.vmap(lambda *own: own, axes[1:])(*own))
        return results, jax.tree.map(lambda _: True, results)

    call = custom_vmap(alone)
    call.def_vmap(in_batch)
    return call(shared, rows, chosen)
