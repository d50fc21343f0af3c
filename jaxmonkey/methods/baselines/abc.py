"""The artificial bee colony: Karaboga and Basturk (2007)."""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.shared.fitness import fitness


class Colony(NamedTuple):
    sources: Population
    failures: Array  # trials since each source last improved


class ABC(Method):
    """Bees change food sources one coordinate at a time, favour the rich ones and abandon the stale.

    Args:
        population_size: The food sources: half the colony, which has as many onlookers as employed bees.
        limit: The failed trials that a source survives. By default sources times dimensions.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.ABC(population_size=10)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Karaboga and Basturk, "A Powerful and Efficient Algorithm for Numerical Function Optimization:
            Artificial Bee Colony (ABC) Algorithm", 2007.
    """

    population_size: int = size(25, minimum=2)
    limit: float | None = real(None)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Colony]:
        search, sources = search.populate(rng, self.population_size)
        return search, Colony(sources, jnp.zeros(sources.size, jnp.int32))

    def step(self, search: Evaluator, colony: Colony, rng: Stream) -> tuple[Evaluator, Colony]:
        employed, onlookers, scouts = rng.split(3)
        search, colony = forage(search, colony, employed)
        search, colony = look_on(search, colony, onlookers)
        return self.scout(search, colony, scouts)

    def scout(self, search: Evaluator, colony: Colony, rng: Stream) -> tuple[Evaluator, Colony]:
        """The stalest source is drawn anew if it is past the limit."""
        limit = float(self.population_size * search.space.dim) if self.limit is None else self.limit

        def abandon(search: Evaluator, colony: Colony) -> tuple[Evaluator, Colony]:
            stalest = jnp.argmax(colony.failures)
            search, found = search.evaluate(search.space.sample(rng, 1))
            return search, Colony(
                colony.sources.put(stalest, found.take(0)), colony.failures.at[stalest].set(0)
            )

        return search.when(colony.failures.max() > limit, abandon, colony)


def forage(
    search: Evaluator, colony: Colony, rng: Stream, where: Array | None = None
) -> tuple[Evaluator, Colony]:
    """One greedy trial at each source, or at those that `where` marks."""
    sources, everyone = colony.sources, jnp.arange(colony.sources.size)
    choosing, pairing, scaling = rng.split(3)
    coordinate = choosing.integers(search.space.dim, sources.size)
    (partner,) = pairing.distinct(1, sources.size, but=everyone)
    own, other = row(sources.x, (everyone, coordinate)), row(sources.x, (partner, coordinate))
    changed = own + scaling.uniform(sources.size, -1, 1) * (own - other)

    def trial(i: Array, x: Array) -> Array:
        return jnp.where(jnp.arange(len(x), dtype=jnp.int32) == row(coordinate, i), row(changed, i), x)

    search, moved = search.move(sources, trial, where=where, accept=operator.lt, rare=where is not None)
    failures = colony.failures + (1 if where is None else where)
    return search, Colony(moved, jnp.where(moved.score < sources.score, 0, failures))


def look_on(search: Evaluator, colony: Colony, rng: Stream) -> tuple[Evaluator, Colony]:
    """Onlookers that chose the same source take turns, each starting from what the last one left."""
    choosing, foraging = rng.split(2)
    visits = roulette(fitness(search.tamed(colony.sources.score)), choosing)

    def turn(search: Evaluator, colony: Colony, k: Array) -> tuple[Evaluator, Colony]:
        return forage(search, colony, foraging.fold(k), where=visits > k)

    return search.repeat(turn, colony, visits.max())


def roulette(weights: Array, rng: Stream) -> Array:
    """How often each entry comes up in as many draws as there are entries."""
    edges = jnp.cumsum(weights)
    chosen = jnp.searchsorted(
        edges[:-1], rng.uniform(len(weights)) * edges[-1], "right", method="scan_unrolled"
    )
    return jnp.zeros(len(weights), jnp.int32).at[chosen].add(1)
