"""One-sided finite differences that stay in the box. Each caller chooses its own step size."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.space import Space


def neighbour(space: Space, x: Array, step: Any) -> Array:
    """For each coordinate `x + step`, or `x - step` where that would pass the upper bound."""
    return jnp.where(_is_forward(space, x, step), x + step, x - step)


def signed_step(space: Space, x: Array, step: Any) -> Array:
    """The step to `neighbour`: positive for a forward difference, and negative for a backward one."""
    return jnp.where(_is_forward(space, x, step), step, -step)


def _is_forward(space: Space, x: Array, step: Any) -> Array:
    return x + step <= space.ceiling
