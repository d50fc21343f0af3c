"""A distribution over the options of each choice, beside CMA-ES's Gaussian (CatCMA, Hamano et al. 2024).

It is a table of probabilities with a row for each choice, padded with zeros to the most options.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import ranks

LEARNING_RATE = 0.25  # for a population of one batch
# However sure the distribution is, this share of the points try another option somewhere. It is the paper's.
EXPLORING_SHARE = 0.27


def uniform(space: Space) -> Array:
    counts = space.option_counts[:, None]
    return jnp.asarray((np.arange(counts.max()) < counts) / counts, space.dtype)


def at(space: Space, x: Array) -> Array:
    """The distribution that has only the choices of `x`, or of each of its rows."""
    options = jnp.round(x[..., space.choice_axes, None])
    return (options == np.arange(space.option_counts.max())).astype(space.dtype)


def with_draws(space: Space, probabilities: Array, points: Array, rng: Stream) -> Array:
    margin = 1 - (1 - EXPLORING_SHARE) ** (1 / len(probabilities))
    thresholds = jnp.cumsum((1 - margin) * probabilities + margin * uniform(space), axis=1)
    options = (rng.uniform((len(points), len(probabilities), 1)) > thresholds).sum(axis=2)
    return points.at[:, space.choice_axes].set(options.astype(points.dtype))


def updated(space: Space, probabilities: Array, points: Array, scores: Array, batches: Array) -> Array:
    """A natural gradient step, with CMA-ES's weights on the better half."""
    places = ranks(scores, jnp.arange(len(scores)))
    weights = jnp.maximum(np.log((len(scores) + 1) / 2) - jnp.log(places + 1.0), 0).astype(space.dtype)
    chosen = (weights[:, None, None] * at(space, points)).sum(axis=0) / weights.sum()
    return probabilities + LEARNING_RATE / batches * (chosen - probabilities)


def with_likeliest(space: Space, probabilities: Array, x: Array) -> Array:
    return x.at[space.choice_axes].set(jnp.argmax(probabilities, axis=1).astype(x.dtype))
