"""A generation that spans several batches. Its samples are drawn twice, and never stored."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.random import Stream
from jaxmonkey.core.xla.control_flow import any_run, select, zero_after
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.cmaes import gaussian

T = TypeVar("T")


class Generation(NamedTuple):
    scores: Array  # a row for each batch that there may be
    batches: Array  # scored so far
    key: Array  # of its random numbers

    @classmethod
    def blank(cls, batches: int, rows: int, dtype: Any) -> "Generation":
        return cls(jnp.zeros((batches, rows), dtype), jnp.int32(0), jnp.zeros(2, jnp.uint32))

    def keyed(self, rng: Stream) -> "Generation":
        """Before a batch is drawn: the first fixes the random numbers of them all."""
        return self._replace(key=jnp.where(self.batches == 0, jnp.stack(rng.key), self.key))

    def streams(self, rng: Stream) -> list[Stream]:
        """One for its samples, and one to spare."""
        return replace(rng, key=(self.key[0], self.key[1])).split(2)

    def normals(self, rng: Stream, batch: Array, dim: int) -> Array:
        return gaussian.normals(self.streams(rng)[0].fold(batch), self.scores.shape[1], dim)

    def scored(self, scores: Array) -> "Generation":
        table = lax.dynamic_update_index_in_dim(self.scores, scores, self.batches, 0)
        return self._replace(scores=table, batches=self.batches + 1)

    def weighed(self, moments: Callable[[Array, Array], T]) -> tuple["Generation", T, Array, Array]:
        """The next generation, the sum of `moments(batch, ranks)`, the best score and the first quartile."""
        rows = self.scores.shape[1]

        def ranks(batch: Array, own: Array) -> Array:
            def count(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                other, ahead = carry
                theirs, places = row(self.scores, other), jnp.arange(rows, dtype=jnp.int32)
                earlier = other * rows + places < (batch * rows + places)[:, None]
                wins = (theirs < own[:, None]) | ((theirs == own[:, None]) & earlier)
                return other + 1, ahead + (wins & (other < self.batches)).sum(axis=1, dtype=jnp.int32)

            return lax.while_loop(unfinished, count, (jnp.int32(0), jnp.zeros(rows, jnp.int32)))[1]

        def weigh(carry: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
            batch, total, marks = carry
            own = row(self.scores, batch)
            rank, wanted = ranks(batch, own), jnp.stack([0, jnp.maximum(self.batches * rows // 4 - 1, 1)])
            found = jnp.where(rank == wanted[:, None], own, jnp.inf).min(axis=1)
            added = jax.tree.map(jnp.add, total, moments(batch, rank)), jnp.minimum(marks, found)
            return batch + 1, *select(batch < self.batches, added, (total, marks))

        def unfinished(carry: tuple) -> Array:
            return any_run(carry[0] < self.batches)

        shapes = jax.eval_shape(moments, self.batches, jnp.zeros(rows, jnp.int32))
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        start = jnp.int32(0), nothing, jnp.full(2, jnp.inf, self.scores.dtype)
        turns, total, (best, quartile) = lax.while_loop(unfinished, weigh, start)
        return self._replace(batches=zero_after(turns, self.batches)), total, best, quartile
