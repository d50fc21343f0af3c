"""Common array operations, written so that XLA makes few and fast kernels of them."""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.xla.device import on_accelerator

T = TypeVar("T")

# XLA's CPU compiler splits a reduction along a longer axis than this into several kernels.
WORD = 32
# Up to this size a product is a plain sum: a call to a library would keep its loop from becoming one kernel.
SMALL_PRODUCT = 40
# Up to this many values, comparing all pairs is faster than XLA's sort.
SMALL_SORT = 256
# On an accelerator, a reduction of up to this many values is written out, so that it fuses with its users.
WRITTEN_OUT = 10


def computed_once(value: T) -> T:
    """`value`, stored in memory. XLA would otherwise fuse its computation into each of its uses."""
    return lax.optimization_barrier(value)


def row(array: Any, index: Any) -> Array:
    """`array[index]` without NumPy's rule for negative indices, which costs a test per element."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def put_row(array: Array, index: Array, new: Array) -> Array:
    """`array.at[index].set(new)` without the tests for a negative index and for one out of bounds."""
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def summary(score: Array, done: Array) -> tuple[Array, Array, Array]:
    """The lowest score, its first position, and how many are `done`: in one kernel, not three."""

    def merge(a: tuple, b: tuple) -> tuple:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1]), a[2] + b[2]

    fields = score, jnp.arange(len(score), dtype=jnp.int32), done.astype(jnp.int32)
    if len(score) == 1:
        return score[0], jnp.int32(0), fields[2][0]
    if on_accelerator() and len(score) <= WRITTEN_OUT:
        return functools.reduce(merge, zip(*fields, strict=True))
    return lax.reduce(fields, (score.dtype.type("inf"), np.int32(len(score)), np.int32(0)), merge, [0])


def argmin(score: Array) -> Array:
    """`jnp.argmin` of scores, which are never NaN. On an accelerator, `summary` takes fewer kernels."""
    return summary(score, score < jnp.inf)[1] if on_accelerator() else jnp.argmin(score).astype(jnp.int32)


def running_count(mask: Array) -> Array:
    """`cumsum` of a mask. A short one takes a few population counts, in place of XLA's slow running sum."""
    if len(mask) > 8 * WORD:
        return jnp.cumsum(mask, dtype=jnp.int32)
    if on_accelerator():  # n^2 additions in one kernel cost less there than a few launches
        return (mask & np.tri(len(mask), dtype=bool)).sum(axis=1, dtype=jnp.int32)
    flags = _in_words(mask, False).astype(jnp.uint32)
    words = (flags << jnp.arange(WORD, dtype=jnp.uint32)).sum(axis=1, dtype=jnp.uint32)
    places = jnp.arange(len(mask), dtype=jnp.int32)
    total = jnp.zeros(len(mask), jnp.uint32)
    for k, word in enumerate(words):
        later = jnp.maximum(WORD * (k + 1) - 1 - places, 0).astype(jnp.uint32)
        total += lax.population_count(word << later)  # a shift by a whole word or more leaves 0
    return total.astype(jnp.int32)


def position_of(turns: Array, passed: Array) -> Array:
    """The position of a mask's true entry number k, for each k in `turns`; the last position if it has none.

    `passed` is the mask's running count. Comparing all pairs avoids the loop of `jnp.searchsorted`.
    """
    if len(turns) * len(passed) > 2**20:
        return jnp.searchsorted(passed[:-1], turns, "right", method="scan_unrolled").astype(jnp.int32)
    earlier = _in_words(passed[:-1], jnp.iinfo(jnp.int32).max) if len(passed) > WORD else passed[None, :-1]
    return (earlier <= turns[:, None, None]).sum(axis=(1, 2), dtype=jnp.int32)


def _in_words(values: Array, padding: Any) -> Array:
    return jnp.pad(values, (0, -len(values) % WORD), constant_values=padding).reshape(-1, WORD)


def ranks(scores: Array, places: Array) -> Array:
    """The rank from 0 of the scores at `places`. The earlier of two equal scores ranks first."""
    if len(places) > SMALL_SORT:
        return jnp.argsort(jnp.argsort(scores))[places].astype(jnp.int32)
    own = scores[places][:, None]
    ahead = (scores < own) | ((scores == own) & (jnp.arange(len(scores)) < places[:, None]))
    return ahead.sum(axis=1, dtype=jnp.int32)


def ordering(values: Array, count: int) -> Array:
    """The places of the `count` least values, ascending. Of equal ones the earlier comes first."""
    if len(values) > SMALL_SORT:
        return jnp.argsort(values)[:count]
    places = jnp.arange(len(values), dtype=jnp.int32)
    is_at_rank = ranks(values, places) == places[:count, None]
    return jnp.where(is_at_rank, places, 0).sum(axis=1, dtype=jnp.int32)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision. A small product is a sum, which XLA can fuse with its neighbours."""
    if max(*a.shape, *b.shape) <= SMALL_PRODUCT and b.ndim == 2:
        return (a[..., None] * b).sum(axis=-2)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)  # not the default on a GPU
