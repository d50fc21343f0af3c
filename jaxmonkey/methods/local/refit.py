"""A descent on the variables that are not choices, with the choices held, for as long as it is promising."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import kept
from jaxmonkey.methods.local.choice_moves import Moves

# A fit goes on while, within its patience, it gains this share of its distance to the score that it must
# beat; or once it leads, this share of all that it has gained.
CATCHING_UP, LEADING = 0.2, 0.05


class Fit(NamedTuple):
    inner: Any  # the descent's state
    best: Population
    is_polish: Array  # whether it lasts until the descent itself ends
    first_score: Array  # the first that was feasible
    last_gain_score: Array
    waited: Array  # evaluations since then
    has_ended: Array


@dataclasses.dataclass(frozen=True)
class Refit:
    moves: Moves | None  # None if there are no choices to hold
    descent: Part
    patience: int  # the evaluations in which the descent takes a step or two
    leading: float = LEADING

    def started(self, search: Evaluator, previous: Fit | None, x: Array, is_polish: Array) -> Fit:
        """It keeps the curvature of the `previous` fit, since most of the choices are the same."""
        space, worst = search.space, jnp.full((), jnp.inf, x.dtype)
        if search.constrained:  # the evaluation cache keeps no constraint values, so the start must miss it
            x += 100 * jnp.finfo(x.dtype).eps * (space.lower + space.width / 2 - x)
        best = Population(space.round(x), worst)
        held = self._held(search, best)
        if previous is None:
            inner = self.descent.init(held, best.x)
        else:
            inner = self.descent.warm_started(held, previous.inner, best.x)
        return Fit(
            inner=inner,
            best=best,
            is_polish=is_polish,
            first_score=worst,
            last_gain_score=worst,
            waited=jnp.int32(0),
            has_ended=jnp.array(False),
        )

    def propose(self, search: Evaluator, fit: Fit, rng: Stream) -> tuple[Fit, Proposal]:
        held = self._held(search, fit.best)
        inner, proposal = self.descent.propose(held, fit.inner, rng)
        return fit._replace(inner=inner), proposal.completed(held, None)

    def step(self, search: Evaluator, fit: Fit, reply: Reply, to_beat: Any, own: Array, rng: Stream) -> Fit:
        """Under `vmap`, the runs whose `own` batch this was not stay as they are."""
        reply = reply.taken(slice(self.descent.rows))
        found = Population(reply.samples.x, reply.score).fittest()
        best = found.where(found.score < fit.best.score, fit.best)
        inner = self.descent.step(self._held(search, best), fit.inner, reply, own, rng)

        first_score = jnp.where(search.feasible(fit.first_score), fit.first_score, best.score)
        behind = best.score - to_beat
        needed = jnp.where(behind > 0, CATCHING_UP * behind, self.leading * (first_score - best.score))
        gains = fit.last_gain_score - best.score > needed
        waited = jnp.where(gains, 0, fit.waited + reply.done.sum(dtype=jnp.int32))
        # SQP may near its answer from outside, where the best feasible score says nothing of its progress.
        is_outside = search.constrained & search.feasible(best.score) & ~search.feasible(found.score)
        gives_up = (waited >= self.patience) & ~fit.is_polish & ~is_outside
        new = fit._replace(
            best=best,
            first_score=first_score,
            last_gain_score=jnp.where(gains, best.score, fit.last_gain_score),
            waited=waited,
            has_ended=gives_up | (self.descent.attempts(inner) > 0),
        )
        return kept(own, new, fit)._replace(inner=inner)

    def _held(self, search: Evaluator, best: Population) -> Evaluator:
        """The search as the descent sees it: with these choices, and with the fit's own best point."""
        tally = search.tally._replace(best=search.best._replace(x=best.x, score=best.score), minima=None)
        space = search.space if self.moves is None else self.moves.held(search.space, best.x)
        return dataclasses.replace(search, space=space, tally=tally)
