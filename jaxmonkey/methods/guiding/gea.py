"""The Guiding Evolutionary Algorithm: Cao, Xu and Goodman (2016). Equation numbers are the paper's."""

import operator

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, interval, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row, summary
from jaxmonkey.methods.shared.sweep import sweep

Guided = tuple[Population, Array]  # the individuals, and which is the best of them


class GEA(Method):
    """Each individual crosses with the best one, the guide, and keeps the child if that is better.

    Args:
        population_size: n, the size of the population. The paper takes a fiftieth of the budget.
        step_interval: The range of beta, the share of the way to the guide that a child goes.
        mutation_limit: c, which scales the rising chance of mutation and of local search.
        local_scope: L, as a share of the box's width.
        block_size: Individuals between two refreshes of the guide. The paper's is 1; by default 10.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.GEA(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Cao, Xu and Goodman, "A Guiding Evolutionary Algorithm with Greedy Strategy for Global Optimization
            Problems", 2016.
    """

    population_size: int = size(200)
    step_interval: tuple[float, float] = interval((0.0, 2.0))
    mutation_limit: float = real(0.2)
    local_scope: float = real(0.1)
    block_size: int | None = size(None)

    _moves_only = True

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Population]:
        return search.populate(rng, self.population_size)

    def step(self, search: Evaluator, individuals: Population, rng: Stream) -> tuple[Evaluator, Population]:
        """One generation of Algorithm 1."""
        chance = self.mutation_chance(search.progress)

        def breed(search: Evaluator, state: Guided, block: Array, present: Array | None) -> tuple:
            individuals, leader = state
            guide = individuals.take(leader)
            search, individuals = search.move(
                individuals,
                lambda i, x: self.child(search, x, guide.x, chance, rng.fold(i)),
                agents=block,
                where=present,
                accept=operator.lt,
            )
            least, best, _ = summary(row(individuals.score, block), block >= 0)
            return search, (individuals, jnp.where(least < guide.score, row(block, best), leader))

        start = individuals, jnp.argmin(individuals.score).astype(jnp.int32)
        search, (individuals, _) = sweep(search, start, individuals.size, self.block_size, breed)
        return search, individuals

    def mutation_chance(self, progress: Array) -> Array:
        """Eq. 4."""
        return -self.mutation_limit * jnp.log1p(-progress)

    def child(self, search: Evaluator, x: Array, guide: Array, chance: Array, rng: Stream) -> Array:
        choosing, drawing = rng.split(2)
        step, mutating, searching = choosing.uniforms(3)
        noise = drawing.uniform(len(x), -1, 1)  # local search discards a mutant, so one draw serves both
        child = self.cross(x, guide, step)
        child = jnp.where(mutating < chance, mutate(search.space, child, noise), child)
        return jnp.where(searching < chance, self.search_locally(search.space, guide, noise), child)

    def cross(self, x: Array, guide: Array, draw: Array) -> Array:
        """Eq. 3."""
        low, high = self.step_interval
        return x + (guide - x) * (low + (high - low) * draw)

    def search_locally(self, space: Space, guide: Array, noise: Array) -> Array:
        """Eq. 7 and 8."""
        return guide + noise * self.local_scope * space.width


def mutate(space: Space, x: Array, noise: Array) -> Array:
    """Eq. 5 and 6: the scope reaches the farther bound."""
    return x + noise * jnp.maximum(x - space.lower, space.upper - x)
