"""The box as methods see it: flat, in the search's precision, with integer variables relaxed."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.random import Stream
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.objective.box import Box, with_integers
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.variables import inward, namespace

# A starting region is this many times as wide as `scale`: CMA-ES's first deviation is about a quarter of it.
SCALES = 4


@record
class Space:
    """The region from `lower` to `upper` is finite, and is where a search starts. `floor` and `ceiling` are
    the hard bounds: the same region if the space is `bounded`, and otherwise beyond it, perhaps infinitely.
    All are vectors, or scalars where every coordinate has the same bound.

    An integer variable spans half a unit beyond its first and last values, so that rounding gives each
    value an equal share. `integers` is their mask, or None when there are none. One that is searched over
    its logarithm is real to the search, and is marked in `log_integers` instead. A choice is an integer, the
    index of its option.
    """

    lower: Array
    upper: Array
    integers: Array | None
    dim: int = static()
    hard_bounds: tuple[Array, Array] | None = None
    log_integers: Array | None = None
    choices: tuple[tuple[int, int], ...] = static(default=())  # the axis of each, and its number of options

    @classmethod
    def of(cls, box: Box, integrality: Any = None) -> "Space":
        box, integers = with_integers(box, integrality)
        lower, upper = inward(box._lower, box._upper, box.dtype)
        xp, logs = namespace(box), box._variables.logarithms
        if logs is not None:
            low, high = logs.of(logs.lower - 0.5 * logs.integers), logs.of(logs.upper + 0.5 * logs.integers)
            # A few ulps beyond the logarithms, so that the plain values reach their bounds exactly.
            margin = 4 * np.finfo(box.dtype).eps * (low < high)
            lower = xp.where(logs.mask, low - margin * (1 + abs(low)), lower).astype(box.dtype)
            upper = xp.where(logs.mask, high + margin * (1 + abs(high)), upper).astype(box.dtype)
        log_integers = logs.integers if logs is not None and np.any(logs.integers) else None
        if not integers.any():
            return cls(lower, upper, None, box.size, log_integers=log_integers)
        lower = xp.where(integers, xp.ceil(lower) - 0.5, lower)
        upper = xp.where(integers, xp.floor(upper) + 0.5, upper)
        choices = box._variables.choices
        return cls(lower, upper, integers, box.size, None, log_integers, choices)  # type: ignore[arg-type]

    def around(self, centre: Any, scale: Any) -> "Space":
        """The same hard bounds, and within them a starting region up to `SCALES * scale` wide."""
        xp, floor, ceiling = namespace((self, centre, scale)), self.floor, self.ceiling
        width = SCALES * scale if self.integers is None else xp.maximum(SCALES * scale, self.integers)
        lower = xp.maximum(xp.minimum(centre - width / 2, ceiling - width), floor)
        upper = xp.minimum(lower + width, ceiling)
        if self.choices:  # no option is nearer to `centre` than another
            lower, upper = xp.where(self.is_choice, floor, lower), xp.where(self.is_choice, ceiling, upper)
        lower, upper = lower.astype(self.dtype), upper.astype(self.dtype)
        return dataclasses.replace(self, lower=lower, upper=upper, hard_bounds=(floor, ceiling))

    @property
    def choice_axes(self) -> np.ndarray:
        return np.array([axis for axis, _ in self.choices], int)

    @property
    def option_counts(self) -> np.ndarray:
        return np.array([count for _, count in self.choices], int)

    @property
    def is_choice(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), self.choice_axes)

    @property
    def bounded(self) -> bool:
        """Whether `lower` and `upper` are the hard bounds. This is known when tracing."""
        return self.hard_bounds is None

    @property
    def dtype(self) -> Any:
        return self.lower.dtype

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def nonzero_width(self) -> Array:
        """The width to divide by: 1 where a variable is fixed."""
        return jnp.where(self.width > 0, self.width, 1)

    @property
    def floor(self) -> Array:
        """The least value that a coordinate may take."""
        return self.lower if self.hard_bounds is None else self.hard_bounds[0]

    @property
    def ceiling(self) -> Array:
        return self.upper if self.hard_bounds is None else self.hard_bounds[1]

    def clip(self, x: Array) -> Array:
        """The nearest finite point within the hard bounds. NaN goes to `lower`."""
        x = x.astype(self.dtype)
        if self.bounded:
            return clamp(x, self.lower, self.upper)
        far = jnp.finfo(self.dtype).max / 4  # so that the difference of two points is finite
        floor, ceiling = (
            jnp.nan_to_num(bound, neginf=-far, posinf=far) for bound in (self.floor, self.ceiling)
        )
        return clamp(jnp.where(jnp.isnan(x), self.lower, x), floor, ceiling)

    def contains(self, x: Array) -> Array:
        return ((x >= self.floor) & (x <= self.ceiling)).all(axis=-1)

    def sample(self, rng: Stream, *count: int) -> Array:
        return self.clip(self.from_unit(rng.uniform((*count, self.dim))))

    def scattered(self, x: Array, points: Array, rng: Stream) -> Array:
        """`points` about `x`. Their choices are its own, but for a random option in about one of them."""
        if not self.choices:
            return points
        changing, drawing = rng.split(2)
        is_changed = changing.chance(1 / (len(self.choices) + 1), points.shape)
        return jnp.where(self.is_choice, jnp.where(is_changed, self.sample(drawing, len(points)), x), points)

    def to_unit(self, x: Array) -> Array:
        """Coordinates in [0, 1]. A fixed coordinate maps to 0."""
        return (x - self.lower) / self.nonzero_width

    def from_unit(self, unit: Array) -> Array:
        return self.lower + unit * self.width

    def taken(self, coordinates: Array) -> "Space":
        """The space of these coordinates alone."""
        space = jax.tree.map(lambda vector: row(vector, coordinates) if vector.ndim else vector, self)
        return dataclasses.replace(space, dim=len(coordinates), choices=())

    def reordered(self, taken: Array, order: Array) -> Array:
        """Coordinates `taken` from the places `order`, each as far across its new range as its old one."""
        lower, width = (row(bound, order) if bound.ndim else bound for bound in (self.lower, self.width))
        return self.lower + (taken - lower) * (self.width / jnp.where(width > 0, width, 1))

    def round(self, x: Array) -> Array:
        if self.integers is None:
            return x
        whole = jnp.clip(jnp.round(x), jnp.ceil(self.floor), jnp.floor(self.ceiling))
        return jnp.where(self.integers, whole + 0.0, x)

    @property
    def discrete(self) -> Any:
        """A mask of the integer variables on either scale; False if there are none."""
        masks = [mask for mask in (self.integers, self.log_integers) if mask is not None]
        return functools.reduce(operator.or_, masks, False)

    @property
    def whole_range(self) -> tuple[Array, Array]:
        """The first and the last value of each `discrete` variable."""
        return jnp.ceil(self._plain(self.floor)), jnp.floor(self._plain(self.ceiling))

    def as_seen(self, x: Array) -> Array:
        """With `discrete` variables as whole values, so that points are equal if they seem so to `fun`."""
        if self.log_integers is None:
            return self.round(x)
        return jnp.where(self.discrete, jnp.clip(jnp.round(self._plain(x)), *self.whole_range) + 0.0, x)

    def from_seen(self, seen: Array) -> Array:
        """A point that `as_seen` takes to this one."""
        if self.log_integers is None:
            return seen
        return jnp.where(self.log_integers, jnp.log(jnp.maximum(seen, 1)), seen)

    def _plain(self, x: Array) -> Array:
        return x if self.log_integers is None else jnp.where(self.log_integers, jnp.exp(x), x)


def clamp(x: Array, low: Any, high: Any) -> Array:
    """`jnp.clip`, but NaN goes to `low`, which is also faster than passing it on."""
    return jnp.where(x > low, jnp.where(x < high, x, high), low)
