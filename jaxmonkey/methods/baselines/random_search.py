"""Pure random search."""

import jax.numpy as jnp

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, size
from jaxmonkey.core.random import Stream


class RandomSearch(Method):
    """Independent points, uniform in the box: the baseline that any other method should beat.

    Args:
        population_size: The points of one iteration. With a budget in evaluations, it matters only for speed.

    Example:
        >>> import jaxmonkey as jm
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method="random", max_evals=3000)
        >>> bool(result.fun < 1)
        True
    """

    population_size: int = size(100)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, tuple[()]]:
        search, _ = search.populate(rng, self.population_size)
        return search, ()

    def step(self, search: Evaluator, state: tuple[()], rng: Stream) -> tuple[Evaluator, tuple[()]]:
        drawing, choosing = rng.split(2)
        search, drawn = search.evaluate(search.space.sample(drawing, self.population_size))
        if search.tally.misled is None:
            return search, state
        # Under noise, the lowest samples may all come from points that nearly always fail. Once that has
        # happened, a point that is not chosen for its sample is offered as the answer half of the time.
        offers_any = search.tally.misled & choosing.chance(0.5)
        ordinary = drawn.x[jnp.argmax(search.feasible(drawn.score))]
        return search.recommending(jnp.where(offers_any, ordinary, search.best.x)), state
