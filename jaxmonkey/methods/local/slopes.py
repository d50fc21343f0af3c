"""The gradient by finite differences, in instalments, so that an iteration stays short at any dimension."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.space import Space
from jaxmonkey.methods.local.probing import probe

# Coordinates that one iteration hands to the objective: about a tenth of a second of a cheap one.
ITERATION_ELEMENTS = 2**24


class Differences(NamedTuple):
    scores: Array  # of the point, of a neighbour along each axis, and of the opposite neighbours
    done: Array  # how many of them are known
    central: Array  # whether the opposite neighbours are wanted
    spacing: Array  # the distance to a neighbour, as a share of the width

    @classmethod
    def blank(cls, space: Space) -> "Differences":
        spacing = jnp.sqrt(jnp.finfo(space.dtype).eps)
        return cls(jnp.zeros(2 * space.dim + 1, space.dtype), jnp.int32(0), jnp.array(False), spacing)

    def after(self, stride: Array) -> "Differences":
        """As a descent's strides shorten, it needs central differences, and then closer neighbours."""
        eps = jnp.finfo(stride.dtype).eps
        central = self.central | (stride < 100 * eps**0.5)
        return self._replace(central=central, spacing=jnp.clip(stride * 1e-4, eps**0.65, eps**0.5))


def measure(search: Evaluator, x: Array, table: Differences) -> tuple[Evaluator, Differences]:
    """The next instalment. After the last one, `done` is 0 again."""
    n = search.space.dim
    needed = jnp.where(table.central, 2 * n + 1, n + 1)
    places = table.done + jnp.arange(min(n + 1, max(ITERATION_ELEMENTS // n, 1)), dtype=jnp.int32)
    values = jnp.concatenate([x[:1], *_neighbours(x, search.space, table.spacing)])[places]
    search, scores = probe(search, x, jnp.maximum(places - 1, 0) % n, values, places < needed)
    done = jnp.where(places[-1] + 1 < needed, places[-1] + 1, 0)
    return search, table._replace(scores=table.scores.at[places].set(scores, mode="drop"), done=done)


def slope(search: Evaluator, x: Array, table: Differences) -> Array:
    """The gradient from a full table. The point itself stands in for a neighbour that is not feasible."""
    scores = table.scores[1:].reshape(2, -1)
    usable = search.feasible(scores) & jnp.stack([True, table.central])[:, None]
    scores = jnp.where(usable, scores, table.scores[0])
    places = jnp.where(usable, jnp.stack(_neighbours(x, search.space, table.spacing)), x)
    quotient = (scores[0] - scores[1]) / (places[0] - places[1])
    return jnp.where(jnp.isfinite(quotient), quotient, 0)


def _neighbours(x: Array, space: Space, spacing: Array) -> tuple[Array, Array]:
    step = jnp.maximum(spacing * space.width, 4 * jnp.finfo(space.dtype).eps * abs(x))
    if space.integers is not None:
        step = jnp.where(space.integers, 0, step)
    step = jnp.where(x + step <= space.upper, step, -step)
    return space.clip(x + step), space.clip(x - step)
