"""What sequential quadratic programming knows about a point. Lengths are in widths of the box."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.xla.kernels import matmul

LEAST_WEIGHT = 0.1  # of a constraint, as a multiple of the objective's steepness over its own
WEIGHT_KEPT = 0.3  # from one point to the next


class Model(NamedTuple):
    """Each vector over the functions has the objective first, and then each constraint."""

    x: Array
    numbers: Array
    slopes: Array
    curvature: Array  # of the Lagrangian
    gauged: Array  # whether its size comes from a measurement
    multipliers: Array  # of the constraints
    weights: Array  # of the constraints, in the merit

    @classmethod
    def blank(cls, x: Array, functions: int) -> "Model":
        zeros = jnp.zeros((functions, len(x)), x.dtype)
        flat = jnp.zeros((len(x), len(x)), x.dtype)
        return cls(x, zeros[:, 0], zeros, flat, jnp.array(False), zeros[1:, 0], zeros[1:, 0])

    def penalty(self, limits: Array, equal: np.ndarray) -> Array:
        return (self.weights * jnp.where(equal, abs(limits), jnp.maximum(limits, 0))).sum(axis=-1)

    def with_multipliers(self, multipliers: Array) -> "Model":
        """With weights above them, so that the merit is least where the constraints are met."""
        steepness = abs(self.slopes).max(axis=1)
        steepness = jnp.where(steepness > 0, steepness, 1)
        least = jnp.maximum(LEAST_WEIGHT * steepness[0] / steepness[1:], 1.5 * abs(multipliers))
        return self._replace(multipliers=multipliers, weights=jnp.maximum(least, self.weights))

    def with_slopes(self, slopes: Array, step: Array, age: Array, trusted: Array) -> "Model":
        """After the `age`th step: Powell's damped BFGS, which also shrinks a curvature that is too high."""
        change = slopes - self.slopes
        change = change[0] + matmul(self.multipliers, change[1:])
        found, identity = matmul(step, change), jnp.eye(len(step), dtype=step.dtype)
        gauges = ~self.gauged & (found > 0.01 * matmul(step, matmul(self.curvature, step)))
        old = jnp.where(gauges, found / matmul(step, step) * identity, self.curvature)
        image = matmul(old, step)
        expected = matmul(step, image)
        scale = jnp.clip(found / expected, jnp.where(self.gauged, 0.7, 0.1), 1)
        image, expected = scale * image, scale * expected
        share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
        change = share * change + (1 - share) * image
        updated = (
            scale * old
            - jnp.outer(image, image / expected)
            + jnp.outer(change, change / matmul(step, change))
        )
        sound = trusted & (expected > 0) & jnp.isfinite(updated).all()
        steepness = abs(slopes[0]).max()
        first = jnp.where(steepness > 0, steepness, 1) / 2 * identity
        curvature = jnp.where(age == 0, first, jnp.where(sound, updated, self.curvature))
        weights = jnp.where(age == 0, 0, WEIGHT_KEPT * self.weights)
        gauged = (age > 0) & (self.gauged | (gauges & sound))
        return self._replace(slopes=slopes, curvature=curvature, gauged=gauged, weights=weights)
