"""A reconstruction of Pan and Kang's adaptive evolutionary algorithm, from its summary in the MAGA paper."""

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import probability
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.genetic.bga import BGA
from jaxmonkey.methods.genetic.operators import inverted_order


class AEA(BGA):
    """A reconstruction, not the authors' algorithm: BGA on [0, 1] coding, with inversion of the parents.

    The MAGA paper does not define the original's recombination and mutation, so these are BGA's.

    Args:
        population_size, truncation, mutation_range: As in BGA.
        inversion_rate: The chance that a parent has a random segment reversed.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.AEA(inversion_rate=0.2)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Zhong, Liu, Xue and Jiao, "A Multiagent Genetic Algorithm for Global Numerical Optimization", 2004,
            which summarises Pan and Kang's algorithm.
    """

    inversion_rate: float = probability(0.1)

    def parent(self, search: Evaluator, agents: Population, index: Array, rng: Stream) -> Array:
        """Only inversion needs the coding: BGA's operators act alike at any scale."""
        choosing, cutting = rng.split(2)
        dim, inverts = search.space.dim, choosing.chance(self.inversion_rate)
        order = jnp.where(inverts, inverted_order(dim, cutting), jnp.arange(dim, dtype=jnp.int32))
        taken = row(agents.x, (index, order))
        return jnp.where(inverts, search.space.reordered(taken, order), taken)
