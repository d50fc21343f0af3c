"""Devices that share the rows of a batch. All run the same search under `shard_map`, and hold its state."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

AXIS = "rows"


def shared(function: Callable[..., T], devices: int, *fields: Any) -> T:
    """`function(*fields)`, of which each device computes its own rows. Every array has a row for a point."""
    if devices == 1:
        return function(*fields)
    rows = len(fields[0])
    each = math.ceil(rows / devices)
    own = jnp.minimum(lax.axis_index(AXIS) * each + jnp.arange(each, dtype=jnp.int32), rows - 1)
    results = function(*(field[own] for field in fields))
    return jax.tree.map(lambda result: lax.all_gather(result, AXIS, tiled=True)[:rows], results)
