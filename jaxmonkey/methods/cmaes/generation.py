"""A generation that spans several batches.

Only the scores are stored. The update draws the samples again from the same key, which saves their memory.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.random import Stream
from jaxmonkey.core.xla.control_flow import loop, select, sum_below, zero_after
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.cmaes import gaussian

T = TypeVar("T")


class Summary(NamedTuple):
    """What is left of a generation after the update."""

    best: Array  # score
    quartile: Array  # the first quartile of the scores
    emptied: "Generation"  # with no batches scored, ready for the next generation


class Generation(NamedTuple):
    scores: Array  # a row for each batch that there may be
    batches: Array  # scored so far
    key: Array  # of its random numbers

    @classmethod
    def blank(cls, batches: int, rows: int, dtype: Any) -> "Generation":
        return cls(
            scores=jnp.zeros((batches, rows), dtype), batches=jnp.int32(0), key=jnp.zeros(2, jnp.uint32)
        )

    def keyed(self, rng: Stream) -> "Generation":
        """Call before drawing a batch. The first batch's stream gives the key of the whole generation."""
        return self._replace(key=jnp.where(self.batches == 0, jnp.stack(rng.key), self.key))

    def streams(self, rng: Stream) -> list[Stream]:
        """One for the samples, and one for any random choice that follows the generation."""
        return replace(rng, key=(self.key[0], self.key[1])).split(2)

    def normals(self, rng: Stream, batch: Array, dim: int) -> Array:
        return gaussian.normals(self.streams(rng)[0].fold(batch), self.scores.shape[1], dim)

    def scored(self, scores: Array) -> "Generation":
        table = lax.dynamic_update_index_in_dim(self.scores, scores, self.batches, 0)
        return self._replace(scores=table, batches=self.batches + 1)

    def ranked_sum(self, moments: Callable[[Array, Array], T]) -> tuple[T, Summary]:
        """The sum of `moments(batch, ranks)` over the batches, with ranks taken in the whole generation."""
        most, rows = self.scores.shape

        def add_batch(carry: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
            batch, total, quantiles = carry
            scores = row(self.scores, batch)
            ranks = self._ranks(batch, scores)
            quantile_ranks = jnp.stack([0, jnp.maximum(self.batches * rows // 4 - 1, 1)])
            found = jnp.where(ranks == quantile_ranks[:, None], scores, jnp.inf).min(axis=1)
            added = jax.tree.map(jnp.add, total, moments(batch, ranks)), jnp.minimum(quantiles, found)
            # Under `vmap` the loop goes on until the run with the most batches is done.
            total, quantiles = select(batch < self.batches, added, (total, quantiles))
            return batch + 1, total, quantiles

        shapes = jax.eval_shape(moments, self.batches, jnp.zeros(rows, jnp.int32))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        start = jnp.int32(0), zeros, jnp.full(2, jnp.inf, self.scores.dtype)
        count, total, (best, quartile) = loop(lambda carry: carry[0] < self.batches, add_batch, start, most)
        emptied = self._replace(batches=zero_after(count, self.batches))
        return total, Summary(best=best, quartile=quartile, emptied=emptied)

    def _ranks(self, batch: Array, scores: Array) -> Array:
        """For each of a batch's scores, how many in the generation beat it. The earlier one wins a tie."""
        rows = len(scores)

        def count_better(other: Array) -> Array:
            others, index = row(self.scores, other), jnp.arange(rows, dtype=jnp.int32)
            earlier = other * rows + index < (batch * rows + index)[:, None]
            better = (others < scores[:, None]) | ((others == scores[:, None]) & earlier)
            return better.sum(axis=1, dtype=jnp.int32)

        return sum_below(self.batches, len(self.scores), count_better, jnp.zeros(rows, jnp.int32))
