"""Counters that pass 2^31 without 64-bit integers: int32 pairs (high, low) along the last axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

BASE = 2**30
UNLIMITED = 2**59


def of(number: int) -> np.ndarray:
    return np.array(divmod(min(number, UNLIMITED), BASE), np.int32)


def add(count: Array, amount: ArrayLike) -> Array:
    """`count` plus an amount between -BASE and BASE."""
    low = count[1] + amount
    return jnp.where(jnp.arange(2) == 0, count[0] + (low >> 30), low & (BASE - 1))


def until(count: Any, limit: Any) -> Any:
    """How far `count` is below `limit`, between 0 and BASE."""
    high, low = limit[..., 0] - count[..., 0], limit[..., 1] - count[..., 1]
    return (high.clip(-1, 1) * BASE + low * (high < 2)).clip(0, BASE)


def value(count: Any, dtype: Any) -> Any:
    return count[..., 0].astype(dtype) * BASE + count[..., 1].astype(dtype)
