"""Local descents side by side. Each walker has rows of its own, and is wherever it is in its own descent.

A walker that ends reports its minimum, and starts again where `Hops` says.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.methods.local.confirmations import ENOUGH, Confirmations, has_reached
from jaxmonkey.methods.local.descent import Descent, Walker, relocated
from jaxmonkey.methods.local.hops import Basin, Hops

NOBODY = -1
# Coordinates that one iteration hands to the objective: about a tenth of a second of a cheap one.
ITERATION_ELEMENTS = 2**24
# A descent toward the best known minimum ends once its gains are small beside this share of the usual
# difference in value between minima.
RESOLUTION = 0.03


class Walkers(NamedTuple):
    """The first five have a leading axis of walkers."""

    walkers: Walker
    basins: Basin
    is_borrowed: Array  # whether its descent goes back to the best point of another part
    minimum_x: Array  # where a descent has just converged
    minimum_score: Array
    leader: Array  # the walker whose descent holds the best point, or NOBODY
    record: Array  # the search's best score, when a walker last held it
    stepped: Array  # whether any has taken a step in the last batch
    led_descents: Array  # that have ended
    confirmations: Confirmations | None = None  # for least squares

    def invalidated(self, changed: Array) -> "Walkers":
        unknown = jnp.full_like(self.minimum_score, jnp.inf)
        forgetful = self._replace(
            walkers=jax.vmap(relocated)(self.walkers, self.walkers.x, unknown),
            basins=self.basins._replace(score=unknown),
            minimum_score=unknown,
            record=unknown[0],
        )
        return select(changed, forgetful, self)


@dataclasses.dataclass(frozen=True)
class Lockstep(Part):
    count: int  # of walkers
    descent: Descent
    hops: Hops
    hopeless: float = 1e-4  # a descent is given up when a step gains this share of its distance to the best
    leader_alone: bool = False  # whether the others wait while one descends from the best point

    @property
    def rows(self) -> int:  # type: ignore[override]
        return self.count * self.descent.rows

    def needs(self, search: Evaluator) -> Needs:
        return Needs(gradients=self.rows * self.descent.exact)

    def init(self, search: Evaluator, x: Array) -> Walkers:
        """The first walker starts at `x`, and the others anywhere."""
        space = search.space
        others = jax.vmap(lambda number: self.hops.anywhere(space, search.noise.fold(number)))(self._numbers)
        starts = jnp.where(self._numbers[:, None] == 0, x, others)
        scores = jnp.where((starts == search.best.x).all(axis=1), search.best.score, jnp.inf)
        return Walkers(
            walkers=jax.vmap(functools.partial(self.descent.start, space))(starts, scores),
            basins=jax.vmap(self.hops.init)(starts),
            is_borrowed=jnp.zeros(self.count, bool),
            minimum_x=starts,
            minimum_score=jnp.full_like(scores, jnp.inf),
            leader=jnp.int32(0),
            record=search.best.score,
            stepped=jnp.array(False),
            led_descents=jnp.int32(0),
            confirmations=Confirmations.none(x, self.count) if self.descent.is_gauss_newton else None,
        )

    def warm_started(self, search: Evaluator, state: Walkers, x: Array) -> Walkers:
        new = self.init(search, x)
        return new._replace(walkers=new.walkers._replace(memory=state.walkers.memory))

    def propose(self, search: Evaluator, state: Walkers, rng: Stream) -> tuple[Walkers, Proposal]:
        state = self._with_best_point(search, state)
        each = jax.vmap(functools.partial(self.descent.propose, search.space))(_without_memory(state.walkers))
        points, wanted, with_gradient = (field.reshape(self.rows, *field.shape[2:]) for field in each)
        if self.leader_alone:
            goes = (state.leader == NOBODY) | (state.leader == self._numbers)
            wanted &= jnp.repeat(goes, self.descent.rows)
        return state, Proposal(points, wanted, with_gradient)

    def learn(self, search: Evaluator, state: Walkers, reply: Reply, rng: Stream) -> Walkers:
        replies = (reply if self.descent.exact else reply._replace(gradient=None, hessian=None)).split(
            self.count
        )
        walkers = jax.vmap(functools.partial(self.descent.learn, search))(
            _without_memory(state.walkers), replies
        )

        least = replies.score.min(axis=1)
        sets_record = (least.min() < state.record) & (least.min() <= search.best.score)
        return state._replace(
            walkers=walkers._replace(memory=state.walkers.memory),
            leader=jnp.where(sets_record, jnp.argmin(least).astype(jnp.int32), state.leader),
            record=jnp.where(sets_record, least.min(), state.record),
            stepped=walkers.has_step.any(),
            minimum_score=jnp.full_like(state.minimum_score, jnp.inf),
        )

    def adapt(self, search: Evaluator, state: Walkers, rng: Stream) -> Walkers:
        """Those whose line searches are over move, and may start again. Those with a gradient take aim."""

        def aim(walker: Walker) -> Walker:
            aimed = self.descent.aimed(search, walker)
            # For a lone walker, `only_if` has chosen already, and a select would be a pass over its pairs.
            return aimed if self.count == 1 else select(walker.has_gradient, aimed, walker)

        any_moves, no_ends = state.walkers.has_step.any(), jnp.zeros(self.count, bool)
        state, ends = only_if(any_moves, lambda pair: self._moved(search, pair[0]), (state, no_ends))
        state = only_if(ends.any(), lambda state: self._restarted(search, state, ends, rng), state)
        return state._replace(walkers=only_if(state.walkers.has_gradient.any(), jax.vmap(aim), state.walkers))

    def iteration_ends(self, search: Evaluator, state: Walkers, used: Array) -> Array:
        """An iteration is one step, or in many dimensions a piece of one."""
        return state.stepped | (used >= max(ITERATION_ELEMENTS // search.space.dim, 1))

    def attempts(self, state: Walkers) -> Array:
        """With several walkers on a fit, the first attempt lasts until they confirm its answer."""
        if state.confirmations is None or self.count == 1:
            return state.led_descents
        return state.confirmations.count // ENOUGH

    def is_independent(self, state: Walkers) -> Array:
        return jnp.repeat(~state.is_borrowed, self.descent.rows)

    def evidence(self, state: Walkers) -> Array | None:
        return None if state.confirmations is None else state.confirmations.evidence(state.leader == NOBODY)

    def minima(self, state: Walkers) -> Population:
        return Population(state.minimum_x, state.minimum_score)

    @property
    def _numbers(self) -> Array:
        return jnp.arange(self.count, dtype=jnp.int32)

    def _with_best_point(self, search: Evaluator, state: Walkers) -> Walkers:
        """The leader, or else the first walker, moves to a better point that none of them has found."""
        best, walkers = search.best, _without_memory(state.walkers)
        chosen = jnp.maximum(state.leader, 0)
        moves = (self._numbers == chosen) & (best.score < state.record)
        moves &= jax.vmap(self.descent.is_between_steps)(walkers)
        is_elsewhere = (walkers.x != best.x).any(axis=1)  # the first walker may only be learning its score

        def move(flag: Array, walker: Walker) -> Walker:
            return select(flag, relocated(walker, best.x, best.score), walker)

        return state._replace(
            walkers=jax.vmap(move)(moves, walkers)._replace(memory=state.walkers.memory),
            is_borrowed=state.is_borrowed | (moves & is_elsewhere),
            leader=jnp.where(moves.any(), chosen, state.leader),
            record=jnp.where(moves.any(), best.score, state.record),
        )

    def _moved(self, search: Evaluator, state: Walkers) -> tuple[Walkers, Array]:
        """The walkers after their steps, and a mask of those whose descents end there."""
        is_due = state.walkers.has_step
        moved, move = jax.vmap(functools.partial(self.descent.moved, search))(state.walkers)
        gives_up = self._is_hopeless(search, state, Population(moved.x, moved.score), move.gain)
        is_minimum = is_due & move.is_minimum
        if state.confirmations is not None:
            seen = state.confirmations.with_effects(state.walkers.memory.effects, state.walkers.score)
            state = state._replace(confirmations=seen)
        state = state._replace(
            walkers=jax.vmap(select)(is_due, moved, state.walkers),
            minimum_x=jnp.where(is_minimum[:, None], moved.x, state.minimum_x),
            minimum_score=jnp.where(is_minimum, moved.score, state.minimum_score),
        )
        return state, is_due & (move.ends | gives_up)

    def _is_hopeless(self, search: Evaluator, state: Walkers, moved: Population, gains: Array) -> Array:
        """A mask of the walkers that gain too slowly to catch up. The leader always goes on."""
        if not self.descent.rule.searches_lines():  # its steps may go uphill
            return jnp.zeros(self.count, bool)
        behind, follows = moved.score - search.tally.score_to_beat, self._numbers != state.leader
        if state.confirmations is None:
            return follows & (gains < self.hopeless * (behind + RESOLUTION * state.basins.gap))
        # A fit's descent toward the best minimum goes on until it is seen to be the same one.
        has_arrived = has_reached(search.space, Population(search.best.x, search.best.score), moved)
        return follows & ((gains < self.hopeless * behind) | has_arrived)

    def _restarted(self, search: Evaluator, state: Walkers, ends: Array, rng: Stream) -> Walkers:
        """The walkers whose descents have ended start new ones."""

        def restart(number: Array, walker: Walker, basin: Basin) -> tuple[tuple[Walker, Basin], Array]:
            end, is_borrowed = Population(walker.x, walker.score), state.is_borrowed[number]
            basin, x, is_random = self.hops.after_descent(search, basin, end, is_borrowed, rng.fold(number))
            return (self.descent.start(search.space, x), basin), is_random

        restarted, is_random = jax.vmap(restart)(self._numbers, state.walkers, state.basins)
        walkers, basins = jax.vmap(select)(ends, restarted, (state.walkers, state.basins))
        is_leader, confirmations = self._numbers == state.leader, state.confirmations
        if confirmations is not None:
            ended = Population(state.walkers.x, state.walkers.score)
            confirmations = confirmations.after(
                search, ended, ends & ~is_leader, state.walkers.memory.effects
            )
            confirmations = confirmations._replace(
                is_random=jnp.where(ends, is_random, confirmations.is_random)
            )
        leader_ends = (ends & is_leader).any()
        return state._replace(
            walkers=walkers,
            basins=basins,
            is_borrowed=jnp.where(ends, basins.is_foreign & ~is_random, state.is_borrowed),
            leader=jnp.where(leader_ends, NOBODY, state.leader),
            led_descents=state.led_descents + leader_ends,
            confirmations=confirmations,
        )


def _without_memory(walkers: Walker) -> Walker:
    """The curvature is most of a walker, and would be copied by code that has no need of it."""
    return walkers._replace(memory=None)
