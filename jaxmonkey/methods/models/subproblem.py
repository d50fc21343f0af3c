"""The trust-region subproblem with bounds, and the geometry of the region and of its sample points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, scipy

from jaxmonkey.core.xla.kernels import matmul
from jaxmonkey.methods.models.quadratic import Quadratic

ITERATIONS = 6  # of the joint search for the active bounds and the trust region's multiplier
MIN_CURVATURE = 0.05  # that a step counts on, as a share of the mean curvature
# A region's shape follows the logarithm of the curvature, at this rate and within these limits.
SHAPE_RATE = 0.78
MIN_LOG_CURVATURE, MAX_LOG_CURVATURE = -0.35, 1.9
GRADIENT_AS_CURVATURE = 0.06  # added to all curvatures, so that a linear function leaves the shape as it is


class DiagonalModel(NamedTuple):
    """A quadratic model in the basis of its Hessian's eigenvectors."""

    eigenvectors: Array  # as columns
    gradient: Array
    eigenvalues: Array

    @classmethod
    def of(cls, model: Quadratic) -> "DiagonalModel":
        eigenvalues, eigenvectors = jnp.linalg.eigh(model.hessian)
        return cls(
            eigenvectors=eigenvectors, gradient=matmul(model.gradient, eigenvectors), eigenvalues=eigenvalues
        )


class Iterate(NamedTuple):
    active_side: Array  # for each variable: -1 on its lower bound, 1 on its upper, and 0 if free
    damping: Array  # the multiplier of the trust region
    offset: Array  # the step in the box's coordinates
    length: Array  # of the step, in radii


def solve(model: DiagonalModel, axes: Array, lower: Array, upper: Array) -> Array:
    """An approximate minimiser of the model, between `lower` and `upper` and in the ellipsoid of `axes`."""
    eps, tiny = jnp.finfo(axes.dtype).eps, jnp.finfo(axes.dtype).tiny
    axes = matmul(axes, model.eigenvectors)
    gradient_norm = jnp.linalg.norm(model.gradient)
    mean_curvature = abs(model.eigenvalues).mean()
    # The model is made convex, so the subproblem has no hard case.
    min_curvature = MIN_CURVATURE * mean_curvature + eps**0.5 * (gradient_norm + eps)
    curvature = jnp.maximum(abs(model.eigenvalues), min_curvature)

    def iterate(_: int, state: Iterate) -> Iterate:
        side = state.active_side
        active, bound = side != 0, jnp.where(side > 0, upper, lower)
        inverse_hessian = 1 / (curvature + state.damping)
        step = -model.gradient * inverse_hessian

        # The Schur complement gives the multipliers that hold the step on the active bounds.
        normals = jnp.where(active[:, None], axes, 0)
        schur = matmul(normals * inverse_hessian, normals.T)
        schur += jnp.diag(jnp.where(active, 10 * eps * jnp.diag(schur), 1))
        residuals = jnp.where(active, bound - matmul(axes, step), 0)
        multipliers = scipy.linalg.cho_solve((jnp.linalg.cholesky(schur), True), residuals)
        step += matmul(multipliers, normals) * inverse_hessian
        offset = jnp.where(active, bound, matmul(axes, step))
        length = jnp.linalg.norm(step)

        # A bound that is crossed becomes active, and one whose multiplier has the wrong sign is released.
        crossed = (offset > upper).astype(side.dtype) - (offset < lower)
        released = (multipliers * side > 0) & (lower < upper)
        # Moré and Sorensen's Newton step on the secular equation.
        damping = state.damping + (length - 1) * length**2 / ((step**2 * inverse_hessian).sum() + tiny)
        return Iterate(
            active_side=jnp.where(active, jnp.where(released, 0, side), crossed),
            damping=jnp.maximum(damping, 0),
            offset=offset,
            length=length,
        )

    start = Iterate(
        active_side=(lower == upper).astype(jnp.int32),
        damping=jnp.maximum(gradient_norm - mean_curvature, 0),
        offset=lower,
        length=gradient_norm,
    )
    end = lax.fori_loop(0, ITERATIONS, iterate, start)
    return jnp.nan_to_num(end.offset / jnp.maximum(end.length, 1))


def geometry_directions(local: Array, excluded: Array) -> Array:
    """Orthogonal directions as rows: first those that the points span least, and last the `excluded`."""
    squared_norms = (local**2).sum(axis=1)
    scatter = matmul(local.T / (0.02 + squared_norms * (1 + 0.1 * squared_norms)), local)
    tie_break = jnp.diag(1e-5 * jnp.arange(local.shape[1], dtype=local.dtype))  # without points, the axes
    return jnp.linalg.eigh(scatter + tie_break + 1e3 * matmul(excluded.T, excluded))[1].T


def preconditioner(model: DiagonalModel) -> tuple[Array, Array]:
    """A change of coordinates that keeps volumes and makes the Hessian more isotropic; and its inverse."""
    eigenvalues, basis = model.eigenvalues, model.eigenvectors
    floor = GRADIENT_AS_CURVATURE * jnp.linalg.norm(model.gradient) + jnp.finfo(model.gradient.dtype).tiny
    logs = jnp.log(jnp.maximum(eigenvalues, -eigenvalues / 2) + floor)
    logs -= jnp.log(abs(eigenvalues) + floor).mean()
    logs = SHAPE_RATE / 2 * jnp.clip(logs, MIN_LOG_CURVATURE, MAX_LOG_CURVATURE)
    factors = jnp.exp(logs - logs.mean())
    return matmul(basis / factors, basis.T), matmul(basis * factors, basis.T)
