"""The covariance of a fit, from the linearisation of its residuals at the answer."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.least_squares.steps import NEAR_BOUND, norms
from jaxmonkey.core.space import Space
from jaxmonkey.objective.losses import Loss

MOST_DIM = 1024  # above this, there is no covariance: it is a dense matrix
# The Jacobian's relative error, magnified by the variables' correlations, may reach this without a warning.
TOLERATED_ERROR = 0.2


class Doubt(enum.IntEnum):
    """Why the errors of a fit cannot be trusted."""

    NONE = 0
    ROUGH_JACOBIAN = 1
    NO_MINIMUM = 2
    TOO_FEW_POINTS = 3


class Errors(NamedTuple):
    """The covariance is infinite for a variable that the data do not determine, and NaN for a held one."""

    covariance: Array  # in the search's coordinates
    dof: Array
    doubt: Array


class Linearisation(NamedTuple):
    """In terms of the Jacobian with unit columns, which keeps its digits whatever the variables' units."""

    scales: Array  # the norm of each column, or 1 for one of zeros
    root: Array  # any square matrix R with R'R = J'J
    gradient: Array  # half that of the loss
    error: Array  # the relative error of each column
    resolution: Array  # a singular value of R below this share of the largest is no more than that error

    @classmethod
    def of_jacobian(cls, rows: Array, influence: Array, error: Array) -> "Linearisation":
        """`rows` has one for each variable. A QR decomposition avoids squaring their condition number."""
        dim, eps = len(rows), jnp.finfo(rows.dtype).eps
        rows = jnp.where(jnp.isfinite(rows).all(axis=1, keepdims=True), rows, 0)
        scales = jnp.where(norms(rows) > 0, norms(rows), 1)
        rows /= scales[:, None]
        root = jnp.linalg.qr(jnp.pad(rows.T, ((0, max(dim - len(influence), 0)), (0, 0))), mode="r")
        # The error is only a bound. Beyond the usual one of differences, the answer gets a warning instead.
        resolution = jnp.clip(3 * error.max(), eps**0.75, eps**0.45).astype(rows.dtype)
        return cls(scales, root, (rows * influence).sum(axis=1), error, resolution)

    @classmethod
    def of_normal_equations(cls, gradient: Array, matrix: Array) -> "Linearisation":
        scales = jnp.sqrt(jnp.where(jnp.diag(matrix) > 0, jnp.diag(matrix), 1))
        values, vectors = jnp.linalg.eigh(matrix / scales / scales[:, None])
        root = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T
        resolution = 10 * jnp.sqrt(jnp.finfo(matrix.dtype).eps)
        return cls(scales, root, gradient / scales, jnp.zeros_like(scales), resolution)


class Observations(NamedTuple):
    """The data at the answer of a fit, and how they are weighed."""

    loss: Loss
    vector: Any  # that the user's function returns
    missing: Array  # the number of residuals that stand for gaps
    absolute_sigma: Any


def errors(space: Space, x: Array, model: Linearisation, normals: Array, observed: Observations) -> Errors:
    """`normals` has the gradient of each active constraint, or else zeros."""
    is_held = _is_held(space, x, model)
    # The fit cannot move along the normals of its active constraints, nor along the axes that are held.
    pinned = _projection_onto(jnp.concatenate([normals / model.scales, jnp.diag(is_held).astype(x.dtype)]))
    free = jnp.eye(len(x), dtype=x.dtype) - pinned
    stacked = jnp.concatenate([_product(model.root, free), pinned])
    _, singular_values, directions = jnp.linalg.svd(stacked, full_matrices=False)
    is_known = singular_values > model.resolution * singular_values[0]
    factor = _product(free, directions.T * jnp.where(is_known, 1 / singular_values, 0))
    inverse = _product(factor, factor.T)

    influence = observed.loss.influence(observed.vector)
    points = (len(influence) - observed.missing).astype(x.dtype)
    dof = points - (is_known.sum() - jnp.round(jnp.trace(pinned))).astype(x.dtype)
    variance = observed.loss.variance(observed.vector, points, dof, observed.absolute_sigma)
    deviations = jnp.sqrt(variance) / model.scales
    matrix = deviations[:, None] * inverse * deviations

    is_undetermined = jnp.where(is_known[:, None], 0, directions**2).sum(axis=0) > model.resolution
    is_undetermined |= ~jnp.isfinite(variance)
    is_held |= (jnp.diag(free) < model.resolution) | ~jnp.isfinite(influence).all()
    matrix = jnp.where(is_undetermined | is_undetermined[:, None], jnp.inf, matrix)
    matrix = jnp.where(is_held | is_held[:, None], jnp.nan, matrix)

    has_error = ~is_held & ~is_undetermined
    inflation = jnp.where(has_error, jnp.sqrt(jnp.diag(inverse)), 1)
    is_rough = ~is_held & (model.error * inflation > TOLERATED_ERROR)
    newton_step = abs((inverse * model.gradient).sum(axis=1)) / model.scales
    # An exact fit has errors of about 0, which any rounding exceeds.
    rounding = jnp.sqrt(jnp.finfo(x.dtype).eps) * jnp.clip(abs(x), NEAR_BOUND * space.width, space.width)
    is_short = has_error & (newton_step > jnp.maximum(jnp.sqrt(jnp.diag(matrix)), rounding))
    doubt = jnp.select([is_rough.any(), is_short.any()], [Doubt.ROUGH_JACOBIAN.value, Doubt.NO_MINIMUM.value])
    return Errors(matrix, dof.astype(jnp.int32), doubt.astype(jnp.int32))


def _is_held(space: Space, x: Array, model: Linearisation) -> Array:
    """Whether each variable is fixed, integer or on a bound.

    A search may end just short of a bound, and a tiny variable may be near one and free. So a variable near a
    bound counts as on it if a Newton step along its own axis would cross it.
    """
    newton = x - model.gradient / model.scales
    near = NEAR_BOUND * space.width
    on_floor = (x <= space.floor) | ((x - space.floor < near) & (newton < space.floor))
    on_ceiling = (x >= space.ceiling) | ((space.ceiling - x < near) & (newton > space.ceiling))
    return on_floor | on_ceiling | (False if space.integers is None else space.integers)


def _projection_onto(rows: Array) -> Array:
    lengths = norms(rows)[:, None]
    unit_rows = rows / jnp.where(lengths > 0, lengths, 1)
    _, singular_values, directions = jnp.linalg.svd(unit_rows, full_matrices=False)
    basis = directions * (singular_values > jnp.sqrt(jnp.finfo(rows.dtype).eps))[:, None]
    return _product(basis.T, basis)


def _product(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")
