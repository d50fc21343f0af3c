"""The losses of a fit, each as a transform of the residuals, so that every fit is a sum of squares.

A loss reads the vector that the user's function returns. Its methods take NumPy's arrays or JAX's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.checks import is_traced, known_name, real_number
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.variables import namespace

# SciPy's rho(z) / z, where z is a squared residual in units of `f_scale`.
_SHRINKAGE = {
    "soft_l1": lambda xp, z: 2 / (1 + xp.sqrt(1 + z)),
    "huber": lambda xp, z: xp.where(z > 1, (2 * xp.sqrt(z) - 1) / z, 1),
    "cauchy": lambda xp, z: xp.log1p(z) / z,
    "arctan": lambda xp, z: xp.arctan(z) / z,
}
NAMES = ("linear", *_SHRINKAGE)
SERIES_TERMS = 6  # of the Poisson deviance about an exact fit, where its closed form cancels


@record
class Loss:
    """The sum of squares itself."""

    @property
    def settings(self) -> list[Any] | None:
        """What a checkpoint knows it by."""
        return None

    def transformed(self, vector: Any) -> Any:
        """The numbers whose squares add up to the loss."""
        return vector

    def residuals(self, vector: Any) -> Any:
        """Those that the result reports."""
        return vector

    def linearised(self, vector: Any) -> Any:
        """The values whose Jacobian J gives the covariance, as a multiple of the inverse of J'J."""
        return vector

    def influence(self, vector: Array) -> Array:
        """Huber's psi: half the derivative of the loss in each of the `linearised` values."""
        return vector

    def variance(self, vector: Array, points: Array, dof: Array, absolute_sigma: Array) -> Array:
        """That multiple. The residuals beyond the number of `points` are gaps, and are 0."""
        return jnp.where(absolute_sigma, 1, (vector**2).sum() / dof)


@record
class Robust(Loss):
    """One of SciPy's losses that grow more slowly than a square beyond `f_scale`."""

    f_scale: Any
    name: str = static()

    @property
    def settings(self) -> list[Any]:
        return [self.name, float(self.f_scale)]

    def transformed(self, vector: Any) -> Any:
        xp = namespace((vector, self.f_scale))
        # Below the precision, the ratio is 1 to rounding, and its formula would be 0 / 0.
        z = xp.maximum((vector / self.f_scale) ** 2, xp.finfo(vector.dtype).eps)
        return (vector * xp.sqrt(_SHRINKAGE[self.name](xp, z))).astype(vector.dtype)

    def influence(self, vector: Array) -> Array:
        return jax.grad(lambda vector: (self.transformed(vector) ** 2).sum() / 2)(vector)

    def variance(self, vector: Array, points: Array, dof: Array, absolute_sigma: Array) -> Array:
        """Huber's (1981, equation 7.6.5). Outliers belie a known sigma, so that is only its floor."""
        influence, slopes = jax.jvp(self.influence, (vector,), (jnp.ones_like(vector),))
        gaps = len(vector) - points  # each has a slope of 1
        mean_slope, mean_square = ((slopes.sum() - gaps) / points, ((slopes**2).sum() - gaps) / points)
        correction = 1 + (points - dof) / points * (mean_square / mean_slope**2 - 1)
        estimate = (correction / mean_slope) ** 2 * (influence**2).sum() / dof
        estimate = jnp.where(mean_slope > 0, estimate, jnp.inf)
        return jnp.where(absolute_sigma, jnp.fmax(estimate, 1), estimate)


@record
class Poisson(Loss):
    """The deviance of counts. The vector holds those that the model expects, and then those observed."""

    @property
    def settings(self) -> list[Any]:
        return ["poisson"]

    def transformed(self, vector: Any) -> Any:
        """The deviance residuals (McCullagh and Nelder 1989, section 2.4.3)."""
        xp, (expected, counts) = namespace(vector), _expected_and_observed(vector)
        some = xp.where(counts > 0, counts, 1)
        excess = expected / some - 1
        is_near = abs(excess) < xp.finfo(vector.dtype).eps ** (1 / SERIES_TERMS)
        # Each formula gets harmless input where the other serves, or its derivative would be NaN.
        near, far = xp.where(is_near, excess, 0), xp.where(is_near, 1, excess)
        series = sum(2 * (-near) ** k / (k + 2) for k in range(SERIES_TERMS))
        log_ratio = xp.log(xp.where(is_near, 2 * some, expected)) - xp.log(some)
        unit = xp.where(is_near, near * xp.sqrt(series), xp.sign(far) * xp.sqrt(2 * (far - log_ratio)))
        return xp.where(counts > 0, xp.sqrt(some) * unit, xp.sqrt(2 * expected))

    def residuals(self, vector: Any) -> Any:
        return self.transformed(vector)

    def linearised(self, vector: Any) -> Any:
        """Twice the root of a count has unit variance, so J'J is the Fisher information."""
        return 2 * namespace(vector).sqrt(_expected_and_observed(vector)[0])

    def influence(self, vector: Array) -> Array:
        expected, counts = _expected_and_observed(vector)
        return (expected - counts) / jnp.sqrt(expected)

    def variance(self, vector: Array, points: Array, dof: Array, absolute_sigma: Array) -> Array:
        return jnp.ones((), vector.dtype)


def _expected_and_observed(vector: Any) -> tuple[Any, Any]:
    """A negative expectation is NaN. One that has underflowed is raised, so that the deviance is finite."""
    xp = namespace(vector)
    expected, counts = xp.split(vector, 2)
    least = np.finfo(vector.dtype).tiny ** 0.5
    return xp.where(expected < 0, xp.nan, xp.maximum(expected, least)), counts


def as_loss(name: Any, f_scale: Any, counts: bool = False) -> Loss:
    """The loss of this name. Only a caller that has the `counts` can offer Poisson's."""
    if name == "poisson" and not counts:
        raise ValueError("loss is 'poisson', which needs the counts themselves: use jm.curve_fit.")
    name = known_name("loss", name, (*NAMES, "poisson") if counts else NAMES)
    f_scale = real_number("f_scale", f_scale)
    if not is_traced(f_scale) and f_scale <= 0:
        raise ValueError(f"f_scale must be positive, got {f_scale}: give the size of an ordinary residual.")
    return Robust(f_scale, name) if name in _SHRINKAGE else Poisson() if name == "poisson" else Loss()
