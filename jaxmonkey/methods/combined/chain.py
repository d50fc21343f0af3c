"""Methods in sequence, each starting from the best point of those before it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count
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


class ChainState(NamedTuple):
    stage: Array  # the method now running
    start_progress: Array  # the progress when it started
    idle: Array  # its iterations since it last evaluated
    states: tuple[Any, ...]

    def invalidated(self, changed: Array) -> "ChainState":
        """Only the running stage has scores that are worth re-evaluating."""

        def own(k: int, state: Any) -> Any:
            return each_population(
                lambda held: held._replace(score=jnp.where(self.stage == k, held.score, jnp.inf)), state
            )

        return self._replace(states=tuple(own(k, state) for k, state in enumerate(self.states)))


class Chain(Method):
    """Runs methods in sequence, each from the best point so far: a global and then a local one, say.

    Args:
        methods: Names or methods, in order.
        shares: Each one's part of the budget, in any unit. By default each gets a quarter as much as the one
            before it. A method that converges early hands the rest of its part on.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.Chain(["de", "polish"], shares=[0.9, 0.1])
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=2000)
        >>> bool(result.fun < 1e-2)
        True
    """

    methods: Any = setting(("de", "polish"), _sequence_of(checked_method), traced=True)
    shares: Any = setting(None, _sequence_of(functools.partial(real_number, low=1e-9)), traced=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shares is not None and len(self.shares) != len(self.methods):
            raise ValueError(
                f"Chain has {len(self.methods)} methods and {len(self.shares)} shares: give one each."
            )

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, ChainState]:
        first, *later = self.methods
        # The first population is not held to a share, so that `x0` is always evaluated in full.
        search, state = first.init(search, rng)
        states = (state, *(placeholder(method, search, rng) for method in later))
        return search, ChainState(
            stage=jnp.int32(0), start_progress=jnp.zeros(()), idle=jnp.int32(0), states=states
        )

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

    def _points(self, search: Evaluator, chain: ChainState) -> Any:
        """Those of the running stage, repeated up to the size of the largest."""
        stages = [m._points(search, state) for m, state in zip(self.methods, chain.states, strict=True)]
        shape = max(points.shape for points in stages)
        return jnp.stack([jnp.resize(points, shape) for points in stages])[chain.stage]

    def step(self, search: Evaluator, chain: ChainState, rng: Stream) -> tuple[Evaluator, ChainState]:
        shares = jnp.array(self._shares(), search.space.dtype)
        ends = jnp.cumsum(shares) / shares.sum()
        finished = (search.progress >= ends[chain.stage]) | (chain.idle >= IDLE_ITERATIONS)
        advances = finished & (chain.stage < len(self.methods) - 1)
        stage = chain.stage + advances
        start_progress = jnp.where(advances, search.progress, chain.start_progress)
        spent, states = search.tally.spent, list(chain.states)

        def step_stage(k: int, search: Evaluator, rng: Stream) -> tuple[Evaluator, Any]:
            method, state = self.methods[k], chain.states[k]
            starting, stepping = rng.split(2)
            end = ends[k] if k < len(self.methods) - 1 else None

            def start(search: Evaluator, _: Any) -> tuple[Evaluator, Any]:
                return method.init(from_best(within(search, start_progress, end)), starting)

            def iterate(search: Evaluator, state: Any) -> tuple[Evaluator, Any]:
                return method.step(within(search, start_progress, end), state, stepping)

            if k > 0:
                search, state = search.when((stage == k) & advances, start, state)
            return search.when(stage == k, iterate, state)

        for k, stream in enumerate(rng.split(len(self.methods))):
            search, states[k] = step_stage(k, search, stream)
        idle = jnp.where(advances | (search.tally.spent > spent), 0, chain.idle + 1)
        search, has_stalled = _with_new_patience(search, advances, stage < len(self.methods) - 1)
        idle = jnp.where(has_stalled, IDLE_ITERATIONS, idle)
        return search, ChainState(stage=stage, start_progress=start_progress, idle=idle, states=tuple(states))


def _with_new_patience(search: Evaluator, is_new: Array, has_next: Array) -> tuple[Evaluator, Array]:
    """`patience` starts afresh for a new stage, and ends one that has a next. Also whether it has done so."""
    tally, limits = search.tally, search.limits
    now = count.add(tally.nfev, tally.spent)
    tally = tally._replace(last_gain_nfev=jnp.where(is_new, now, tally.last_gain_nfev))
    # Under noise, a resampling may follow before the run looks at its patience.
    later = tally._replace(spent=tally.spent + limits.reserve).settled(0, limits)
    has_stalled = has_next & later.has_stalled(limits)
    tally = tally._replace(last_gain_nfev=jnp.where(has_stalled, now, tally.last_gain_nfev))
    return dataclasses.replace(search, tally=tally), has_stalled
