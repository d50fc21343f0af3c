"""Operators that MAGA shares with its baselines."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.random import Stream

# The orthogonal array L9(3^4), MAGA's eq. 14, with levels counted from 0.
L9 = np.array([(a, b, (a + b) % 3, (2 * a + b) % 3) for a in range(3) for b in range(3)])


def orthogonal_children(first: Array, second: Array, rng: Stream) -> Array:
    """Nine points that sample the box between two parents evenly (MAGA's eq. 9 to 13)."""
    dim = len(first)
    coordinates = jnp.arange(dim, dtype=jnp.int32)
    if dim >= 5:  # cuts 1 < k1 < k2 < k3 < n
        factor = sum((coordinates >= cut + 2).astype(jnp.int32) for cut in rng.distinct(3, dim - 2))
    else:  # each coordinate is a factor
        factor = coordinates
    # Two bits a factor: a shift reads the level, where a table would need a gather.
    rows = (L9 * 4 ** np.arange(4)).sum(axis=1).astype(np.int32)
    level = (rows[:, None] >> (2 * factor)) & 3
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    return jnp.where(level == 0, low, jnp.where(level == 2, high, low + (high - low) / 2))


def inverted_order(dim: int, rng: Stream, ends_stay: bool = False) -> Array:
    """The coordinates with a random segment reversed (MAGA's eq. 7). Ends can stay if n >= 5."""
    k = jnp.arange(dim, dtype=jnp.int32)
    if dim == 1:
        return k
    margin = int(ends_stay and dim >= 5)
    a, b = (end + margin for end in rng.distinct(2, dim - 2 * margin))
    return jnp.where((k >= jnp.minimum(a, b)) & (k <= jnp.maximum(a, b)), a + b - k, k)
