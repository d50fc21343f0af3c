"""A part that must rank more points than a batch has rows."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Job, Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if

FEWEST_ROWS = 4  # that are worth ranking


def in_pieces(rows: int, build: Callable[[int], Part]) -> Part:
    """The part that `build` makes for this many rows, or if they are too few, for about twice the fewest."""
    return (
        build(rows)
        if rows >= FEWEST_ROWS
        else InPieces(rows, build(rows * math.ceil(2 * FEWEST_ROWS / rows)))
    )


class PiecesState(NamedTuple):
    inner: Any
    points: Array  # of the part's proposal
    wanted: Array  # how many of those it needs
    received: Any  # the fields of their samples, as a plain tuple, since they are not to be scored again
    done: Array  # rows that are back
    key: Array  # of the proposal's random numbers


@dataclasses.dataclass(frozen=True)
class InPieces(Part):
    """The `inner` part's proposal goes out over several batches. It needs values alone, at its first rows."""

    rows: int
    inner: Part  # its rows are a multiple of these

    def init(self, search: Evaluator, x: Array) -> PiecesState:
        points, zero = jnp.broadcast_to(x, (self.inner.rows, len(x))), jnp.int32(0)
        blank = Reply.blank(Job(points, jnp.zeros(len(points), bool)), search.objective)
        return PiecesState(
            inner=self.inner.init(search, x),
            points=points,
            wanted=zero,
            received=tuple(blank.samples),
            done=zero,
            key=jnp.zeros(2, jnp.uint32),
        )

    def propose(self, search: Evaluator, state: PiecesState, rng: Stream) -> tuple[PiecesState, Proposal]:
        def renewed(state: PiecesState) -> PiecesState:
            inner, proposal = self.inner.propose(search, state.inner, rng)
            return state._replace(
                inner=inner, points=proposal.points, wanted=proposal.wanted, key=jnp.stack(rng.key)
            )

        state = only_if(state.done == 0, renewed, state)
        piece = lax.dynamic_slice_in_dim(state.points, state.done, self.rows)
        return state, Proposal(piece, state.wanted - state.done, noise_key=state.key)

    def learn(self, search: Evaluator, state: PiecesState, reply: Reply, rng: Stream) -> PiecesState:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=state.done, axis=0)
        received = jax.tree.map(put, state.received, tuple(reply.samples._replace(gradient_failed=None)))
        return state._replace(received=received, done=state.done + self.rows)

    def adapt(self, search: Evaluator, state: PiecesState, rng: Stream) -> PiecesState:
        is_complete = (state.done > 0) & (state.done >= jnp.minimum(state.wanted, self.inner.rows))
        done = jnp.arange(self.inner.rows) < state.done
        reply = Reply(Sample(*state.received), done, jnp.array(False)).without(~done)
        proposing = dataclasses.replace(rng, key=(state.key[0], state.key[1]))
        inner = self.inner.tell(search, state.inner, reply, is_complete, proposing)
        return state._replace(inner=inner, done=jnp.where(is_complete, 0, state.done))

    def attempts(self, state: PiecesState) -> Any:
        return self.inner.attempts(state.inner)

    def is_independent(self, state: PiecesState) -> Any:
        return self.inner.is_independent(state.inner)

    def scope(self, search: Evaluator, state: PiecesState) -> Any:
        return self.inner.scope(search, state.inner)

    def groups(self, state: PiecesState) -> Array | None:
        return self.inner.groups(state.inner)

    def recommendation(self, search: Evaluator, state: PiecesState) -> Array:
        return self.inner.recommendation(search, state.inner)
