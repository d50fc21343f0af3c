"""Apply an operator to the selected agents: all at once under a mask, or in a loop over those alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmonkey.core.execution import Execution, any_run, restore_idle

T = TypeVar("T")

# XLA's CPU compiler splits a reduction along a longer axis than this into several kernels.
WORD = 32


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


def row(array: Any, index: Any) -> Array:
    """`array[index]` without NumPy's rule for negative indices, which costs a test per element."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def put_row(array: Array, index: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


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


def summary(score: Array, done: Array) -> tuple[Array, Array, Array]:
    """The lowest score, its first position, and how many are `done`: in one kernel, not three."""

    def merge(a: tuple, b: tuple) -> tuple:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1]), a[2] + b[2]

    fields = score, jnp.arange(len(score), dtype=jnp.int32), done.astype(jnp.int32)
    if len(score) == 1:
        return score[0], jnp.int32(0), fields[2][0]
    return lax.reduce(fields, (score.dtype.type("inf"), np.int32(len(score)), np.int32(0)), merge, [0])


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
        found = jnp.minimum(turns, size - 1) if where is None else _position_of(turns, passed)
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
        holder = _position_of(jnp.arange(places, dtype=jnp.int32), passed)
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


def running_count(mask: Array) -> Array:
    """`cumsum` of a mask. A short one takes a few population counts, in place of XLA's slow running sum."""
    if len(mask) > 8 * WORD:
        return jnp.cumsum(mask, dtype=jnp.int32)
    flags = _in_words(mask, False).astype(jnp.uint32)
    words = (flags << jnp.arange(WORD, dtype=jnp.uint32)).sum(axis=1, dtype=jnp.uint32)
    places = jnp.arange(len(mask), dtype=jnp.int32)
    total = jnp.zeros(len(mask), jnp.uint32)
    for k, word in enumerate(words):
        later = jnp.maximum(WORD * (k + 1) - 1 - places, 0).astype(jnp.uint32)
        total += lax.population_count(word << later)  # a shift by a whole word or more leaves 0
    return total.astype(jnp.int32)


def _position_of(turns: Array, passed: Array) -> Array:
    """Where a mask's running count passes each of `turns`, or else the last position."""
    if len(turns) * len(passed) > 2**20:
        return jnp.searchsorted(passed[:-1], turns, "right", method="scan_unrolled").astype(jnp.int32)
    earlier = _in_words(passed[:-1], jnp.iinfo(jnp.int32).max) if len(passed) > WORD else passed[None, :-1]
    return (earlier <= turns[:, None, None]).sum(axis=(1, 2), dtype=jnp.int32)


def _in_words(values: Array, padding: Any) -> Array:
    return jnp.pad(values, (0, -len(values) % WORD), constant_values=padding).reshape(-1, WORD)
