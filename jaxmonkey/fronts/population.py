"""What the two methods share: a population that takes in every batch, the rows of `x0` too."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.first_points import FirstPoints
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.core.xla.kernels import computed_once, ranks


class Generational(Part):
    def iteration_ends(self, search: Evaluator, state: Any, used: Array) -> Array:
        return jnp.array(True)

    def recentred(self, search: Evaluator, state: Any) -> Any:
        return state


class _StartAlone(FirstPoints):
    """Without `x0`, the first generation is the first batch."""

    def count(self, search: Evaluator) -> int:
        return 0 if search.start is None else len(search.start)


class FrontMethod(Stepwise):
    _lighter = "a smaller size"

    def first_points(self, part: Part) -> FirstPoints:
        return _StartAlone(part)


def tournament(keys: Array, count: int, rng: Stream) -> Array:
    """Binary tournaments, which the lower key wins. As in Deb's code, all enter equally often."""
    shuffles = rng.split(math.ceil(2 * count / len(keys)))
    draws = (computed_once(stream.uniform(len(keys))) for stream in shuffles)
    entrants = jnp.concatenate([ranks(each, jnp.arange(len(keys))) for each in draws])
    first, second = entrants[: 2 * count].reshape(count, 2).T
    return jnp.where(keys[first] <= keys[second], first, second)
