"""How often a descent from a random start has reached the best minimum.

If that is rare, the best basin is small, and a better one may well be just as small. The default patience is
longer until it has happened a few times.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import minima
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.selection import Population

ENOUGH = 3
AS_GOOD = 1e-3  # a descent also confirms the best value if it ends within this share of it


class Confirmations(NamedTuple):
    best: Population  # the one point that `count` is about
    count: Array  # type: ignore[assignment]
    is_random: Array  # whether each walker's descent began anywhere

    @classmethod
    def none(cls, x: Array, walkers: int) -> "Confirmations":
        return cls(Population(x, jnp.full((), jnp.inf, x.dtype)), jnp.int32(0), jnp.ones(walkers, bool))

    def after(self, search: Evaluator, ended: Population, counts: Array) -> "Confirmations":
        """`ended` has each walker's point, and `counts` marks those that are the end of a descent."""
        best = Population(search.best.x, search.best.score)

        def is_best(other: Population) -> Array:
            is_as_good = abs(other.score - best.score) <= AS_GOOD * abs(best.score)
            return is_as_good | minima.are_same(search.space, other, best)

        added = (counts & self.is_random & is_best(ended)).sum(dtype=jnp.int32)
        return self._replace(best=best, count=jnp.where(is_best(self.best), self.count, 0) + added)
