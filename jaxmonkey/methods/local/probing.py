"""Scores points that differ from one point in a single coordinate, without holding them all at once."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator

# Coordinates in one batch: what stays in a CPU's cache, and what fills an accelerator or a pool of workers.
BATCH_ELEMENTS = {"compact": 1, "mixed": 2**14, "wide": 2**22}


def probe(
    search: Evaluator, x: Array, axes: Array, values: Array, wanted: Array | None = None
) -> tuple[Evaluator, Array]:
    """The score of `x` with coordinate `axes[k]` set to `values[k]`, for each k that is wanted."""
    count = len(values)
    batches = math.ceil(count / max(BATCH_ELEMENTS[search.execution.layout] // len(x), 1))
    rows = math.ceil(count / batches)

    def score(search: Evaluator, axes: Array, values: Array, wanted: Array | None) -> tuple[Evaluator, Array]:
        changed = axes[:, None] == jnp.arange(len(x), dtype=jnp.int32)
        search, points = search.evaluate(jnp.where(changed, values[:, None], x), wanted)
        return search, points.score

    if batches == 1:
        return score(search, axes, values, wanted)
    columns = axes, values, jnp.ones(count, bool) if wanted is None else wanted
    table = [jnp.pad(column, (0, batches * rows - count)).reshape(batches, rows) for column in columns]

    def batch(search: Evaluator, scores: Array, k: Array) -> tuple[Evaluator, Array]:
        search, found = score(search, *(column[k] for column in table))
        return search, lax.dynamic_update_index_in_dim(scores, found, k, 0)

    search, scores = search.repeat(batch, jnp.full((batches, rows), jnp.inf), batches)
    return search, scores.ravel()[:count]
