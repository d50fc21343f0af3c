"""An algorithm portfolio: several searches side by side, each with its own slice of every batch.

`shares` says which slices are live. Where a batch is too narrow for a slice each, parts share one in turns.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import if_any, kept
from jaxmonkey.methods.shared.shares import Ledger, Report, Share, Shares

# An iteration has at most this many evaluations times dimensions, so that callbacks come every 0.2 s or so.
ITERATION_ELEMENTS = 2**25


class Member(NamedTuple):
    part: Part
    share: Share
    first: int = 0  # row of its slice. Members with the same first row take turns

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.part.rows)


class PortfolioState(NamedTuple):
    parts: dict[str, Any]  # their states
    ledger: Ledger
    is_live: Array  # for each part, whether it has proposed for the current batch
    wanted: Array  # the rows of that batch which the parts want
    memory: Any = None  # the evaluation cache, if it keeps one


@dataclasses.dataclass(frozen=True)
class Portfolio(Part):
    rows: int
    members: dict[str, Member]
    filled: bool = False
    unit: int | None = None  # of the shares, in evaluations; by default the dimension

    def needs(self, search: Evaluator) -> Needs:
        needs = [(member.first, member.part.needs(search)) for member in self.members.values()]
        return Needs(
            gradients=max((first + own.gradients for first, own in needs if own.gradients), default=0),
            jacobian=any(own.jacobian for _, own in needs),
        )

    def init(self, search: Evaluator, x: Array) -> PortfolioState:
        return PortfolioState(
            parts={name: member.part.init(search, x) for name, member in self.members.items()},
            ledger=self._shares(search).opened(search),
            is_live=jnp.zeros(len(self.members), bool),
            wanted=jnp.zeros(self.rows, bool),
        )

    def informed(self, search: Evaluator, state: PortfolioState, reply: Reply) -> PortfolioState:
        parts = {name: m.part.informed(search, state.parts[name], reply) for name, m in self.members.items()}
        return state._replace(parts=parts)

    def recentred(self, search: Evaluator, state: PortfolioState) -> PortfolioState:
        parts = {name: m.part.recentred(search, state.parts[name]) for name, m in self.members.items()}
        return state._replace(parts=parts)

    def ask(
        self, search: Evaluator, state: PortfolioState, default: Proposal, own: Array, rng: Stream
    ) -> tuple[PortfolioState, Proposal]:
        scopes = jnp.array([m.part.scope(search, state.parts[name]) for name, m in self.members.items()])
        ledger, is_live = self._shares(search).chosen(state.ledger, scopes, own)
        parts, batch = {}, default
        for k, (name, member, stream) in enumerate(self._each(rng)):
            propose = functools.partial(_with_proposal, search, member, is_live[k], default.noise_key, stream)
            parts[name], batch = if_any(is_live[k], propose, (state.parts[name], batch))
        if self.filled:
            batch = _filled(search, batch, rng.split(len(self.members) + 1)[-1])
        return state._replace(parts=parts, ledger=ledger, is_live=is_live, wanted=batch.wanted), batch

    def tell(
        self, search: Evaluator, state: PortfolioState, reply: Reply, own: Array, rng: Stream
    ) -> PortfolioState:
        parts, reports = {}, []
        for k, (name, member, stream) in enumerate(self._each(rng)):
            part, old, is_live = member.part, state.parts[name], own & state.is_live[k]
            is_own = is_live & state.wanted & self._mask(member)
            own_reply = reply.without(~is_own).taken(member.rows)
            new = part.informed(search, old, reply.without(is_own))
            parts[name] = part.tell(search, new, own_reply, is_live, stream)
            reports.append(Report.of(own_reply, part.is_independent(old), part.attempts(parts[name])))
        report = jax.tree.map(lambda *fields: jnp.stack(fields), *reports)
        ledger = self._shares(search).charged(search, state.ledger, report, own & state.is_live)
        return state._replace(parts=parts, ledger=ledger)

    def iteration_ends(self, search: Evaluator, state: PortfolioState, used: Array) -> Array:
        """An iteration is a round, or in many dimensions a piece of one."""
        return state.ledger.is_between_rounds | (used >= max(ITERATION_ELEMENTS // search.space.dim, 1))

    def groups(self, state: PortfolioState) -> Array | None:
        return next(self._answers("groups", state), None)

    def minima(self, state: PortfolioState) -> Population | None:
        found = list(self._answers("minima", state))
        return functools.reduce(Population.join, found) if found else None

    def evidence(self, state: PortfolioState) -> Array | None:
        return next(self._answers("evidence", state), None)

    def recommendation(self, search: Evaluator, state: PortfolioState) -> Array:
        """That of the part that is expected to be most efficient."""
        name = max(self.members, key=lambda name: self.members[name].share.efficiency)
        return self.members[name].part.recommendation(search, state.parts[name])

    def _shares(self, search: Evaluator) -> Shares:
        members = self.members.values()
        return Shares(
            terms=[member.share for member in members],
            firsts=np.array([member.first for member in members]),
            rows=np.array([member.part.rows for member in members]),
            unit=self.unit or search.space.dim,
            filled=self.filled,
        )

    def _mask(self, member: Member) -> np.ndarray:
        return np.isin(np.arange(self.rows), np.arange(self.rows)[member.rows])

    def _each(self, rng: Stream) -> Iterator[tuple[str, Member, Stream]]:
        return zip(self.members, self.members.values(), rng.split(len(self.members)), strict=True)

    def _answers(self, question: str, state: PortfolioState) -> Iterator[Any]:
        """Of the parts that have one."""
        answers = (getattr(m.part, question)(state.parts[name]) for name, m in self.members.items())
        return (answer for answer in answers if answer is not None)


def _with_proposal(
    search: Evaluator, member: Member, is_live: Array, keys: Any, rng: Stream, carry: tuple[Any, Proposal]
) -> tuple[Any, Proposal]:
    """The member's next state, and the batch with its proposal. Under `vmap`, only its slice is copied."""
    old, batch = carry
    new, proposal = member.part.propose(search, old, rng)
    previous = jax.tree.map(lambda field: field[member.rows], batch)
    new, proposal = kept(is_live, (new, proposal.completed(search, keys)), (old, previous))
    put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=member.first, axis=0)
    return new, jax.tree.map(put, batch, proposal)


def _filled(search: Evaluator, batch: Proposal, rng: Stream) -> Proposal:
    """The rows that no part wants look around the best point, near and far."""

    def fill(points: Array) -> Array:
        sizing, drawing = rng.split(2)
        radii = 10 ** sizing.uniform((len(points), 1), -4, -0.5) * search.space.width
        around = search.best.x + radii * drawing.uniform(points.shape, -1.0, 1.0)
        around = search.space.scattered(search.best.x, around, rng.split(3)[2])
        return jnp.where(batch.wanted[:, None], points, search.space.clip(around))

    return batch._replace(points=if_any(~batch.wanted.all(), fill, batch.points))
