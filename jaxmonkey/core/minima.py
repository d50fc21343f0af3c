"""The best distinct local minima of a run."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import ordering

# The least distance at which two minima are told apart, as a share of the width.
RESOLUTION = 1e-4
# A flat minimum is located less well. So two whose values agree to rounding must be this many times as far.
FLAT = 10
ROUNDING = 10  # in units of the last place


def are_near(space: Space, x: Array, other: Array, multiple: Any = 1) -> Array:
    """A smooth minimum is located no better than the square root of the precision."""
    reach = max(RESOLUTION, float(jnp.finfo(space.dtype).eps) ** 0.5) * space.width
    reach = jnp.where(space.discrete, 0, reach)
    return (abs(space.as_seen(x) - space.as_seen(other)) <= multiple * reach).all(axis=-1)


def are_same(space: Space, one: Population, other: Population) -> Array:
    """Whether two descents have ended in the same minimum. Leading axes broadcast."""
    is_level = abs(one.score - other.score) <= ROUNDING * jnp.finfo(space.dtype).eps * abs(one.score)
    return are_near(space, one.x, other.x, jnp.where(is_level, FLAT, 1)[..., None])


def none(space: Space, count: int) -> Population:
    unused = jnp.full((count, space.dim), jnp.inf, space.dtype)
    return Population(unused, unused[:, 0])


def merged(space: Space, listed: Population, found: Population) -> Population:
    """As many as are `listed`, best first. Unused places are infinite."""
    every = found._replace(x=space.round(found.x)).join(listed)
    # Of two that are the same, the worse is dropped. Those that are listed differ from each other already.
    new = Population(every.x[: found.size, None], found.score[:, None])
    is_earlier = jnp.arange(found.size)[:, None] < jnp.arange(every.size)
    wins = (new.score < every.score) | ((new.score == every.score) & is_earlier)
    same = are_same(space, new, every) & ~jnp.eye(found.size, every.size, dtype=bool)
    repeats = (same & wins).any(axis=0) | jnp.pad((same & ~wins).any(axis=1), (0, listed.size))
    every = every._replace(score=jnp.where(repeats, jnp.inf, every.score))
    best = every.take(ordering(every.score, listed.size))
    return best._replace(x=jnp.where(best.score[:, None] < jnp.inf, best.x, jnp.inf))


def with_best(space: Space, listed: Population, x: Array, score: Array) -> Population:
    """With the run's best point, whose descent may not have ended. All may have leading axes of runs."""
    if score.ndim:
        return jax.vmap(with_best, (None, 0, 0, 0))(space, listed, x, score)
    return merged(space, listed, Population(x[None], score[None]))
