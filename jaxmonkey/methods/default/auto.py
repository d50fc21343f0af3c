"""The default method: searches with different strengths take turns, and the fastest gainer gets more."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import select
from jaxmonkey.core.method import Method, flag
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.baselines.shade import SHADE
from jaxmonkey.methods.cmaes.restarts import FULL_COVARIANCE_LIMIT, RestartCMAES
from jaxmonkey.methods.local.coordinate import CoordinateSearch
from jaxmonkey.methods.local.polish import Descent, Polish
from jaxmonkey.methods.local.slopes import ITERATION_ELEMENTS

SHORTEST_ROUND, LONGEST_ROUND = 10, 50  # evaluations per dimension
MERIT_KEPT = 0.7  # from one round to the next
MERIT_WEIGHT = 0.7  # what a part that always gains fastest adds to its claim


class Part(NamedTuple):
    """A method with `starting_at(search, x)`. If its state counts `laps`, the end of a lap ends its turn."""

    method: Any
    weight: float  # its claim on a round, before any merit
    merit: float = 0.0  # at the start
    opening: float = 0.0  # evaluations per dimension in the first round


class Ledger(NamedTuple):
    """Each field has an entry for each part."""

    credit: Array  # evaluations left in this round
    used: Array  # evaluations made in this round
    gain: Array  # fall of the best score in this round
    merit: Array  # a fading share of the rounds in which it gained fastest


class Portfolio(NamedTuple):
    parts: tuple[Any, ...]  # their states
    ledger: Ledger


class Auto(Method):
    """BFGS for smooth problems, coordinate search for separable ones, and CMA-ES with restarts for the rest.

    gradients: whether BFGS uses jax.grad, in place of finite differences.
    """

    gradients: bool = flag(False)

    _lighter = "fewer dimensions"

    def parts(self, search: Evaluator) -> list[Part]:
        if search.objective.noisy:  # the others trust single values
            return [Part(RestartCMAES(), weight=1)]
        few = search.space.dim <= FULL_COVARIANCE_LIMIT
        parts = [
            Part(FollowingPolish(gradients=self.gradients, dense=few), weight=0.1, merit=1, opening=5),
            Part(CoordinateSearch(), weight=0.06, merit=0.5, opening=64),
            Part(RestartCMAES(), weight=1 if few else 0.2),
        ]
        if few and (search.constrained or search.space.integers is not None):
            parts.append(Part(SHADE(), weight=3))  # a Gaussian loses its way among edges and steps
        return parts

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Portfolio]:
        parts, dtype = self.parts(search), search.space.dtype
        search, first = search.populate(rng, 1)
        states = tuple(part.method.starting_at(search, first.x[0]) for part in parts)
        opening = jnp.array([part.opening * search.space.dim for part in parts], dtype)
        merit, zeros = jnp.array([part.merit for part in parts], dtype), jnp.zeros_like(opening)
        return search, Portfolio(states, Ledger(jnp.minimum(opening, search.budget / 4), zeros, zeros, merit))

    def step(self, search: Evaluator, state: Portfolio, rng: Stream) -> tuple[Evaluator, Portfolio]:
        """A round, in which each part has a turn. In many dimensions a round takes several iterations."""
        parts, states = self.parts(search), list(state.parts)
        ledger = select(
            (state.ledger.credit <= 0).all(), new_round(search, parts, state.ledger), state.ledger
        )
        for k, stream in enumerate(rng.split(len(parts))):
            search, states[k], ledger = turn(search, k, parts[k].method, states[k], ledger, stream)
        return search, Portfolio(tuple(states), ledger)


def new_round(search: Evaluator, parts: list[Part], ledger: Ledger) -> Ledger:
    """Share out a round's evaluations. A part that overspent in the last one pays that back."""
    n, pace = search.space.dim, ledger.gain / jnp.maximum(ledger.used, 1)
    merit = MERIT_KEPT * ledger.merit + (1 - MERIT_KEPT) * ((pace == pace.max()) & (pace > 0))
    claims = jnp.array([part.weight for part in parts], merit.dtype) + MERIT_WEIGHT * merit
    shares = claims / claims.sum()
    length = jnp.clip(search.budget / 10, SHORTEST_ROUND * n, LONGEST_ROUND * n)
    repayment = (-ledger.credit / shares).min()  # so that some part can go on, however deep the debts
    credit = ledger.credit + shares * (repayment + length)
    return Ledger(credit, jnp.zeros_like(credit), jnp.zeros_like(credit), merit)


def turn(
    search: Evaluator, k: int, method: Method, state: Any, ledger: Ledger, rng: Stream
) -> tuple[Evaluator, Any, Ledger]:
    """Step part `k` while it has credit, once the parts before it have used theirs."""
    before, began, laps = search.best.score, search.tally.spent, getattr(state, "laps", 0)
    allowed = jnp.minimum(ledger.credit[k], max(ITERATION_ELEMENTS // search.space.dim, 1))
    allowed = jnp.where((ledger.credit[:k] <= 0).all(), allowed, 0)

    def advance(search: Evaluator, carry: tuple[Any, Array], i: Array) -> tuple[Evaluator, tuple[Any, Array]]:
        search, state = method.step(search, carry[0], rng.fold(i))
        return search.recorded(), (state, search.tally.spent - began)

    def going(carry: tuple[Any, Array]) -> Array:
        return (carry[1] < allowed) & (getattr(carry[0], "laps", 0) == laps)

    search, (state, used) = search.repeat(advance, (state, jnp.int32(0)), ITERATION_ELEMENTS, going)
    credit = ledger.credit[k] - used
    credit = jnp.where(getattr(state, "laps", 0) == laps, credit, jnp.minimum(credit, 0))
    gain = jnp.where(search.best.score < before, before - search.best.score, 0)
    entries = ledger.credit.at[k].set(credit), ledger.used.at[k].add(used), ledger.gain.at[k].add(gain)
    return search, state, Ledger(*entries, ledger.merit)


class FollowingPolish(Polish):
    """Between gradients it moves to any better point that another part has found, keeping its curvature."""

    def step(self, search: Evaluator, state: Descent, rng: Stream) -> tuple[Evaluator, Descent]:
        before = search.best.score
        jumps = before < state.record
        if state.differences is not None:
            jumps &= state.differences.done == 0
        moved = state._replace(x=search.best.x, continued=jnp.array(False), failures=jnp.int32(0))
        search, new = super().step(search, select(jumps, moved, state), rng)
        current = jumps | (search.best.score < before)
        return search, new._replace(record=jnp.where(current, search.best.score, state.record))
