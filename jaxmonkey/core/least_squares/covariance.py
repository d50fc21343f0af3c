"""The covariance of a fit, from the linearisation of its residuals at the answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.space import Space

MOST_DIM = 1024  # above this, there is no covariance: it is a dense matrix
NEAR_BOUND = 1e-4  # share of the width


class Linearisation(NamedTuple):
    residuals: Array
    root: Array  # any square matrix R with R'R = J'J
    gradient: Array  # J'r
    resolution: Array  # a singular value of R with unit columns is no more than rounding below this

    @classmethod
    def of_jacobian(cls, residuals: Array, rows: Array, is_exact: Array | bool) -> "Linearisation":
        """`rows` has one for each variable. A QR decomposition avoids squaring their condition number."""
        dim, eps = len(rows), jnp.finfo(rows.dtype).eps
        rows = jnp.where(jnp.isfinite(rows).all(axis=1, keepdims=True), rows, 0)
        root = jnp.linalg.qr(jnp.pad(rows.T, ((0, max(dim - len(residuals), 0)), (0, 0))), mode="r")
        resolution = jnp.where(is_exact, eps**0.75, eps**0.45).astype(rows.dtype)
        return cls(residuals, root, (rows * residuals).sum(axis=1), resolution)

    @classmethod
    def of_normal_equations(cls, residuals: Array, gradient: Array, matrix: Array) -> "Linearisation":
        norms = jnp.sqrt(jnp.diag(matrix))
        divisors = jnp.where(norms > 0, norms, 1)
        values, vectors = jnp.linalg.eigh(matrix / divisors / divisors[:, None])
        root = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * norms
        return cls(residuals, root, gradient, 10 * jnp.sqrt(jnp.finfo(matrix.dtype).eps))


def difference_points(space: Space, x: Array) -> Array:
    """For central differences: `x`, a neighbour ahead along each axis, and one behind."""
    eps = jnp.finfo(x.dtype).eps
    size = jnp.clip(abs(x), NEAR_BOUND * space.width, space.width)
    step = jnp.maximum(eps ** (1 / 3) * size, 100 * eps * abs(x))
    steps = jnp.diag(step if space.integers is None else jnp.where(space.integers, 0, step))
    return jnp.concatenate([x[None], space.clip(x + steps), space.clip(x - steps)])


def difference_quotients(points: Array, values: Array) -> Array:
    """A row for each variable, from the `values` at `difference_points`. The centre replaces a failed one."""
    dim = points.shape[1]
    usable = jnp.isfinite(values).all(axis=1, keepdims=True)
    points, values = jnp.where(usable, points, points[0]), jnp.where(usable, values, values[0])
    spans = jnp.diag(points[1 : dim + 1] - points[dim + 1 :])
    return (values[1 : dim + 1] - values[dim + 1 :]) / jnp.where(spans > 0, spans, 1)[:, None]


def covariance(space: Space, x: Array, model: Linearisation, normals: Array, absolute_sigma: Array) -> Array:
    """In the search's coordinates. `normals` has the gradient of each active constraint, or else zeros.

    It is infinite for a variable that the data do not determine, and NaN for one that cannot move.
    """
    is_held = _is_held(space, x, model)
    norms = jnp.linalg.norm(model.root, axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    # The fit cannot move along the normals of its active constraints, nor along the axes that are held.
    pinned = _projection_onto(jnp.concatenate([normals / norms, jnp.diag(is_held).astype(x.dtype)]))
    free = jnp.eye(len(x), dtype=x.dtype) - pinned
    stacked = jnp.concatenate([_product(model.root / norms, free), pinned])
    _, singular_values, directions = jnp.linalg.svd(stacked, full_matrices=False)
    is_known = singular_values > model.resolution * singular_values[0]
    factor = _product(free, directions.T * jnp.where(is_known, 1 / singular_values, 0)) / norms[:, None]
    matrix = _product(factor, factor.T)

    is_undetermined = jnp.where(is_known[:, None], 0, directions**2).sum(axis=0) > model.resolution
    degrees_of_freedom = len(model.residuals) - (is_known.sum() - jnp.round(jnp.trace(pinned)))
    matrix *= jnp.where(absolute_sigma, 1, (model.residuals**2).sum() / degrees_of_freedom)
    is_undetermined |= jnp.logical_not(absolute_sigma) & (degrees_of_freedom <= 0)
    is_held |= (jnp.diag(free) < model.resolution) | ~jnp.isfinite(model.residuals).all()
    matrix = jnp.where(is_undetermined | is_undetermined[:, None], jnp.inf, matrix)
    return jnp.where(is_held | is_held[:, None], jnp.nan, matrix)


def _is_held(space: Space, x: Array, model: Linearisation) -> Array:
    """Whether each variable is fixed, integer or on a bound.

    A search may end just short of a bound, and a tiny variable may be near one and free. So a variable near a
    bound counts as on it if a Newton step along its own axis would cross it.
    """
    newton = x - model.gradient / (model.root**2).sum(axis=0)
    near = NEAR_BOUND * space.width
    on_floor = (x <= space.floor) | ((x - space.floor < near) & (newton < space.floor))
    on_ceiling = (x >= space.ceiling) | ((space.ceiling - x < near) & (newton > space.ceiling))
    return on_floor | on_ceiling | (False if space.integers is None else space.integers)


def _projection_onto(rows: Array) -> Array:
    norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
    _, singular_values, directions = jnp.linalg.svd(
        rows / jnp.where(norms > 0, norms, 1), full_matrices=False
    )
    basis = directions * (singular_values > jnp.sqrt(jnp.finfo(rows.dtype).eps))[:, None]
    return _product(basis.T, basis)


def _product(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")
