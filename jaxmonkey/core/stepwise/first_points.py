"""The points that a stepwise method evaluates before its first iteration."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part


@dataclasses.dataclass(frozen=True)
class FirstPoints:
    """The rows of `x0`, or one random point. None are evaluated if `fun0` gives their values."""

    part: Part

    def count(self, search: Evaluator) -> int:
        if search.known is not None:
            return 0
        return 1 if search.start is None else len(search.start)

    def batch(self, search: Evaluator, done: Array, rng: Stream) -> Array:
        """The points from number `done` on. Uniform points fill the batch."""
        uniform = search.space.sample(rng, self.part.rows)
        if search.start is None:
            return uniform
        numbers = done + jnp.arange(self.part.rows)
        return jnp.where((numbers < len(search.start))[:, None], search.start[numbers], uniform)

    def finished(self, search: Evaluator, state: Any, reply: Reply, rng: Stream) -> Any:
        """The part's state after the last of those batches."""
        return state if self.count(search) <= 1 else self.part.recentred(search, state)
