"""A population that is never stored: its members are made from their numbers, a few at a time.

Devices that share a run take equal ranges of the numbers. They exchange the scores, and one sum.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.meshes.rows import AXIS
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.xla.control_flow import scan

# The most elements of a chunk: what fills an accelerator, and what stays in a processor's cache.
WIDE_CHUNK, CACHED_CHUNK = 2**25, 2**18

# Functions of a chunk's first index and its length, which are even so that no mirrored pair is split.
Members = Callable[[Array, int], Array]
Term = Callable[[Array, int], Array]


class Chunks(NamedTuple):
    """How one device goes through its members. The last ones may lie beyond the population."""

    rows: int
    turns: int
    devices: int

    @classmethod
    def of(cls, search: Evaluator, size: int, devices: int) -> "Chunks":
        pairs = math.ceil(size / (2 * devices))
        elements = WIDE_CHUNK if search.execution.accelerator or search.objective.on_host else CACHED_CHUNK
        turns = math.ceil(pairs / max(elements // (2 * search.space.dim), 1))
        return cls(2 * math.ceil(pairs / turns), turns, devices)

    def first(self, chunk: Any) -> Array:
        device = lax.axis_index(AXIS) if self.devices > 1 else 0
        return jnp.int32((device * self.turns + chunk) * self.rows)


def scored(search: Evaluator, members: Members, size: int) -> tuple[Evaluator, Array]:
    """`search.evaluate` for the first `size` members. It returns only their scores."""
    if search.execution.whole:
        search, population = search.evaluate(members(jnp.int32(0), size + size % 2)[:size])
        return search, population.score
    if search.constrained or search.objective.on_host or search.tally.evaluated is not None:
        return _through_the_evaluator(search, members, size)
    return _scores_alone(search, members, size)


def total(search: Evaluator, term: Term, size: int) -> Array:
    """The sum of `term` over the chunks of a population."""
    chunks = Chunks.of(search, size, search.objective.devices)
    shape = jax.eval_shape(lambda first: term(first, chunks.rows), jnp.int32(0))
    own = scan(
        lambda k, so_far: so_far + term(chunks.first(k), chunks.rows), jnp.zeros_like(shape), chunks.turns
    )
    return lax.psum(own, AXIS) if chunks.devices > 1 else own


def _through_the_evaluator(search: Evaluator, members: Members, size: int) -> tuple[Evaluator, Array]:
    """For points that are recorded or that a constraint may move, and for a host function, which may halt."""
    chunks = Chunks.of(search, size, devices=1)

    def chunk(search: Evaluator, scores: Array, k: Array) -> tuple[Evaluator, Array]:
        first = chunks.first(k)
        search, population = search.evaluate(
            members(first, chunks.rows), first + jnp.arange(chunks.rows) < size
        )
        return search, scores.at[k].set(population.score)

    # The target is met at the end of a generation, so that the size of a chunk does not change the count.
    aimless = replace(
        search, limits=search.limits._replace(target=jnp.full_like(search.limits.target, -jnp.inf))
    )
    aimless = replace(aimless, allowance=search.tally.spent + search.room)
    after, scores = aimless.iterate(
        chunk, jnp.full((chunks.turns, chunks.rows), jnp.inf, search.space.dtype), chunks.turns
    )
    return replace(search, tally=after.tally), scores.ravel()[:size]


def _scores_alone(search: Evaluator, members: Members, size: int) -> tuple[Evaluator, Array]:
    """No point is kept: the best one is made again."""
    space, chunks = search.space, Chunks.of(search, size, search.objective.devices)
    objective, counted = replace(search.objective, devices=1), jnp.clip(search.room, 0, size)

    def chunk(k: Array) -> Array:
        first = chunks.first(k)
        numbers = first + jnp.arange(chunks.rows, dtype=jnp.int32)
        points, keys = (
            space.clip(members(first, chunks.rows)),
            jax.vmap(search._key)(search.tally.spent + numbers),
        )
        return objective.evaluate(space, points, keys, numbers < counted)[0].score

    scores = lax.map(chunk, jnp.arange(chunks.turns, dtype=jnp.int32)).ravel()
    scores = (lax.all_gather(scores, AXIS, tiled=True) if chunks.devices > 1 else scores)[:size]
    winner = jnp.argmin(scores).astype(jnp.int32)
    x = space.round(space.clip(members(winner - winner % 2, 2)[winner % 2]))
    tally = search.tally.with_rival(Sample(x, scores[winner]))
    return replace(search, tally=tally._replace(spent=tally.spent + counted)), scores
