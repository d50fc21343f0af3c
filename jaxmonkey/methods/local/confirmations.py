"""The evidence that a fit's best minimum is the least: how often descents from random starts reach it.

If that is rare, the best basin is small, and a better one may well be just as small. If other minima are
nearly as low, the best is one of many bumps, such as a peak fitted to noise. Each of those cancels a
confirmation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import minima
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Evidence

ENOUGH = 3  # for the usual patience. With one for each variable as well, the search ends at once
# As shares of the best value: a point as low as this has reached it anywhere, as where two terms swap
# places; one that is this low has reached it if it is nearby; and any other as low as this is a rival.
EQUAL, AS_GOOD, RIVAL = 1e-6, 1e-3, 0.1
NEARBY = 0.01  # share of the width


def has_reached(space: Space, best: Population, other: Population) -> Array:
    excess = abs(other.score - best.score) / abs(best.score)
    is_nearby = (abs(other.x - best.x) <= NEARBY * space.width).all(axis=-1)
    is_equal = excess <= max(EQUAL, 10 * jnp.finfo(space.dtype).eps)
    return is_equal | (is_nearby & (excess <= AS_GOOD)) | minima.are_same(space, other, best)


class Confirmations(NamedTuple):
    best: Population  # the one point that `count` is about
    count: Array  # type: ignore[assignment]
    is_random: Array  # whether each walker's descent began anywhere
    has_effect: Array  # whether each variable has had one, at any point of any descent

    @classmethod
    def none(cls, x: Array, walkers: int) -> "Confirmations":
        return cls(
            best=Population(x, jnp.full((), jnp.inf, x.dtype)),
            count=jnp.int32(0),
            is_random=jnp.ones(walkers, bool),
            has_effect=jnp.zeros(len(x), bool),
        )

    def with_effects(self, effects: Array, scores: Array) -> "Confirmations":
        """Each has a row for each walker."""
        return self._replace(has_effect=self.has_effect | _matter(effects, scores).any(axis=0))

    def after(self, search: Evaluator, ended: Population, counts: Array, effects: Array) -> "Confirmations":
        """`ended` has each walker's point, and `counts` marks those that are the end of a descent.

        A descent that has ended where some variable has lost its effect has found nothing.
        """
        best = Population(search.best.x, search.best.score)
        is_flat = (self.has_effect & ~_matter(effects, ended.score)).any(axis=1)
        confirms = has_reached(search.space, best, ended) & ~is_flat
        is_rival = ~confirms & (ended.score <= (1 + RIVAL) * best.score)
        change = jnp.where(counts & self.is_random, confirms.astype(jnp.int32) - is_rival, 0)
        earlier = jnp.where(has_reached(search.space, best, self.best), self.count, 0)
        return self._replace(best=best, count=earlier + change.sum(dtype=jnp.int32))

    def evidence(self, is_settled: Array) -> Array:
        """`is_settled` says that no descent is still lowering the best point."""
        # A variable that has had no effect so far may be unused, or may have one somewhere else.
        is_certain = is_settled & self.has_effect.all() & (self.count >= max(ENOUGH, len(self.best.x)))
        likely = jnp.where(self.count >= ENOUGH, Evidence.SOME.value, Evidence.LITTLE.value)
        return jnp.where(is_certain, Evidence.AMPLE.value, likely).astype(jnp.int32)


def _matter(effects: Array, scores: Array) -> Array:
    return effects > AS_GOOD * scores[:, None]
