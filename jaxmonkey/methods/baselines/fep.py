"""Fast evolutionary programming: Yao, Liu and Lin (1999)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row


class Parents(NamedTuple):
    agents: Population
    steps: Array  # eta: one per agent and coordinate


class FEP(Method):
    """Each parent has one child by a Cauchy jump, with step sizes that evolve; tournaments keep half of all.

    Args:
        population_size: mu, the size of the population.
        opponents: q, the size of a tournament.
        initial_step: The first eta. By default a twentieth of the width.
        minimum_step: The floor of eta. By default 1e-4 of the width.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.FEP(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Yao, Liu and Lin, "Evolutionary Programming Made Faster", 1999.
    """

    population_size: int = size(100)
    opponents: int = size(10)
    initial_step: float | None = real(None)
    minimum_step: float | None = real(None)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Parents]:
        search, agents = search.populate(rng, self.population_size)
        step = search.space.width / 20 if self.initial_step is None else self.initial_step
        return search, Parents(agents, jnp.broadcast_to(step, agents.x.shape))

    def step(self, search: Evaluator, parents: Parents, rng: Stream) -> tuple[Evaluator, Parents]:
        jumping, adapting, competing = rng.split(3)
        agents, steps = parents
        search, children = search.evaluate(agents.x + steps * jumping.cauchy(steps.shape))
        everyone = agents.join(children)
        steps = jnp.concatenate([steps, self.adapted(search.space, steps, adapting)])
        kept = self.tournament(everyone.score, competing)
        return search, Parents(everyone.take(kept), row(steps, kept))

    def adapted(self, space: Space, steps: Array, rng: Stream) -> Array:
        """The children's steps: a log-normal factor for the whole child, and one for each coordinate."""
        whole, each = rng.split(2)
        exponent = whole.normal((len(steps), 1)) / (2 * space.dim) ** 0.5
        exponent += each.normal(steps.shape) / (2 * space.dim**0.5) ** 0.5
        floor = 1e-4 * space.width if self.minimum_step is None else self.minimum_step
        return jnp.clip(steps * jnp.exp(exponent), floor, space.width)  # on a plateau they could overflow

    def tournament(self, score: Array, rng: Stream) -> Array:
        """The agents with most wins against random opponents. Of those with equal wins, the better."""
        opponents = rng.integers(len(score), (self.opponents, len(score)))
        losses = (row(score, opponents) < score).sum(axis=0, dtype=jnp.int32)
        return jnp.lexsort((score, losses))[: self.population_size]
