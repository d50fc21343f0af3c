"""The best distinct local minima of a run."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import ordering

# Two minima are one if no coordinate differs by more than this share of its width, or by what the square
# root of the precision allows: a smooth minimum is located no better than that.
NEAREST, PRECISIONS = 1e-3, 20


def none(space: Space, count: int) -> Population:
    unused = jnp.full((count, space.dim), jnp.inf, space.dtype)
    return Population(unused, unused[:, 0])


def merged(space: Space, listed: Population, found: Population) -> Population:
    """As many as are `listed`, best first. Unused places are infinite."""
    every = found._replace(x=space.round(found.x)).join(listed)
    every = every.take(ordering(every.score, every.size))
    # A point that has a better one nearby is dropped.
    repeats = (_are_near(space, every.x) & jnp.tri(every.size, k=-1, dtype=bool)).any(axis=1)
    every = every._replace(score=jnp.where(repeats, jnp.inf, every.score))
    best = every.take(ordering(every.score, listed.size))
    return best._replace(x=jnp.where(best.score[:, None] < jnp.inf, best.x, jnp.inf))


def with_best(space: Space, listed: Population, x: Array, score: Array) -> Population:
    """With the run's best point, whose descent may not have ended. All may have leading axes of runs."""
    if score.ndim:
        return jax.vmap(with_best, (None, 0, 0, 0))(space, listed, x, score)
    return merged(space, listed, Population(x[None], score[None]))


def _are_near(space: Space, x: Array) -> Array:
    reach = max(NEAREST, PRECISIONS * float(jnp.finfo(space.dtype).eps) ** 0.5) * space.width
    if space.integers is not None:
        reach = jnp.where(space.integers, 0, reach)
    return (abs(x[:, None] - x) <= reach).all(axis=2)
