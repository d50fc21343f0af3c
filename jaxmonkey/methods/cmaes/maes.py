"""CMA-ES without an eigendecomposition: matrix adaptation (Beyer and Sendhoff 2017), with negative weights.

The root of the covariance is changed directly, by one product of low rank. It is not symmetric, both paths
are sums of z, and `covariance` holds the variances alone.
"""

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import matmul
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Moments, Rates


def around(mean: Array, step_size: Array | float) -> Gaussian:
    return Gaussian.around(mean, step_size, False)._replace(covariance=jnp.ones_like(mean))


def moments(old: Gaussian, normals: Array, ranks: Array, rates: Rates) -> Moments:
    """The scatter is that of z y^T."""
    positive, negative = gaussian.weights(normals, ranks, rates)
    return Moments(matmul(positive, normals), matmul(normals.T * (positive + negative), old.shaped(normals)))


def updated(old: Gaussian, moments: Moments, rates: Rates, space: Space) -> Gaussian:
    new, h_sigma = gaussian.with_step_size(old, moments.shift, rates)
    path, kept = gaussian.covariance_path(old, moments.shift, h_sigma, rates)
    shift, shaped_path = old.shaped(jnp.stack([moments.shift, path]))
    change = rates.rank_one_rate * jnp.outer(path, shaped_path) + rates.rank_mu_rate * moments.scatter
    # The old covariance's scale moves into sigma, so that neither overflows in a long run.
    scale = jnp.sqrt(jnp.maximum(old.covariance.max(), jnp.finfo(path.dtype).tiny))
    # To first order, the root changes by half as much as the covariance in CMA-ES's update.
    root = ((1 + kept) * old.root + change) * (0.5 / scale)
    return new._replace(
        mean=old.mean + rates.mean_rate * gaussian.sampling_step_size(old, space) * shift,
        step_size=gaussian.clipped_step_size(new.step_size * scale, space),
        covariance=(root**2).sum(axis=0),
        root=root,
        covariance_path=path,
    )
