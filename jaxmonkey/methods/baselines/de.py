"""Differential evolution: Storn and Price (1997)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, choice, probability, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.xla.kernels import computed_once, row
from jaxmonkey.methods.baselines.boundary import RULES, confined

MUTATIONS = ("rand/1", "rand/2", "best/1", "best/2", "current-to-best/1")
STRATEGIES = tuple(f"{mutation}/{crossover}" for mutation in MUTATIONS for crossover in ("bin", "exp"))


class DE(Method):
    """Each agent is crossed with a mutant made from differences of others, and keeps a trial no worse.

    Args:
        population_size: NP, the size of the population.
        weight: F, the factor on each difference.
        crossover_rate: CR.
        strategy: "rand/1", "rand/2", "best/1", "best/2" or "current-to-best/1", then "/bin" or "/exp".
        dither: Each generation draws its F from weight +- dither.
        boundary: For a coordinate that leaves the box: "midpoint", "reflect", "clip" or "redraw".

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.DE(weight=0.6)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Storn and Price, "Differential Evolution: A Simple and Efficient Heuristic for Global Optimization
            over Continuous Spaces", 1997.
    """

    population_size: int = size(50, minimum=4)
    weight: float = real(0.5, 0, 2)
    crossover_rate: float = probability(0.9)
    strategy: str = choice(*STRATEGIES)
    dither: float = real(0.0, 0, 1)
    boundary: str = choice(*RULES)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population_size <= self.donor_count:
            raise ValueError(
                f"DE's population_size must be at least {self.donor_count + 1} for the strategy "
                f"{self.strategy!r}, got {self.population_size}."
            )

    @property
    def donor_count(self) -> int:
        """How many other agents a mutant is made from."""
        base, differences, _ = self.strategy.split("/")
        return 2 * int(differences) + (base == "rand")

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Population]:
        return search.populate(rng, self.population_size)

    def step(self, search: Evaluator, agents: Population, rng: Stream) -> tuple[Evaluator, Population]:
        dithering, choosing, forcing, crossing, redrawing = rng.split(5)
        space = search.space
        weight = self.weight + self.dither * dithering.uniform((), -1, 1)
        donors = choosing.distinct(self.donor_count, agents.size, but=jnp.arange(agents.size))
        forced = forcing.integers(space.dim, agents.size)
        donors, forced = computed_once((donors, forced))  # else drawn again per coordinate

        def trial(i: Array, x: Array) -> Array:
            mutant = self.mutant(agents, x, [row(donor, i) for donor in donors], weight)
            mutant = confined(self.boundary, space, x, mutant, redrawing.fold(i))
            return jnp.where(self.crossed(space.dim, row(forced, i), crossing.fold(i)), mutant, x)

        # All at once: a loop over agents would have to copy the population that its donors come from.
        search, trials = search.evaluate(jax.vmap(trial)(jnp.arange(agents.size), agents.x))
        return search, trials.where(trials.score <= agents.score, agents)

    def mutant(self, agents: Population, x: Array, donors: list[Array], weight: Array) -> Array:
        others = [row(agents.x, donor) for donor in donors]
        if self.strategy.startswith("rand"):
            base = others.pop()
        else:
            best = agents.fittest().x
            base = best if self.strategy.startswith("best") else x + weight * (best - x)
        for plus, minus in zip(others[::2], others[1::2], strict=True):
            base += weight * (plus - minus)
        return base

    def crossed(self, dim: int, forced: Array, rng: Stream) -> Array:
        """The coordinates that come from the mutant. The `forced` one always does."""
        k = jnp.arange(dim, dtype=jnp.int32)
        if self.strategy.endswith("bin"):
            return rng.chance(self.crossover_rate, dim) | (k == forced)
        # A run from `forced` that goes on with probability CR has a geometric length: one draw decides it.
        further = jnp.log1p(-rng.uniform()) / jnp.log(self.crossover_rate)
        distance = jnp.where(k < forced, k + dim, k) - forced
        return (distance <= further) | (self.crossover_rate == 1)
