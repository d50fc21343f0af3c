"""A quadratic model of scattered points: the posterior mean of a Gaussian process.

It works in coordinates in which the objective is thought to be isotropic. The prior favours such a Hessian,
so few points are enough for a fit. The variances of higher-order terms and of noise are learnt.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, scipy

from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import matmul

# The prior variances of the kernel's terms, relative to 1 for a general quadratic.
LINEAR_VARIANCE, ISOTROPIC_VARIANCE = 200.0, 2.0
# Four are learnt: of a separable quadratic, a smooth remainder, noise that grows with distance, and noise.
INITIAL_VARIANCES = np.array([8, 1e-4, 1e-2, 3e-3])
MIN_VARIANCES = np.array([0.1, 6e-5, 1e-7, 1e-9])
MAX_VARIANCES = np.array([100, 1, 1, 1])
MAX_DISTANCE = 1e3  # in radii: a point beyond it is left out of the fit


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
    def extent(self) -> Array:
        """The ellipsoid's half-width along each axis of the box."""
        return jnp.sqrt((self.axes**2).sum(axis=1))


class Quadratic(NamedTuple):
    """In a frame's coordinates, and in multiples of `unit`."""

    gradient: Array
    hessian: Array
    unit: Array

    def at(self, local: Array) -> Array:
        """The model's value, less that at the centre."""
        return self.unit * (local * (self.gradient + matmul(local, self.hessian) / 2)).sum(axis=-1)


def capacity(dim: int) -> int:
    """The points in a model. A fit costs their cube."""
    return 6 * dim + 4


def empty_archive(space: Space) -> Population:
    size = capacity(space.dim)
    return Population(jnp.zeros((size, space.dim), space.dtype), jnp.full(size, jnp.inf, space.dtype))


def cleared(points: Population, flag: Array) -> Population:
    return points._replace(score=jnp.where(flag, jnp.inf, points.score))


def initial_variances(dtype: Any) -> Array:
    return jnp.asarray(INITIAL_VARIANCES, dtype)


def fit(
    space: Space, frame: Frame, points: Population, baseline: Array, variances: Array
) -> tuple[Quadratic, Array]:
    """The model, whose centre scores about `baseline`, and the variances for the next fit."""
    local = frame.local(space, points.x)
    used = (points.score < jnp.inf) & ((local**2).sum(axis=1) < MAX_DISTANCE**2)
    local = jnp.where(used[:, None], local, 0)
    separable_features = jnp.where(used[:, None], frame.offsets(space, points.x) / frame.extent, 0) ** 2
    squared_norms = (local**2).sum(axis=1)
    targets = jnp.where(used, points.score - baseline, 0)
    unit = _target_scale(targets, squared_norms)

    gram, identity = matmul(local, local.T), jnp.eye(len(local), dtype=local.dtype)
    quadratic_term = gram**2
    learnt_terms = (
        matmul(separable_features, separable_features.T),
        _remainder_kernel(gram, squared_norms),
        identity * squared_norms**3,
        identity,
    )
    linear_term = LINEAR_VARIANCE * (1 + gram) * (used & used[:, None])
    kernel = linear_term + ISOTROPIC_VARIANCE * jnp.outer(squared_norms, squared_norms) + quadratic_term
    kernel += sum(variances[k] * term for k, term in enumerate(learnt_terms))
    precision = _precision(kernel, used)
    weights = matmul(precision, targets / unit)

    # The general, isotropic and separable terms each add to the posterior mean's Hessian.
    box_axes = frame.axes / frame.extent[:, None]
    isotropic = ISOTROPIC_VARIANCE * (weights * squared_norms).sum() * jnp.eye(space.dim)
    half_hessian = matmul(local.T * weights, local) + isotropic
    half_hessian += variances[0] * matmul(box_axes.T * matmul(weights, separable_features), box_axes)
    succeeded = jnp.isfinite(half_hessian).all() & jnp.isfinite(unit)
    model = Quadratic(
        gradient=jnp.where(succeeded, LINEAR_VARIANCE * matmul(weights, local), 0),
        hessian=jnp.where(succeeded, 2 * half_hessian.astype(local.dtype), 0),
        unit=jnp.where(succeeded, unit, 0),
    )

    # A fit that failed was too ill-conditioned, which larger variances mend.
    factors = jnp.where(succeeded, _evidence_factors((quadratic_term, *learnt_terms), weights, precision), 10)
    learnt = jnp.clip(
        variances * factors, MIN_VARIANCES.astype(local.dtype), MAX_VARIANCES.astype(local.dtype)
    )
    return model, jnp.where(used.sum() > 2 * space.dim, learnt, variances)


def _precision(kernel: Array, used: Array) -> Array:
    """The inverse of the kernel matrix, with zeros for the points that are not `used`."""
    identity = jnp.eye(len(kernel), dtype=kernel.dtype)
    jittered = kernel * (1 + 50 * jnp.finfo(kernel.dtype).eps * identity)
    factor = jnp.linalg.cholesky(jittered, symmetrize_input=False)
    inverse_factor = scipy.linalg.solve_triangular(factor, identity, lower=True) * used
    return matmul(inverse_factor.T, inverse_factor)


def _evidence_factors(terms: tuple[Array, ...], weights: Array, precision: Array) -> Array:
    """MacKay's (1992) fixed-point step toward the most likely variances, relative to the first term's."""
    weight_products = jnp.outer(weights, weights)
    explained = jnp.stack([(term * weight_products).sum() for term in terms])
    expected = jnp.stack([(term * precision).sum() for term in terms])
    ratios = abs(explained / expected)
    return jnp.clip(jnp.nan_to_num(ratios[1:] / ratios[0], nan=1), 0.1, 10)


def _target_scale(targets: Array, squared_norms: Array) -> Array:
    """A robust estimate of how much the objective changes over one radius, mostly from near points."""
    nearness = 1 / (1 + squared_norms**2)
    observed = (nearness * jnp.sqrt(abs(targets))).sum()
    ratio = observed / (nearness * jnp.sqrt(squared_norms + jnp.sqrt(squared_norms))).sum()
    return jnp.where(ratio**2 > 0, ratio**2, 1)


def _remainder_kernel(gram: Array, squared_norms: Array) -> Array:
    """The covariance of a quintic spline, less its Taylor terms up to the second at the centre."""
    across, down = squared_norms, squared_norms[:, None]
    squared_distances = jnp.maximum(across + down - 2 * gram, 0)

    def taylor(own: Array, other: Array) -> Array:
        return jnp.sqrt(own) * (own * (own - 5 * gram + 2.5 * other) + 7.5 * gram**2)

    return taylor(across, down) + taylor(down, across) - squared_distances**2 * jnp.sqrt(squared_distances)
