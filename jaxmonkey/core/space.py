"""The box as methods see it: flat, in the search's precision, with integer variables relaxed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import row
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.variables import namespace


@record
class Space:
    """`lower` and `upper` are vectors, or scalars where every coordinate has the same bound.

    An integer variable spans half a unit beyond its first and last values, so that rounding gives each
    value an equal share. `integers` is their mask, or None when there are none.
    """

    lower: Array
    upper: Array
    integers: Array | None
    dim: int = static()

    @classmethod
    def of(cls, box: Box, integrality: Any = None) -> "Space":
        lower, upper = _inward(box._lower, box._upper, box.dtype)
        integers = _integer_mask(box, integrality)
        if integers is not None:
            xp = namespace((lower, upper))
            first, last = xp.ceil(lower), xp.floor(upper)
            if not is_traced((first, last)) and (empty := integers & (first > last)).any():
                name = box._variables.coordinate_name(int(empty.argmax()))
                raise ValueError(f"integrality marks {name}, but its bounds hold no integer: widen them.")
            lower, upper = xp.where(integers, first - 0.5, lower), xp.where(integers, last + 0.5, upper)
        return cls(lower, upper, integers, box.size)

    @property
    def dtype(self) -> Any:
        return self.lower.dtype

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def floor(self) -> Array:
        """The least value that a coordinate may take."""
        return self.lower

    @property
    def ceiling(self) -> Array:
        return self.upper

    def clip(self, x: Array) -> Array:
        """The nearest point of the box. NaN goes to the lower bound."""
        return clamp(x.astype(self.dtype), self.floor, self.ceiling)

    def contains(self, x: Array) -> Array:
        return ((x >= self.lower) & (x <= self.upper)).all(axis=-1)

    def sample(self, rng: Stream, *count: int) -> Array:
        return self.clip(self.from_unit(rng.uniform((*count, self.dim))))

    def to_unit(self, x: Array) -> Array:
        """Coordinates in [0, 1]. A fixed coordinate maps to 0."""
        return (x - self.lower) / jnp.where(self.width > 0, self.width, 1)

    def from_unit(self, unit: Array) -> Array:
        return self.lower + unit * self.width

    def reordered(self, taken: Array, order: Array) -> Array:
        """Coordinates `taken` from the places `order`, each as far across its new range as its old one."""
        lower, width = (row(bound, order) if bound.ndim else bound for bound in (self.lower, self.width))
        return self.lower + (taken - lower) * (self.width / jnp.where(width > 0, width, 1))

    def round(self, x: Array) -> Array:
        if self.integers is None:
            return x
        whole = jnp.clip(jnp.round(x), jnp.ceil(self.lower), jnp.floor(self.upper))
        return jnp.where(self.integers, whole + 0.0, x)


def clamp(x: Array, low: Any, high: Any) -> Array:
    """`jnp.clip`, but NaN goes to `low`, which is also faster than passing it on."""
    return jnp.where(x > low, jnp.where(x < high, x, high), low)


def _inward(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """The bounds in `dtype`, rounded toward each other so that no point falls outside the stated box."""
    if is_traced((lower, upper)):
        return jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
    low, high = np.asarray(lower, dtype), np.asarray(upper, dtype)
    roomy = low < high if np.any(low >= high) else True
    low = np.where(roomy & (low < lower), np.nextafter(low, dtype.type(np.inf)), low)
    high = np.where(roomy & (high > upper), np.nextafter(high, dtype.type(-np.inf)), high)
    return (np.minimum(low, high) if np.any(low > high) else low), high


def _integer_mask(box: Box, integrality: Any) -> Any:
    if integrality is None:
        return None
    if is_traced(integrality):
        raise TypeError("integrality cannot be traced: pass a NumPy mask or a list of booleans.")
    mask = box._variables.spread("integrality", integrality)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"integrality must be a mask of True and False, got {integrality!r:.80}.")
    return mask.astype(bool) if mask.any() else None
