"""The fitness by which bee colonies and spider monkeys share out their trials."""

import jax.numpy as jnp
from jax import Array


def fitness(values: Array) -> Array:
    """1 / (1 + f) where f >= 0, else 1 + |f|: positive, and higher for a lower value.

    Use it for probabilities only. It rounds to 1 near zero, so compare the values themselves.
    """
    return jnp.where(values >= 0, 1 / (1 + abs(values)), 1 - values)
