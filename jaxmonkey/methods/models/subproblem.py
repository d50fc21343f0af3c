"""Where a trust region evaluates next, and how it takes the shape of its model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, scipy

from jaxmonkey.core.xla.kernels import matmul
from jaxmonkey.methods.models.quadratic import Quadratic

PASSES = 6  # of the search for the bounds that hold, and for the damping
FLATTEST = 0.05  # curvature that a step counts on, as a share of the mean
# A region's shape follows the logarithm of the curvature, at this rate and within these limits.
RATE, MOST_FLATTENING, MOST_STEEPENING = 0.78, 0.35, 1.9
SLOPE_AS_CURVATURE = 0.06  # so that the shape stays as it is on a plane


class Principal(NamedTuple):
    """A model along the eigenvectors of its Hessian, which are the columns of `directions`."""

    directions: Array
    slope: Array
    curvature: Array

    @classmethod
    def of(cls, model: Quadratic) -> "Principal":
        curvature, directions = jnp.linalg.eigh(model.hessian)
        return cls(directions, matmul(model.slope, directions), curvature)


def lowest(model: Principal, axes: Array, low: Array, high: Array) -> Array:
    """The offset from `low` to `high`, within the ellipsoid of `axes`, at which the model is about lowest."""
    limits, axes = jnp.finfo(axes.dtype), matmul(axes, model.directions)
    steepness, mean = jnp.linalg.norm(model.slope), abs(model.curvature).mean()
    curvature = jnp.maximum(
        abs(model.curvature), FLATTEST * mean + limits.eps**0.5 * (steepness + limits.eps)
    )

    def refine(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        side, damping = carry[:2]
        held, bound, give = side != 0, jnp.where(side > 0, high, low), 1 / (curvature + damping)
        step, rows = -model.slope * give, jnp.where(held[:, None], axes, 0)
        coupling = matmul(rows * give, rows.T)
        coupling += jnp.diag(jnp.where(held, 10 * limits.eps * jnp.diag(coupling), 1))
        missing = jnp.where(held, bound - matmul(axes, step), 0)
        force = scipy.linalg.cho_solve((jnp.linalg.cholesky(coupling), True), missing)
        step += matmul(force, rows) * give
        offset, length = jnp.where(held, bound, matmul(axes, step)), jnp.linalg.norm(step)
        crossed = (offset > high).astype(side.dtype) - (offset < low)
        side = jnp.where(held, jnp.where((force * side > 0) & (low < high), 0, side), crossed)
        damping += (length - 1) * length**2 / ((step**2 * give).sum() + limits.tiny)  # Moré and Sorensen
        return side, jnp.maximum(damping, 0), offset, length

    start = (low == high).astype(jnp.int32), jnp.maximum(steepness - mean, 0), low, steepness
    offset, length = lax.fori_loop(0, PASSES, refine, start)[2:]
    return jnp.nan_to_num(offset / jnp.maximum(length, 1))


def unexplored(local: Array, barred: Array) -> Array:
    """Orthogonal directions as rows, those with the fewest near points first and the `barred` ones last."""
    squares = (local**2).sum(axis=1)
    scatter = matmul(local.T / (0.02 + squares * (1 + 0.1 * squares)), local)
    ties = jnp.diag(1e-5 * jnp.arange(local.shape[1], dtype=local.dtype))  # without points, the axes
    return jnp.linalg.eigh(scatter + ties + 1e3 * matmul(barred.T, barred))[1].T


def rounder(model: Principal) -> tuple[Array, Array]:
    """A change of coordinates that keeps volumes and makes the model rounder; and its inverse."""
    floor = SLOPE_AS_CURVATURE * jnp.linalg.norm(model.slope) + jnp.finfo(model.slope.dtype).tiny
    logs = jnp.log(jnp.maximum(model.curvature, -model.curvature / 2) + floor)
    logs -= jnp.log(abs(model.curvature) + floor).mean()
    logs = RATE / 2 * jnp.clip(logs, -MOST_FLATTENING, MOST_STEEPENING)
    factors, directions = jnp.exp(logs - logs.mean()), model.directions
    return matmul(directions / factors, directions.T), matmul(directions * factors, directions.T)
