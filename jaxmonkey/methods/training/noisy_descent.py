"""Stochastic gradient descent, which the default uses for a noisy objective that has gradients."""

from typing import Any, NamedTuple

from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.training import annealing

LEARNING_RATE = 0.01  # in widths of the region where the search starts


class Iterate(NamedTuple):
    x: Array
    optimizer: Any  # its state


class NoisyDescent(Method):
    """Adam. An iteration is one gradient."""

    _keeps_scores = False
    _name = "Auto"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Iterate]:
        search, first = search.populate(rng, 1)
        return search, Iterate(first.x[0], annealing.adam().init(first.x[0]))

    def step(self, search: Evaluator, state: Iterate, rng: Stream) -> tuple[Evaluator, Iterate]:
        search, _, gradient = search.gradient(state.x)
        rate = annealing.rate(search, state.optimizer, LEARNING_RATE * search.space.width)
        direction, optimizer = annealing.adam().update(gradient, state.optimizer)
        x = search.space.clip(state.x - rate * direction)
        return search.recommending(x), Iterate(x, optimizer)

    def _points(self, search: Evaluator, state: Iterate) -> Array:
        return state.x[None]
