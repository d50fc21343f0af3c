"""Success-history based adaptive differential evolution: Tanabe and Fukunaga (2013)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, probability, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.baselines.boundary import confined


class History(NamedTuple):
    """Means of the settings that succeeded in recent generations, newest first."""

    weights: Array  # M_F
    crossover_rates: Array  # M_CR


class Brood(NamedTuple):
    agents: Population  # one whose score is infinite is drawn afresh
    archive: Array  # the parent that each agent last replaced
    history: History


class SHADE(Method):
    """DE that learns its weight and crossover rate. A population that has converged is drawn afresh.

    Args:
        population_size: N, the size of the population.
        elite_share: p; each mutant moves toward one of this share of the best agents.
        memory: H, the generations of success that it remembers.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.SHADE(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Tanabe and Fukunaga, "Success-History Based Parameter Adaptation for Differential Evolution", 2013.
    """

    population_size: int = size(40, minimum=4)
    elite_share: float = probability(0.5)
    memory: int = size(6)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Brood]:
        search, agents = search.populate(rng, self.population_size)
        return search, self.starting_at(search, agents.x[0])._replace(agents=agents, archive=agents.x)

    def starting_at(self, search: Evaluator, x: Array) -> Brood:
        copies = jnp.broadcast_to(x, (self.population_size, len(x)))
        history = History(jnp.full(self.memory, 0.5, x.dtype), jnp.full(self.memory, 0.9, x.dtype))
        return Brood(Population(copies, jnp.full(len(copies), jnp.inf, x.dtype)), copies, history)

    def step(self, search: Evaluator, brood: Brood, rng: Stream) -> tuple[Evaluator, Brood]:
        setting, mutating, crossing, forcing, redrawing = rng.split(5)
        space, agents = search.space, brood.agents
        weights, rates = settings(brood.history, agents.size, setting)
        mutants = confined("midpoint", space, agents.x, self.mutants(brood, weights, mutating), redrawing)
        forced = jnp.arange(space.dim) == forcing.integers(space.dim, (agents.size, 1))
        crossed = jnp.where(forced | crossing.chance(rates[:, None], agents.x.shape), mutants, agents.x)
        fresh = agents.score == jnp.inf
        search, trials = search.evaluate(
            jnp.where(fresh[:, None], space.sample(redrawing, agents.size), crossed)
        )

        before, after = search.tamed(jnp.stack([agents.score, trials.score]))
        history = learnt(brood.history, weights, rates, jnp.where(fresh, 0, jnp.maximum(before - after, 0)))
        archive = jnp.where((trials.score < agents.score)[:, None], agents.x, brood.archive)
        agents = trials.where(trials.score <= agents.score, agents)
        brood = Brood(agents, jnp.where(fresh[:, None], agents.x, archive), history)
        converged = jnp.ptp(agents.score) <= jnp.finfo(space.dtype).eps ** 0.4 * abs(agents.score.min())
        return search, select(converged, self.starting_at(search, agents.x[0]), brood)

    def mutants(self, brood: Brood, weights: Array, rng: Stream) -> Array:
        """Current-to-pbest/1. The donor that is subtracted comes from the archive half of the time."""
        leading, choosing, archiving = rng.split(3)
        x, count = brood.agents.x, brood.agents.size
        elite = jnp.maximum(jnp.asarray(self.elite_share * count).astype(jnp.int32), 2)
        leaders = row(jnp.argsort(brood.agents.score), leading.integers(elite, count))
        plus, minus = choosing.distinct(2, count, but=jnp.arange(count))
        subtracted = jnp.where(archiving.chance(0.5, (count, 1)), row(brood.archive, minus), row(x, minus))
        return x + weights[:, None] * (row(x, leaders) - x + row(x, plus) - subtracted)


def settings(history: History, count: int, rng: Stream) -> tuple[Array, Array]:
    """Each agent's F and CR, scattered about one entry of the history."""
    choosing, weighing, crossing = rng.split(3)
    entry = choosing.integers(len(history.weights), count)
    weights = abs(row(history.weights, entry) + 0.1 * weighing.cauchy(count))
    rates = row(history.crossover_rates, entry) + 0.1 * crossing.normal(count)
    return jnp.minimum(weights, 1), jnp.clip(rates, 0, 1)


def learnt(history: History, weights: Array, rates: Array, gains: Array) -> History:
    """With the Lehmer mean of F and the mean of CR, weighted by gain, if any trial gained."""
    shares = gains / gains.sum()
    means = (shares * weights**2).sum() / (shares * weights).sum(), (shares * rates).sum()
    new = History(*(jnp.append(mean, old[:-1]) for mean, old in zip(means, history, strict=True)))
    return select(jnp.isfinite(means[0]), new, history)
