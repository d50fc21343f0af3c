"""Pieces that the test functions share, written for speed and for accuracy near the optimum."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.xla.kernels import computed_once

_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_BLOCK = 16


def constant(values: Any, x: Array) -> np.ndarray:
    """`values` in the precision of `x`, so that they do not widen it."""
    return np.asarray(values, x.dtype)


def root(x: Array) -> Array:
    """The square root, with a slope of 0 at 0 in place of infinity."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def times(matrix: Any, x: Array) -> Array:
    """`matrix` times each row of `x`, in full precision, which is not the default on a GPU."""
    return jnp.inner(x, constant(matrix, x), precision=jax.lax.Precision.HIGHEST)


def sin_pi_squared(x: Array) -> Array:
    """sin(pi x)^2, exactly 0 at whole numbers. A polynomial vectorises at every size; `jnp.sin` does not."""
    return _sine_series(x - jnp.round(x)) ** 2


def sin_pi(x: Array) -> Array:
    """sin(pi x), with an absolute error of a few units of rounding."""
    from_crest = x - 0.5 - 2 * jnp.round((x - 0.5) / 2)
    return _sine_series(0.5 - jnp.abs(from_crest))


def _sine_series(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2, where the first term left out is below 2e-18."""
    square, series = x * x, jnp.zeros_like(x)
    for coefficient in reversed(_SINE_SERIES):
        series = series * square + coefficient
    return series * x


def total(terms: Array) -> Array:
    """The sum of costly terms. Fused into the sum, XLA computes a polynomial at a third of the speed."""
    return jnp.sum(computed_once(terms))


def running_sum(x: Array) -> Array:
    """`jnp.cumsum`, as small matrix products over blocks, which is faster."""
    if x.size <= 2 * _BLOCK:
        return times(np.tri(x.size), x)
    sums = times(np.tri(_BLOCK), _padded(x).reshape(-1, _BLOCK))
    before = running_sum(jnp.pad(sums[:-1, -1], (1, 0)))
    return (sums + before[:, None]).ravel()[: x.size]


def one_minus_product(gaps: Array) -> Array:
    """1 - prod(1 - gaps), without losing small gaps to rounding."""

    def join(a: Array, b: Array) -> Array:
        return a + b - a * b

    gaps = computed_once(gaps)
    if gaps.size > 4 * _BLOCK:  # whole rows join at once, where single numbers wait for each other
        gaps = functools.reduce(join, _padded(gaps).reshape(_BLOCK, -1))
    return jax.lax.reduce(gaps, constant(0, gaps), join, (0,))


def _padded(x: Array) -> Array:
    return jnp.pad(x, (0, -x.size % _BLOCK))
