"""The orthogonal genetic algorithm with quantisation, OGA/Q: Leung and Wang (2001)."""

import itertools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, probability, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.genetic.operators import L9, orthogonal_children

MOST_LEVELS = 46_337  # the largest prime whose square fits in 32 bits


class OGAQ(Method):
    """A genetic algorithm whose first population and crossover both sample by orthogonal arrays.

    Args:
        population_size: G, the size of the population.
        crossover_rate: pc, the chance that an agent is a parent; a pair has nine children.
        mutation_rate: pm, the chance that an agent has a mutant, with one coordinate drawn anew.
        slabs: S: the start cuts the box into this many, across its widest side.
        levels: Q1, per coordinate of a slab. By default the first prime from n - 1, and at least 29.
        start_points: The most of the start's S Q1^2 points to evaluate.
        start_share: The most of the budget to spend on them.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.OGAQ(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Leung and Wang, "An Orthogonal Genetic Algorithm with Quantization for Global Numerical Optimization",
            2001.
    """

    population_size: int = size(200, minimum=2)
    crossover_rate: float = probability(0.1)
    mutation_rate: float = probability(0.02)
    slabs: int = size(10)
    levels: int | None = size(None, minimum=2)
    start_points: int = size(10_000, minimum=0)
    start_share: float = probability(0.2)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None and self.levels > MOST_LEVELS:
            raise ValueError(f"OGAQ's levels must be at most {MOST_LEVELS}, got {self.levels}.")

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Population]:
        """The best points of the orthogonal array, which is made and scored one block at a time."""
        populating, ordering = rng.split(2)
        space, block = search.space, self.population_size
        levels = self.levels or first_prime(min(max(space.dim - 1, 29), MOST_LEVELS))
        most = min(self.slabs * levels**2, self.start_points, 2**30)
        count = jnp.minimum(most, self.start_share * search.budget).astype(jnp.int32)
        shuffle = ordering.permutation(levels)

        def scan(search: Evaluator, agents: Population, k: Array) -> tuple[Evaluator, Population]:
            numbers = k * block + jnp.arange(block, dtype=jnp.int32)
            points = jax.vmap(lambda number: self.start_point(space, number, shuffle))(numbers)
            search, found = search.evaluate(points, numbers < count)
            return search.recorded(), survivors(agents, found)

        search, agents = search.populate(populating, self.population_size)
        return search.repeat(scan, agents, -(-count // block))

    def start_point(self, space: Space, number: Array, shuffle: Array) -> Array:
        """One point of the start. They are numbered so that any first part is spread over the whole box."""
        levels, k = len(shuffle), jnp.arange(space.dim, dtype=jnp.int32)
        rank, slab = jnp.divmod(number, self.slabs)
        lap, place = jnp.divmod(rank, levels)
        second = row(shuffle, (place + slab * max(levels // self.slabs, 1)) % levels)
        first = (row(shuffle, second) + lap + slab) % levels
        unit = orthogonal_row(first, second, levels, space.dim).astype(space.dtype) / (levels - 1)
        widest = jnp.argmax(jnp.broadcast_to(space.width, space.dim))
        return space.from_unit(jnp.where(k == widest, (slab + unit) / self.slabs, unit))

    def step(self, search: Evaluator, parents: Population, rng: Stream) -> tuple[Evaluator, Population]:
        """Offspring come in broods of a fixed size; at the paper's rates one brood is usually enough."""
        mating, mutating, breeding = rng.split(3)
        pairs = (mating.chance(self.crossover_rate, parents.size).sum(dtype=jnp.int32) + 1) // 2
        mutants = mutating.chance(self.mutation_rate, parents.size).sum(dtype=jnp.int32)
        some_pairs, some_mutants = math.ceil(parents.size / 16), math.ceil(parents.size / 25)

        def brood(search: Evaluator, agents: Population, k: Array) -> tuple[Evaluator, Population]:
            crossing, redrawing = breeding.fold(k).split(2)
            points = (
                cross(parents, some_pairs, crossing),
                mutate(search.space, parents, some_mutants, redrawing),
            )
            due = (
                jnp.repeat(k * some_pairs + jnp.arange(some_pairs) < pairs, len(L9)),
                k * some_mutants + jnp.arange(some_mutants) < mutants,
            )
            search, offspring = search.evaluate(jnp.concatenate(points), jnp.concatenate(due))
            return search, survivors(agents, offspring)

        return search.repeat(
            brood, parents, jnp.maximum(-(-pairs // some_pairs), -(-mutants // some_mutants))
        )


def cross(parents: Population, pairs: int, rng: Stream) -> Array:
    """The orthogonal children of random pairs."""

    def children(i: Array) -> Array:
        choosing, cutting = rng.fold(i).split(2)
        first, second = choosing.distinct(2, parents.size)
        return orthogonal_children(row(parents.x, first), row(parents.x, second), cutting)

    return jax.vmap(children)(jnp.arange(pairs)).reshape(pairs * len(L9), -1)


def mutate(space: Space, parents: Population, count: int, rng: Stream) -> Array:
    """Random parents, each with one coordinate drawn anew."""
    choosing, placing, drawing = rng.split(3)
    changes = jnp.arange(space.dim) == placing.integers(space.dim, (count, 1))
    anywhere = space.from_unit(drawing.uniform((count, 1)))
    return jnp.where(changes, anywhere, row(parents.x, choosing.integers(parents.size, count)))


def survivors(agents: Population, offspring: Population) -> Population:
    everyone = agents.join(offspring)
    return everyone.take(jnp.argsort(everyone.score)[: agents.size])


def orthogonal_row(first: Array, second: Array, levels: int, dim: int) -> Array:
    """The row of the array L(Q^2) that begins with these two levels. Past Q + 1 columns, they repeat."""
    column = jnp.arange(dim, dtype=jnp.int32) % (levels + 1)
    return jnp.where(column == 0, first, ((column - 1) * first + second) % levels)


def first_prime(start: int) -> int:
    return next(n for n in itertools.count(start) if all(n % d for d in range(2, math.isqrt(n) + 1)))
