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
from jaxmonkey.core.xla.control_flow import any_run, restore_idle
from jaxmonkey.core.xla.kernels import position_of, put_row, row, running_count, summary

T = TypeVar("T")


class Population(NamedTuple):
    x: Array  # (agents, dimensions)
    score: Array  # (agents,); lower is better

    @property
    def size(self) -> int:
        return len(self.score)

    def take(self, index: Any) -> "Population":
        """The agents at `index`; a single agent for a scalar index."""
        return Population(row(self.x, index), row(self.score, index))

    def fittest(self) -> "Population":
        return self.take(jnp.argmin(self.score))

    def put(self, index: Array, agent: "Population") -> "Population":
        """This population with one agent replaced."""
        return Population(put_row(self.x, index, agent.x), put_row(self.score, index, agent.score))

    def where(self, mask: Array, other: "Population") -> "Population":
        """These agents where `mask` holds, and the others elsewhere."""
        return Population(
            jnp.where(mask[..., None], self.x, other.x), jnp.where(mask, self.score, other.score)
        )

    def join(self, other: "Population") -> "Population":
        return Population(jnp.concatenate([self.x, other.x]), jnp.concatenate([self.score, other.score]))


def _put_rows(index: Array, array: Array, new: Array) -> Array:
    return array.at[index].set(new, mode="drop", wrap_negative_indices=False)


def each(propose: Callable[[Array, Array], Any], ids: Array, x: Array) -> Any:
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
    attempt: Callable[[T, Array, Population, Array, Array], tuple[T, Population, Array, Any]],
    carry: T,
    herd: Population,
    agents: Array | None,
    where: Array | None,
    lanes: int | None,
    most: Array,
    execution: Execution,
) -> tuple[T, Population]:
    """Run `attempt(carry, ids, agents, turns, chosen)` for the first `most` selected agents.

    `turns` numbers the selected agents in order, and is the same however they are laid out. An attempt
    returns the carry, the new agents, which of those to keep, and how many of the agents it dealt with.
    """
    size = herd.size if agents is None else len(agents)
    positions = jnp.arange(size, dtype=jnp.int32)
    passed = positions + 1 if where is None else running_count(where)

    def visit(carry: T, herd: Population, positions: Array, turns: Array, chosen: Array) -> tuple:
        ids = positions if agents is None else row(agents, positions)
        carry, new, accepted, dealt = attempt(carry, ids, herd.take(ids), turns, chosen)
        if len(ids) > 1:
            herd = jax.tree.map(partial(_put_rows, jnp.where(accepted, ids, herd.size)), herd, new)
        elif execution.layout == "compact":
            herd = execution.update_if(accepted[0], lambda herd: herd.put(ids[0], new), herd)
        else:
            herd = herd.put(ids[0], new.where(accepted, herd.take(ids)))
        return dealt, carry, herd

    if lanes is None or lanes >= size:
        chosen = passed <= most if where is None else where & (passed <= most)
        if agents is not None:
            return visit(carry, herd, positions, passed - 1, chosen)[1:]
        carry, new, accepted, _ = attempt(carry, positions, herd, passed - 1, chosen)
        return carry, new.where(accepted, herd)

    selected = jnp.minimum(passed[-1], most)

    def turn(loop: tuple[Array, T, Population]) -> tuple[Array, T, Population]:
        first, carry, herd = loop
        turns = first + jnp.arange(lanes, dtype=jnp.int32)
        found = jnp.minimum(turns, size - 1) if where is None else position_of(turns, passed)
        chosen = turns < selected
        if lanes == 1:  # for a run alone this is a constant, and all that it masks compiles away
            chosen = restore_idle(chosen[0], jnp.ones(1, bool), chosen)
        dealt, carry, herd = visit(carry, herd, found, turns, chosen)
        return first + dealt, carry, herd

    return lax.while_loop(lambda loop: any_run(loop[0] < selected), turn, (jnp.int32(0), carry, herd))[1:]


def packed(
    function: Callable[[Any, Any], T], shared: Any, rows: Any, chosen: Array, quota: float
) -> tuple[T, Array]:
    """`function(shared, rows)` for as many chosen rows as `quota` admits, and a mask of those.

    Under `vmap` the runs pool their quotas, unless `shared` differs between them. Each run's first chosen
    rows are admitted first, and the results for other rows mean nothing.
    """

    def pooled(shared: Any, rows: Any, chosen: Array) -> tuple[T, Array]:
        runs, waiting = len(chosen), chosen.T.ravel()
        places = math.ceil(quota * runs)
        passed = running_count(waiting)
        holder = position_of(jnp.arange(places, dtype=jnp.int32), passed)
        lane, run = lax.div(holder, jnp.int32(runs)), lax.rem(holder, jnp.int32(runs))
        results = function(shared, jax.tree.map(lambda field: row(field, (run, lane)), rows))
        place = (passed - 1).reshape(-1, runs).T
        return jax.tree.map(lambda field: row(field, place), results), chosen & (place < places)

    def alone(shared: Any, *own: Any) -> tuple[T, Array]:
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
