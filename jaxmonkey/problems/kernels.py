"""Pieces that the test functions share, written for speed and for accuracy near the optimum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def constant(values: Any, x: Array) -> np.ndarray:
    """`values` in the precision of `x`, so that they do not widen it."""
    return np.asarray(values, x.dtype)


def root(x: Array) -> Array:
    """The square root, with a slope of 0 at 0 in place of infinity."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def times(matrix: Any, x: Array) -> Array:
    """A matrix product in full precision, which is not the default on a GPU."""
    return jnp.matmul(constant(matrix, x), x, precision=jax.lax.Precision.HIGHEST)


def sin_pi(x: Array) -> Array:
    return jnp.sin(jnp.pi * x)
