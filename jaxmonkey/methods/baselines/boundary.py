"""What DE and PSO do with a step that leaves the box. Clipping alone can pin a population to a bound."""

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space

RULES = ("midpoint", "reflect", "clip", "redraw")


def confined(rule: str, space: Space, old: Array, new: Array, rng: Stream) -> Array:
    """`new`, with the coordinates that left the box on the way from `old` brought back."""
    nearest = space.clip(new)
    if rule == "clip":
        return nearest
    if rule == "midpoint":
        inside = old + (nearest - old) / 2
    elif rule == "reflect":
        inside = space.clip(nearest + (nearest - new))
    else:
        inside = space.sample(rng, *new.shape[:-1])
    return jnp.where(nearest == new, new, inside)
