"""Methods in sequence, each starting from the best point of those before it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Context, Method, setting
from jaxmonkey.core.random import Stream
from jaxmonkey.core.reevaluation.populations import each_population
from jaxmonkey.methods.combined.stages import IDLE_ITERATIONS, checked_method, from_best, placeholder, within
from jaxmonkey.objective.checks import is_traced, real_number


def _sequence_of(check: Any) -> Any:
    def checked(name: str, values: Any) -> tuple:
        if not isinstance(values, tuple | list) or not values:
            raise TypeError(f"{name} must be a list with an entry for each stage, got {values!r:.80}.")
        return tuple(check(name, value) for value in values)

    return checked


class Relay(NamedTuple):
    stage: Array  # the method now running
    begun: Array  # the progress when it started
    idle: Array  # its iterations since it last evaluated
    states: tuple[Any, ...]

    def invalidated(self, changed: Array) -> "Relay":
        """Only the running stage has scores that are worth renewing."""

        def own(k: int, state: Any) -> Any:
            return each_population(
                lambda h: h._replace(score=jnp.where(self.stage == k, h.score, jnp.inf)), state
            )

        return self._replace(states=tuple(own(k, state) for k, state in enumerate(self.states)))


class Chain(Method):
    """A global method and then a local one, for instance: `Chain(["de", "polish"], shares=[0.9, 0.1])`.

    methods:  names or methods, in order.
    shares:   each one's part of the budget, in any unit. By default each gets a quarter as much as the one
              before it. A method that converges early hands the rest of its part on.
    """

    methods: Any = setting(("de", "polish"), _sequence_of(checked_method), traced=True)
    shares: Any = setting(None, _sequence_of(functools.partial(real_number, low=1e-9)), traced=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shares is not None and len(self.shares) != len(self.methods):
            raise ValueError(
                f"Chain has {len(self.methods)} methods and {len(self.shares)} shares: give one each."
            )

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Relay]:
        first, *later = self.methods
        # The first population is not held to a share, so that `x0` is always evaluated in full.
        search, state = first.init(search, rng)
        states = (state, *(placeholder(method, search, rng) for method in later))
        return search, Relay(jnp.int32(0), jnp.zeros(()), jnp.int32(0), states)

    def _planned(self, context: Context) -> "Chain":
        """Each stage plans for its own share of the budget."""
        shares = self._shares()
        if context.budget is None or is_traced(shares):
            budgets = [context.budget] * len(shares)
        else:
            budgets = [round(context.budget * float(share / sum(shares))) for share in shares]
        stages = zip(self.methods, budgets, strict=True)
        methods = [method._planned(context._replace(budget=budget)) for method, budget in stages]
        return dataclasses.replace(self, methods=methods)

    def _shares(self) -> Sequence[Any]:
        return self.shares or [0.25**k for k in range(len(self.methods))]

    def _points(self, search: Evaluator, relay: Relay) -> Any:
        """Those of the running stage, repeated up to the size of the largest."""
        stages = [m._points(search, state) for m, state in zip(self.methods, relay.states, strict=True)]
        shape = max(points.shape for points in stages)
        return jnp.stack([jnp.resize(points, shape) for points in stages])[relay.stage]

    def step(self, search: Evaluator, relay: Relay, rng: Stream) -> tuple[Evaluator, Relay]:
        shares = jnp.array(self._shares(), search.space.dtype)
        ends = jnp.cumsum(shares) / shares.sum()
        finished = (search.progress >= ends[relay.stage]) | (relay.idle >= IDLE_ITERATIONS)
        hands_on = finished & (relay.stage < len(self.methods) - 1)
        stage, begun = relay.stage + hands_on, jnp.where(hands_on, search.progress, relay.begun)
        spent, states = search.tally.spent, list(relay.states)

        def leg(k: int, search: Evaluator, rng: Stream) -> tuple[Evaluator, Any]:
            method, state, (starting, stepping) = self.methods[k], relay.states[k], rng.split(2)
            end = ends[k] if k < len(self.methods) - 1 else None

            def start(search: Evaluator, _: Any) -> tuple[Evaluator, Any]:
                return method.init(from_best(within(search, begun, end)), starting)

            def iterate(search: Evaluator, state: Any) -> tuple[Evaluator, Any]:
                return method.step(within(search, begun, end), state, stepping)

            if k > 0:
                search, state = search.when((stage == k) & hands_on, start, state)
            return search.when(stage == k, iterate, state)

        for k, stream in enumerate(rng.split(len(self.methods))):
            search, states[k] = leg(k, search, stream)
        idle = jnp.where(hands_on | (search.tally.spent > spent), 0, relay.idle + 1)
        return search, Relay(stage, begun, idle, tuple(states))
