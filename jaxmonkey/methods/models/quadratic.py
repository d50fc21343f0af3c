"""A quadratic model of scattered points: the posterior mean of a Gaussian process.

Its coordinates are those in which the objective is thought to be round, so the prior favours a round Hessian,
and a few points are enough for a fit. The data decide how much to put down to higher terms and to noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, scipy

from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import matmul

# Prior variances, beside 1 for a quadratic of any shape.
LINEAR, ROUND = 200.0, 2.0
# Those that are learnt: a quadratic along the axes, a smooth remainder, errors far out, and errors anywhere.
FIRST = np.array([8, 1e-4, 1e-2, 3e-3])
LEAST, MOST = np.array([0.1, 6e-5, 1e-7, 1e-9]), np.array([100, 1, 1, 1])
FARTHEST = 1e3  # radii, beyond which a point is left out


class Frame(NamedTuple):
    """Coordinates in which an ellipsoid is the unit ball."""

    centre: Array
    axes: Array  # its columns span the ellipsoid, in shares of the box's width
    inverse: Array

    def local(self, space: Space, x: Array) -> Array:
        return matmul(self.offsets(space, x), self.inverse.T)

    def offsets(self, space: Space, x: Array) -> Array:
        return (x - self.centre) / space.nonzero_width

    @property
    def reach(self) -> Array:
        """Of the ellipsoid along each axis of the box."""
        return jnp.sqrt((self.axes**2).sum(axis=1))


class Quadratic(NamedTuple):
    """In a frame's coordinates, and in multiples of `unit`."""

    slope: Array
    hessian: Array
    unit: Array

    def at(self, local: Array) -> Array:
        """The rise from the centre."""
        return self.unit * (local * (self.slope + matmul(local, self.hessian) / 2)).sum(axis=-1)


def capacity(dim: int) -> int:
    """The points in a model. A fit costs their cube."""
    return 6 * dim + 4


def nothing(space: Space) -> Population:
    size = capacity(space.dim)
    return Population(jnp.zeros((size, space.dim), space.dtype), jnp.full(size, jnp.inf, space.dtype))


def forgotten(points: Population, flag: Array) -> Population:
    return points._replace(score=jnp.where(flag, jnp.inf, points.score))


def first_variances(dtype: Any) -> Array:
    return jnp.asarray(FIRST, dtype)


def fit(
    space: Space, frame: Frame, points: Population, level: Array, variances: Array
) -> tuple[Quadratic, Array]:
    """The model, whose centre scores about `level`, and the variances for the next fit."""
    local = frame.local(space, points.x)
    used = (points.score < jnp.inf) & ((local**2).sum(axis=1) < FARTHEST**2)
    local = jnp.where(used[:, None], local, 0)
    along = jnp.where(used[:, None], frame.offsets(space, points.x) / frame.reach, 0) ** 2
    squares, rises = (local**2).sum(axis=1), jnp.where(used, points.score - level, 0)
    unit = _typical(rises, squares)

    inner, identity = matmul(local, local.T), jnp.eye(len(local), dtype=local.dtype)
    terms = inner**2, matmul(along, along.T), _remainder(inner, squares), identity * squares**3, identity
    kernel = LINEAR * (1 + inner) * (used & used[:, None]) + ROUND * jnp.outer(squares, squares) + terms[0]
    kernel += sum(variances[k] * term for k, term in enumerate(terms[1:]))
    kernel *= 1 + 50 * jnp.finfo(local.dtype).eps * identity
    half = (
        scipy.linalg.solve_triangular(
            jnp.linalg.cholesky(kernel, symmetrize_input=False), identity, lower=True
        )
        * used
    )
    precision = matmul(half.T, half)
    weights = matmul(precision, rises / unit)

    scaled = frame.axes / frame.reach[:, None]
    hessian = matmul(local.T * weights, local) + ROUND * (weights * squares).sum() * jnp.eye(space.dim)
    hessian += variances[0] * matmul(scaled.T * matmul(weights, along), scaled)
    model = Quadratic(LINEAR * matmul(weights, local), 2 * hessian.astype(local.dtype), unit)
    sound = jnp.isfinite(hessian).all() & jnp.isfinite(unit)

    # MacKay's (1992) step toward the most likely variances: what each term explains, over what it should.
    explained, expected = (
        jnp.stack([(term * pairs).sum() for term in terms])
        for pairs in (jnp.outer(weights, weights), precision)
    )
    ratios = abs(explained / expected)
    change = jnp.where(sound, jnp.clip(jnp.nan_to_num(ratios[1:] / ratios[0], nan=1), 0.1, 10), 10)
    learnt = jnp.clip(variances * change, LEAST.astype(local.dtype), MOST.astype(local.dtype))
    model = Quadratic(*(jnp.where(sound, field, 0) for field in model))
    return model, jnp.where(used.sum() > 2 * space.dim, learnt, variances)


def _typical(rises: Array, squares: Array) -> Array:
    """About the rise at one radius."""
    nearness = 1 / (1 + squares**2)
    ratio = (nearness * jnp.sqrt(abs(rises))).sum() / (nearness * jnp.sqrt(squares + jnp.sqrt(squares))).sum()
    return jnp.where(ratio**2 > 0, ratio**2, 1)


def _remainder(inner: Array, squares: Array) -> Array:
    """The covariance of a quintic spline, less its Taylor terms up to the second at the centre."""
    gaps = jnp.maximum(squares + squares[:, None] - 2 * inner, 0)

    def taylor(own: Array, other: Array) -> Array:
        return jnp.sqrt(own) * (own * (own - 5 * inner + 2.5 * other) + 7.5 * inner**2)

    return taylor(squares, squares[:, None]) + taylor(squares[:, None], squares) - gaps**2 * jnp.sqrt(gaps)
