"""The default method: three searches with different strengths take turns, and the one that gains gets more."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, flag
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.coordinate import CoordinateSearch, Sweep
from jaxmonkey.methods.polish import Descent, Polish
from jaxmonkey.methods.restart_cmaes import FULL_COVARIANCE_LIMIT, Attempts, RestartCMAES
from jaxmonkey.methods.slopes import ITERATION_ELEMENTS
from jaxmonkey.methods.tune import P

DESCENT, SWEEP, EVOLUTION = range(3)


class Ledger(NamedTuple):
    """One entry for each part."""

    credit: Array  # evaluations left in this round
    used: Array  # evaluations made in this round
    gain: Array  # fall of the best score in this round
    merit: Array  # a fading count of the rounds in which it gained fastest


class Portfolio(NamedTuple):
    descent: Descent
    sweep: Sweep
    evolution: Attempts
    ledger: Ledger


class Auto(Method):
    """L-BFGS for smooth problems, coordinate search for separable ones, and CMA-ES with restarts for the rest.

    gradients: whether L-BFGS uses jax.grad, in place of finite differences.
    """

    gradients: bool = flag(False)

    _lighter = "fewer dimensions"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Any]:
        if search.objective.noisy:  # the other parts trust single values
            return RestartCMAES().init(search, rng)
        search, first = search.populate(rng, 1)
        x, zeros = first.x[0], jnp.zeros(3, search.space.dtype)
        return search, Portfolio(
            Polish(gradients=self.gradients).starting_at(search, x),
            CoordinateSearch().first_sweep(search),
            RestartCMAES().starting_at(search, x),
            Ledger(zeros, zeros, zeros, jnp.array([P.m0, P.m1, 0.0], zeros.dtype)),
        )

    def step(self, search: Evaluator, state: Any, rng: Stream) -> tuple[Evaluator, Any]:
        """A round of three turns; in many dimensions, a part of one."""
        if search.objective.noisy:
            return RestartCMAES().step(search, state, rng)
        descending, sweeping, evolving = rng.split(3)
        ledger = funded(search, state.ledger)

        def descend(search: Evaluator, descent: Descent, rng: Stream) -> tuple[Evaluator, Descent]:
            return Polish(gradients=self.gradients).step(search, following_best(search, descent), rng)

        def same_start(descent: Descent) -> Array:
            return descent.starts == state.descent.starts

        search, descent, ledger = turn(
            search, DESCENT, descend, state.descent, ledger, descending, same_start
        )
        search, sweep, ledger = turn(
            search, SWEEP, CoordinateSearch(rounds=P.rounds).step, state.sweep, ledger, sweeping
        )
        search, evolution, ledger = turn(
            search,
            EVOLUTION,
            RestartCMAES(initial_step=P.sigma, local_effort=P.local).step,
            state.evolution,
            ledger,
            evolving,
        )
        return search, Portfolio(descent, sweep, evolution, ledger)


def funded(search: Evaluator, ledger: Ledger) -> Ledger:
    """Once all have used their credit, share out the evaluations of a new round."""
    n, over = search.space.dim, (ledger.credit <= 0).all()
    pace = ledger.gain / jnp.maximum(ledger.used, 1)
    leader = (pace == pace.max()) & (pace > 0)
    merit = jnp.where(ledger.used > 0, P.fade * ledger.merit + (1 - P.fade) * leader, ledger.merit)
    floor = jnp.array([P.b0, P.b1, 1.0] if n <= FULL_COVARIANCE_LIMIT else [P.h0, P.h1, P.h2], merit.dtype)
    weights = floor + P.boost * merit
    credit = ledger.credit + jnp.clip(search.budget / 10, 10 * n, P.round * n) * weights / weights.sum()
    new = Ledger(credit, jnp.zeros_like(credit), jnp.zeros_like(credit), merit)
    return Ledger(*(jnp.where(over, a, b) for a, b in zip(new, ledger, strict=True)))


def turn(
    search: Evaluator,
    part: int,
    step: Callable[[Evaluator, Any, Stream], tuple[Evaluator, Any]],
    state: Any,
    ledger: Ledger,
    rng: Stream,
    wanted: Callable[[Any], Any] = lambda state: True,
) -> tuple[Evaluator, Any, Ledger]:
    """Step a part while it has credit and wants more, if the parts before it have had their turns."""
    before, began = search.best.score, search.tally.spent
    due = (ledger.credit[:part] <= 0).all()
    allowed = jnp.where(
        due, jnp.minimum(ledger.credit[part], max(ITERATION_ELEMENTS // search.space.dim, 1)), 0
    )

    def advance(search: Evaluator, carry: tuple[Any, Array], k: Array) -> tuple[Evaluator, tuple[Any, Array]]:
        search, state = step(search, carry[0], rng.fold(k))
        return search.recorded(), (state, search.tally.spent - began)

    search, (state, used) = search.repeat(
        advance, (state, jnp.int32(0)), 2**30, lambda carry: (carry[1] < allowed) & wanted(carry[0])
    )
    credit = ledger.credit[part] - used
    credit = jnp.where(wanted(state), credit, jnp.minimum(credit, 0))
    gain = jnp.where(search.best.score < before, before - search.best.score, 0)
    own = jnp.arange(3) == part
    ledger = ledger._replace(
        credit=jnp.where(own, credit, ledger.credit),
        used=ledger.used + jnp.where(own, used, 0),
        gain=ledger.gain + jnp.where(own, gain, 0),
    )
    return search, state, ledger


def following_best(search: Evaluator, descent: Descent) -> Descent:
    """Between gradients, move to a better point that another part has found. The curvature is kept."""
    jumps = search.best.score < descent.known_best
    if descent.differences is not None:
        jumps &= descent.differences.done == 0
    return descent._replace(
        x=jnp.where(jumps, search.best.x, descent.x),
        continued=descent.continued & ~jumps,
        failures=jnp.where(jumps, 0, descent.failures),
    )
