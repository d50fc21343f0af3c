"""What sequential quadratic programming knows about a point. Lengths are in widths of the box."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.methods.cmaes.gaussian import product

LEAST_WEIGHT = 0.1  # of a constraint, as a multiple of the objective's steepness over its own
WEIGHT_KEPT = 0.3  # from one point to the next


class Model(NamedTuple):
    """Each vector over the functions has the objective first, and then each constraint."""

    x: Array
    numbers: Array
    slopes: Array
    curvature: Array  # of the Lagrangian
    multipliers: Array  # of the constraints
    weights: Array  # of the constraints, in the merit

    @classmethod
    def blank(cls, x: Array, functions: int) -> "Model":
        zeros = jnp.zeros((functions, len(x)), x.dtype)
        return cls(x, zeros[:, 0], zeros, jnp.zeros((len(x), len(x)), x.dtype), zeros[1:, 0], zeros[1:, 0])

    def penalty(self, limits: Array, equal: np.ndarray) -> Array:
        return (self.weights * jnp.where(equal, abs(limits), jnp.maximum(limits, 0))).sum(axis=-1)

    def with_multipliers(self, multipliers: Array) -> "Model":
        """With weights above them, so that the merit is least where the constraints are met."""
        steepness = abs(self.slopes).max(axis=1)
        steepness = jnp.where(steepness > 0, steepness, 1)
        least = jnp.maximum(LEAST_WEIGHT * steepness[0] / steepness[1:], 1.5 * abs(multipliers))
        return self._replace(multipliers=multipliers, weights=jnp.maximum(least, self.weights))

    def with_slopes(self, slopes: Array, step: Array, age: Array, trusted: Array) -> "Model":
        """After a `step`, the `age`th: Powell's damped BFGS, which also shrinks a curvature that is too high."""
        change = slopes - self.slopes
        change = change[0] + product(self.multipliers, change[1:])
        image = product(self.curvature, step)
        expected, found = product(step, image), product(step, change)
        scale = jnp.where(age == 1, jnp.maximum(found / expected, 0.01), jnp.clip(found / expected, 0.7, 1))
        image, expected = scale * image, scale * expected
        share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
        change = share * change + (1 - share) * image
        updated = (
            scale * self.curvature
            - jnp.outer(image, image / expected)
            + jnp.outer(change, change / product(step, change))
        )
        sound = trusted & (expected > 0) & jnp.isfinite(updated).all()
        steepness = abs(slopes[0]).max()
        first = jnp.where(steepness > 0, steepness, 1) / 2 * jnp.eye(len(step), dtype=step.dtype)
        curvature = jnp.where(age == 0, first, jnp.where(sound, updated, self.curvature))
        weights = jnp.where(age == 0, 0, WEIGHT_KEPT * self.weights)
        return self._replace(slopes=slopes, curvature=curvature, weights=weights)
