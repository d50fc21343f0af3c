"""The gradient by finite differences, in instalments, so that an iteration stays short at any dimension."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.local.probing import probe

# Coordinates that one iteration hands to the objective: about a tenth of a second of a cheap one.
ITERATION_ELEMENTS = 2**24
COARSEST = 0.01  # spacing, as a share of the width


class Differences(NamedTuple):
    scores: Array  # of the point, of a neighbour along each axis, and of the opposite neighbours
    done: Array  # how many of them are known
    central: Array  # whether the opposite neighbours are wanted
    spacing: Array  # the distance to a neighbour, as a share of the width

    @classmethod
    def blank(cls, space: Space) -> "Differences":
        spacing = jnp.sqrt(jnp.finfo(space.dtype).eps)
        return cls(jnp.zeros(2 * space.dim + 1, space.dtype), jnp.int32(0), jnp.array(False), spacing)

    @property
    def needed(self) -> Array:
        return jnp.where(self.central, len(self.scores), len(self.scores) // 2 + 1)

    def noted(self, scores: Array, wanted: Array | bool = True) -> "Differences":
        """With the next instalment, if it is `wanted`. After the last one, `done` is 0 again."""
        places = jnp.arange(len(self.scores), dtype=jnp.int32) - self.done
        table = jnp.where(wanted & (places >= 0) & (places < len(scores)), row(scores, places), self.scores)
        done = self.done + wanted * len(scores)
        return self._replace(scores=table, done=jnp.where(done < self.needed, done, 0))

    def knowing(self, score: Array) -> "Differences":
        """At the start of a gradient, with the point's own score if that is finite."""
        known = (self.done == 0) & (score < jnp.inf)
        first = known & (jnp.arange(len(self.scores)) == 0)
        return self._replace(scores=jnp.where(first, score, self.scores), done=self.done + known)

    def coarser(self, old: "Differences", stride: Array, stuck: Array) -> "Differences":
        """Rounding or noise may hide the slope: when `stuck`, look from afar, and come closer only slowly."""
        coarse = old.spacing > 2 * jnp.finfo(stride.dtype).eps ** 0.5
        spacing = jnp.where(coarse, jnp.clip(stride / 3, old.spacing / 3, COARSEST), self.spacing)
        return self._replace(central=self.central | stuck, spacing=jnp.where(stuck, COARSEST, spacing))

    def after(self, stride: Array) -> "Differences":
        """As a descent's strides shorten, it needs central differences, and then closer neighbours."""
        eps = jnp.finfo(stride.dtype).eps
        central = self.central | (stride < 100 * eps**0.5)
        return self._replace(central=central, spacing=jnp.clip(stride * 1e-4, eps**0.65, eps**0.5))


def measure(search: Evaluator, x: Array, table: Differences) -> tuple[Evaluator, Differences]:
    n = search.space.dim
    places = table.done + jnp.arange(min(n + 1, max(ITERATION_ELEMENTS // n, 1)), dtype=jnp.int32)
    search, scores = probe(search, x, *changes(x, search.space, table, places), places < table.needed)
    return search, table.noted(scores)


def changes(x: Array, space: Space, table: Differences, places: Array) -> tuple[Array, Array]:
    """For these places of the table, the coordinate that differs from `x`, and its value."""
    axes = jnp.maximum(places - 1, 0) % space.dim
    ahead, behind = (row(side, axes) for side in _neighbours(x, space, table.spacing))
    return axes, jnp.where(places == 0, x[0], jnp.where(places <= space.dim, ahead, behind))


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
    step = jnp.where(x + step <= space.ceiling, step, -step)
    return space.clip(x + step), space.clip(x - step)
