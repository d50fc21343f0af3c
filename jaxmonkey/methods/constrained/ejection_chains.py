"""A local search among integers whose moves keep the equalities: what one variable takes, others give.

Unit steps along each axis measure a model, linear in the constraints and separable in the objective. A move
is a chain: one random change, and then those that best undo what the chain has broken so far.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core import scores
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import matmul, row

LINKS = 6
RIVALS = 8, 4, 8, 2, 8, 1  # row by row, the chains among which the model chooses: it may be wrong
BROKEN = 1e-6  # the least violation that counts, in squared unit steps
STALE = 2  # batches without a gain, after which the model is measured again


class Holding(NamedTuple):
    x: Array
    score: Array
    limits: Array


class Trade(NamedTuple):
    here: Holding
    record: Array  # the best score of the whole search
    centre: Array  # of the model
    table: Array  # all functions at the centre, a unit up each axis, and a unit down; infinite if unknown
    probed: Array  # rows of the table
    ready: Array  # whether that is all of them
    misses: Array  # batches since `here` changed

    def invalidated(self, changed: Array) -> "Trade":
        """It measures its model again."""
        score, record = (jnp.where(changed, jnp.inf, old) for old in (self.here.score, self.record))
        here, probed = self.here._replace(score=score), jnp.where(changed, 0, self.probed)
        return self._replace(here=here, record=record, probed=probed, ready=self.ready & ~changed)


@dataclasses.dataclass(frozen=True)
class EjectionChains(Part):
    rows: int

    def needs(self, search: Evaluator) -> Needs:
        return Needs(jacobian=True)

    def init(self, search: Evaluator, x: Array) -> Trade:
        worst, zero = jnp.asarray(jnp.inf, x.dtype), jnp.int32(0)
        table = jnp.full((2 * len(x) + 1, 1 + len(search.objective.equality_mask)), worst)
        here = Holding(search.space.round(x), worst, jnp.zeros_like(table[0, 1:]))
        return Trade(here, worst, here.x, table, zero, jnp.array(False), zero)

    def propose(self, search: Evaluator, state: Trade, rng: Stream) -> tuple[Trade, Proposal]:
        n, space = search.space.dim, search.space
        state = state._replace(
            centre=jnp.where(~state.ready & (state.probed == 0), state.here.x, state.centre)
        )
        taken = self.probes(space, state).astype(space.dtype)
        points = state.centre + taken[:, 1 : n + 1] - taken[:, n + 1 :]
        points = only_if(state.ready, lambda _: state.here.x + self.moves(search, state, rng), points)
        wanted = jnp.where(state.ready, self.rows, jnp.maximum(taken.sum().astype(jnp.int32), 1))
        return state, Proposal(points, wanted, unprojected=~state.ready)

    def probes(self, space: Space, state: Trade) -> Array:
        """For each row of a batch, a mask of the row of the table that it measures, if any."""
        possible = _possible(space, state.centre)
        return possible & (jnp.cumsum(possible) - 1 == state.probed + jnp.arange(self.rows)[:, None])

    def moves(self, search: Evaluator, state: Trade, rng: Stream) -> Array:
        space, n, here = search.space, search.space.dim, state.here
        changes = jnp.stack([state.table[1 : n + 1] - state.table[0], state.table[0] - state.table[n + 1 :]])
        known = jnp.isfinite(changes)
        changes = jnp.where(known, changes, 0)
        slopes = changes.sum(axis=0) / jnp.maximum(known.sum(axis=0), 1)
        bends = jnp.where(known[..., 0].all(axis=0), changes[0, :, 0] - changes[1, :, 0], 0)
        units = abs(slopes[:, 1:]).max(axis=0)
        effects, limits = (a / jnp.where(units > 0, units, jnp.inf) for a in (slopes[:, 1:], here.limits))
        equal, most = search.objective.equality_mask, max(RIVALS)
        moves, broken = _chains(space, here.x, effects, limits, equal, self.rows * most, rng)
        costs = (moves * (slopes[:, 0] + bends * (here.x - state.centre + moves / 2))).sum(axis=1)
        ranks = scores.of(costs, jnp.where(broken > BROKEN, broken, 0)).reshape(self.rows, most)
        ranks = jnp.where(np.arange(most) < np.resize(RIVALS, (self.rows, 1)), ranks, jnp.inf)
        return row(moves, np.arange(self.rows) * most + ranks.argmin(axis=1))

    def tell(self, search: Evaluator, state: Trade, reply: Reply, own: Array, rng: Stream) -> Trade:
        """It moves to any part's new best. Where no trade gains for long, it takes a bad one."""
        samples: Any = reply.samples
        stuck = own & (state.misses > STALE + 8 * search.space.dim // self.rows)
        feasible, least = search.feasible(reply.score), reply.score.min()
        stuck &= feasible.any() & ~(least < state.here.score)
        k = jnp.where(stuck, jnp.argmax(jnp.where(feasible, reply.score, -jnp.inf)), jnp.argmin(reply.score))
        moves = stuck | (least < jnp.where(own, state.here.score, state.record))
        here = select(
            moves, Holding(row(samples.x, k), row(reply.score, k), row(samples.constraints, k)), state.here
        )
        misses = jnp.where(moves, 0, state.misses + (own & state.ready))
        state = state._replace(here=here, record=jnp.minimum(state.record, least), misses=misses)
        return super().tell(search, state, reply, own, rng)

    def learn(self, search: Evaluator, state: Trade, reply: Reply, rng: Stream) -> Trade:
        taken = self.probes(search.space, state) & ~state.ready
        numbers = jnp.column_stack([reply.samples.value, reply.samples.constraints])  # type: ignore[list-item]
        numbers = row(scores.finite_or_worst(numbers), taken.argmax(axis=0))
        possible = _possible(search.space, state.centre)
        table = jnp.where(
            taken.any(axis=0)[:, None], numbers, jnp.where(possible[:, None], state.table, jnp.inf)
        )
        stale = (state.misses >= STALE) & (state.here.x != state.centre).any()
        ready = jnp.where(state.ready, ~stale, state.probed + self.rows >= possible.sum())
        probed = jnp.where(ready | state.ready, 0, state.probed + self.rows)
        return state._replace(table=table, probed=probed, ready=ready)


def _room(space: Space, x: Array) -> tuple[Array, Array]:
    """How far each integer can go down, and up."""
    integers = False if space.integers is None else space.integers
    return jnp.where(integers, jnp.ceil(space.floor - x), 0), jnp.where(
        integers, jnp.floor(space.ceiling - x), 0
    )


def _possible(space: Space, x: Array) -> Array:
    down, up = _room(space, x)
    return jnp.concatenate([np.ones(1, bool), up > 0, down < 0])


def _chains(
    space: Space, x: Array, effects: Array, limits: Array, equal: np.ndarray, count: int, rng: Stream
) -> tuple[Array, Array]:
    """Moves from `x`, and what each leaves broken. `effects` are those of a unit of each variable."""

    def excess(limits: Array) -> Array:
        return jnp.where(equal, limits, jnp.maximum(limits, 0))

    def link(number: Array, moves: Array) -> Array:
        size, sign, luck = rng.fold(number).uniforms(3, moves.shape)
        now = limits + matmul(moves, effects)
        wrong = excess(now)
        pull = -matmul(wrong, effects.T)
        stiffness = matmul((equal | (wrong > 0)).astype(x.dtype), effects.T**2)
        undoing = jnp.sign(pull) * jnp.maximum(jnp.round(abs(pull) / jnp.maximum(stiffness, BROKEN)), 1)
        random = jnp.where(sign < 0.5, -1, 1) * jnp.floor(jnp.maximum(space.width / 2, 3) ** size**2)
        amounts = jnp.where(
            moves == 0, jnp.clip(jnp.where(number == 0, random, undoing), *_room(space, x)), 0
        )
        left = (excess(now[:, None] + amounts[..., None] * effects) ** 2).sum(axis=2)
        ranks = (jnp.where(number == 0, 0, left) + BROKEN) * (1 + luck)
        chosen = jnp.arange(space.dim) == jnp.where(amounts == 0, jnp.inf, ranks).argmin(axis=1)[:, None]
        going = (number == 0) | ((wrong**2).sum(axis=1, keepdims=True) > BROKEN)
        return moves + jnp.where(chosen & going, amounts, 0).astype(x.dtype)

    moves = lax.fori_loop(0, LINKS, link, jnp.zeros((count, space.dim), x.dtype))
    return moves, (excess(limits + matmul(moves, effects)) ** 2).sum(axis=1)
