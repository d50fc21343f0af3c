"""The breeder genetic algorithm: Mühlenbein and Schlierkamp-Voosen (1993)."""

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, probability, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row

# At the rate 1/n, about one child in a million would have more mutations than this.
MOST_MUTATIONS = 8


class BGA(Method):
    """The best few agents breed the whole next generation, and the very best one stays.

    Args:
        population_size: N, the size of the population.
        truncation: T, the share of the agents that breed; at least two do.
        mutation_range: The largest term of a mutation, as a share of the width; at least 1 for an integer.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.BGA(truncation=0.3)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Mühlenbein and Schlierkamp-Voosen, "Predictive Models for the Breeder Genetic Algorithm", 1993.
    """

    population_size: int = size(20, minimum=2)
    truncation: float = probability(0.2)
    mutation_range: float = probability(0.1)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Population]:
        return search.populate(rng, self.population_size)

    def step(self, search: Evaluator, agents: Population, rng: Stream) -> tuple[Evaluator, Population]:
        mating, breeding = rng.split(2)
        ranking = jnp.argsort(agents.score).astype(jnp.int32)
        mothers, fathers = self.mates(ranking, mating)

        def child(i: Array, x: Array) -> Array:
            first, second, recombining, mutating = breeding.fold(i).split(4)
            mother = self.parent(search, agents, row(mothers, i), first)
            father = self.parent(search, agents, row(fathers, i), second)
            mixed = jnp.where(recombining.signs(len(x)) > 0, mother, father)
            return self.mutated(search.space, mixed, mutating)

        return search.move(agents, child, where=jnp.arange(agents.size) != ranking[0])

    def mates(self, ranking: Array, rng: Stream) -> tuple[Array, Array]:
        """Truncation selection: for each child, two different agents from the top of the ranking."""
        first, second = rng.split(2)
        breeders = jnp.maximum(jnp.round(self.truncation * len(ranking)), 2).astype(jnp.int32)
        mothers = first.integers(breeders, len(ranking))
        (fathers,) = second.distinct(1, breeders, but=mothers)
        return row(ranking, mothers), row(ranking, fathers)

    def parent(self, search: Evaluator, agents: Population, index: Array, rng: Stream) -> Array:
        """What an agent brings to recombination."""
        return row(agents.x, index)

    def mutated(self, space: Space, x: Array, rng: Stream) -> Array:
        """Each coordinate moves with probability 1/n. Drawing the gaps between those saves n draws."""
        placing, signing, sizing = rng.split(3)
        count = min(space.dim, MOST_MUTATIONS)
        gaps = jnp.log1p(-placing.uniform(count)) / jnp.log1p(-1 / space.dim)
        places = jnp.cumsum(gaps.astype(jnp.int32) + 1, dtype=jnp.int32) - 1
        reach = jnp.broadcast_to(self.mutation_range * space.width, space.dim)
        if space.integers is not None:  # else a variable with few values could never step to the next
            reach = jnp.maximum(reach, space.integers)
        change = signing.signs(count) * row(reach, places) * sparse_fractions(count, sizing)
        return x.at[places].add(change, mode="drop")


def sparse_fractions(count: int, rng: Stream) -> Array:
    """Sums of a_i 2^-i over i < 16, where a_i is 1 with probability 1/16: the bits common to four draws."""
    a, b, c, d = rng.integers(2**16, (4, count))
    return (a & b & c & d).astype(rng.dtype) * 2.0**-15
