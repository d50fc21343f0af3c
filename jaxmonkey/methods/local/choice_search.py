"""An iterated local search over choices, which fits the other variables again before it rejects a move.

A first design tries every option. Then two phases alternate. A sweep evaluates each move from the incumbent
as it is, and takes any gain. A fit holds the choices of the incumbent or of one move, and descends on the
other variables. When every move has failed, the best point is polished, and a kick leads away from it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import if_any, only_if, select
from jaxmonkey.methods.local.choice_moves import Moves
from jaxmonkey.methods.local.refit import Refit

DESIGNING, SWEEPING, FITTING, CHOOSING = range(4)
INCUMBENT = -1  # in place of a move's number, for a fit of the incumbent itself
LEAST_DESIGN = 16  # points
RATION = 8  # of failed fits among the swaps. Each kick adds one
POLISHING_PROGRESS = 0.8  # the share of the budget from which the best point is polished in any case


class Neighbours(NamedTuple):
    """What is known of each move from the incumbent."""

    is_swept: Array
    scores: Array  # at its last sweep
    fits: Array  # how many it has had
    has_failed: Array  # in a fit

    def outdated_if(self, flag: Array) -> "Neighbours":
        return self._replace(is_swept=self.is_swept & ~flag, has_failed=self.has_failed & ~flag)


class ChoiceState(NamedTuple):
    phase: Array
    design_key: Array
    designed: Array  # points so far
    incumbent: Population
    needs_fit: Array  # whether its choices have changed since the other variables were fitted
    neighbours: Neighbours
    proposed: Array  # the moves in the current batch of a sweep
    fit: Any  # None if there are only choices
    fitted_move: Array
    record: Array  # the least score that it has seen
    polished: Array  # the least score at the end of a polish
    kicks: Array

    def invalidated(self, changed: Array) -> "ChoiceState":
        record, polished = (jnp.where(changed, jnp.inf, score) for score in (self.record, self.polished))
        return self._replace(
            record=record, polished=polished, neighbours=self.neighbours.outdated_if(changed)
        )


@dataclasses.dataclass(frozen=True)
class ChoiceSearch(Part):
    rows: int
    moves: Moves
    sweep_rows: int  # the most that a batch of a sweep takes
    refit: Refit | None  # None if there are only choices

    def needs(self, search: Evaluator) -> Needs:
        return Needs() if self.refit is None else self.refit.descent.needs(search)

    def init(self, search: Evaluator, x: Array) -> ChoiceState:
        worst, count = jnp.full((), jnp.inf, x.dtype), len(self.moves.table)
        none = jnp.zeros(count, bool)
        return ChoiceState(
            phase=jnp.int32(DESIGNING),
            design_key=search.noise.key_data(),
            designed=jnp.int32(0),
            incumbent=Population(search.space.round(x), worst),
            needs_fit=jnp.array(True),
            neighbours=Neighbours(none, jnp.full(count, worst), jnp.zeros(count, jnp.int32), none),
            proposed=jnp.zeros(self.sweep_rows, jnp.int32),
            fit=self.refit and self.refit.started(search, None, x, is_polish=jnp.array(False)),
            fitted_move=jnp.int32(INCUMBENT),
            record=worst,
            polished=worst,
            kicks=jnp.int32(0),
        )

    def propose(self, search: Evaluator, state: ChoiceState, rng: Stream) -> tuple[ChoiceState, Proposal]:
        space = search.space
        blank = Proposal(jnp.tile(state.incumbent.x, (self.rows, 1)), 0).completed(search, None)

        def design(_: Any) -> tuple[ChoiceState, Proposal]:
            # All its batches have one stream, so that they shuffle the options alike.
            stream = Stream((state.design_key[0], state.design_key[1]), space.dtype)
            points = self.moves.design(space, state.designed + jnp.arange(self.rows, dtype=jnp.int32), stream)
            return state, Proposal(points, self._design_size(search) - state.designed).completed(search, None)

        def sweep(_: Any) -> tuple[ChoiceState, Proposal]:
            is_due = self._are_unswept(search, state)
            _, chosen = lax.top_k(is_due + rng.uniform(len(is_due)) / 2, self.sweep_rows)
            apply = jax.vmap(self.moves.applied, (None, None, 0))
            points = apply(space, state.incumbent.x, jnp.resize(chosen, (self.rows,)))
            proposal = Proposal(points, jnp.clip(is_due.sum(), 1, self.sweep_rows))
            return state._replace(proposed=chosen), proposal.completed(search, None)

        def descend(_: Any) -> tuple[ChoiceState, Proposal]:
            assert self.refit is not None
            fit, own = self.refit.propose(search, state.fit, rng)
            return state._replace(fit=fit), jax.tree.map(
                lambda new, old: old.at[: len(new)].set(new), own, blank
            )

        pair = only_if(state.phase == DESIGNING, design, (state, blank))
        pair = only_if(state.phase == SWEEPING, sweep, pair)
        return pair if self.refit is None else only_if(state.phase == FITTING, descend, pair)

    def step(
        self, search: Evaluator, state: ChoiceState, reply: Reply, own: Array, rng: Stream
    ) -> ChoiceState:
        found = Population(reply.samples.x, reply.score).fittest()
        is_designing, is_sweeping, is_fitting = (
            own & (state.phase == p) for p in (DESIGNING, SWEEPING, FITTING)
        )
        state = state._replace(record=jnp.minimum(state.record, found.score))
        state = select(is_designing, self._after_design(search, state, found), state)
        state = select(is_sweeping, self._after_sweep(state, reply, found), state)
        if (refit := self.refit) is not None:
            to_beat = state.incumbent.score
            fit = if_any(
                is_fitting, lambda fit: refit.step(search, fit, reply, to_beat, is_fitting, rng), state.fit
            )
            state = only_if(is_fitting & fit.has_ended, _after_fit, state._replace(fit=fit))
        return only_if(
            state.phase == CHOOSING, lambda state: self._with_next_phase(search, state, rng), state
        )

    def attempts(self, state: ChoiceState) -> Array:
        return state.kicks

    def is_independent(self, state: ChoiceState) -> bool:
        return True

    def minima(self, state: ChoiceState) -> Population | None:
        return None if self.refit is None else self.refit.descent.minima(state.fit.inner)

    def _design_size(self, search: Evaluator) -> Array:
        return jnp.clip(search.budget / 2, 1, max(self.moves.counts.max(), LEAST_DESIGN)).astype(jnp.int32)

    def _after_design(self, search: Evaluator, state: ChoiceState, found: Population) -> ChoiceState:
        designed = state.designed + self.rows
        return state._replace(
            phase=jnp.where(designed >= self._design_size(search), CHOOSING, state.phase),
            designed=designed,
            incumbent=found.where(found.score < state.incumbent.score, state.incumbent),
        )

    def _after_sweep(self, state: ChoiceState, reply: Reply, found: Population) -> ChoiceState:
        old, gains = state.neighbours, found.score < state.incumbent.score
        places = jnp.where(reply.done[: self.sweep_rows], state.proposed, len(old.scores))
        scores = old.scores.at[places].set(reply.score[: self.sweep_rows], mode="drop")
        # Only the best gain is taken, so the others are tried again from there.
        is_pending = gains & (scores < state.incumbent.score)
        is_swept = old.is_swept.at[places].set(True, mode="drop") & ~is_pending
        return state._replace(
            phase=jnp.int32(CHOOSING),
            incumbent=found.where(gains, state.incumbent),
            needs_fit=state.needs_fit | gains,
            neighbours=old._replace(is_swept=is_swept, scores=scores, has_failed=old.has_failed & ~gains),
        )

    def _with_next_phase(self, search: Evaluator, state: ChoiceState, rng: Stream) -> ChoiceState:
        """The first that is due of: a polish, a sweep, a fit of the incumbent, one of a move, and a kick."""
        space, best = search.space, Population(search.best.x, search.best.score)
        state = self._with_incumbent(search, state, best, best.score < state.record)
        state = state._replace(record=jnp.minimum(state.record, best.score))
        if self.refit is None:  # a sweep that has gained is followed by another
            repeats = state.needs_fit & ~self._are_unswept(search, state).any()
            neighbours = state.neighbours.outdated_if(repeats)
            state = state._replace(neighbours=neighbours, needs_fit=state.needs_fit & ~repeats)

        move, has_move = self._next_move(search, state)
        has_unswept = self._are_unswept(search, state).any()
        is_exhausted = ~(has_unswept | state.needs_fit | has_move)
        can_polish = (self.refit is not None) & _is_clearly_below(best.score, state.polished)
        polishes = can_polish & (is_exhausted | (search.progress > POLISHING_PROGRESS))
        kicks = is_exhausted & ~polishes

        kicked = Population(
            space.round(self.moves.kicked(space, best.x, rng)), jnp.full_like(best.score, jnp.inf)
        )
        state = self._with_incumbent(search, state, select(kicks, kicked, best), kicks | polishes)
        state = state._replace(
            phase=jnp.int32(SWEEPING),
            neighbours=state.neighbours.outdated_if(kicks),
            kicks=state.kicks + kicks,
        )
        if self.refit is None:
            return state
        fits_a_move = ~(polishes | kicks | state.needs_fit)
        start = jnp.where(fits_a_move, self.moves.applied(space, state.incumbent.x, move), state.incumbent.x)
        return state._replace(
            phase=jnp.where(has_unswept & ~polishes, state.phase, FITTING),
            fit=self.refit.started(search, state.fit, start, polishes),
            fitted_move=jnp.where(fits_a_move, move, INCUMBENT),
        )

    def _next_move(self, search: Evaluator, state: ChoiceState) -> tuple[Array, Array]:
        """The move to fit, and whether there is any. They take turns, and those that swept best go first."""
        known, is_rationed = state.neighbours, self.moves.are_rationed
        is_over_ration = is_rationed & ((known.has_failed & is_rationed).sum() >= RATION + state.kicks)
        is_open = (
            self.moves.are_changes(search.space, state.incumbent.x) & ~known.has_failed & ~is_over_ration
        )
        has_turn = is_open & (known.fits == known.fits.min(where=is_open, initial=2**30))
        move = jnp.argmin(jnp.where(has_turn, jnp.nan_to_num(known.scores), jnp.inf))
        return move.astype(jnp.int32), is_open.any() & (self.refit is not None)

    def _with_incumbent(
        self, search: Evaluator, state: ChoiceState, new: Population, flag: Array
    ) -> ChoiceState:
        old_options, new_options = (self.moves.options(search.space, one.x) for one in (state.incumbent, new))
        differs = flag & (old_options != new_options).any()
        return state._replace(
            incumbent=new.where(flag, state.incumbent),
            needs_fit=state.needs_fit | differs,
            neighbours=state.neighbours.outdated_if(differs),
        )

    def _are_unswept(self, search: Evaluator, state: ChoiceState) -> Array:
        return self.moves.are_changes(search.space, state.incumbent.x) & ~state.neighbours.is_swept


def _after_fit(state: ChoiceState) -> ChoiceState:
    fit, old = state.fit, state.neighbours
    incumbent = fit.best.where(fit.best.score < state.incumbent.score, state.incumbent)
    is_move = jnp.arange(len(old.fits)) == state.fitted_move
    neighbours = old._replace(fits=old.fits + is_move, has_failed=old.has_failed | is_move)
    # A gain of mere rounding does not open the other moves again, which could go on for ever.
    has_moved = _is_clearly_below(incumbent.score, state.incumbent.score) & ~fit.is_polish
    return state._replace(
        phase=jnp.int32(CHOOSING),
        incumbent=incumbent,
        needs_fit=jnp.array(False),
        neighbours=neighbours.outdated_if(has_moved),
        polished=jnp.where(fit.is_polish, incumbent.score, state.polished),
    )


def _is_clearly_below(score: Array, other: Array) -> Array:
    return score + jnp.finfo(score.dtype).eps ** 0.5 * abs(score) < other
