"""An algorithm portfolio: searches take turns in rounds, and the fastest gainer gets more of the next."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import select

SHORTEST_ROUND, LONGEST_ROUND = 10, 50  # in units, which are usually evaluations per dimension
# A gradient covers all dimensions at once, so with gradients a unit is a fixed number of evaluations.
GRADIENT_UNIT = 20
MERIT_KEPT = 0.7  # from one round to the next
# Coordinate search may claim up to this multiple of the groups' claim, if many variables are in no group.
UNGROUPED_WEIGHT = 8
# An iteration has at most this many evaluations times dimensions, so that callbacks come every 0.2 s or so.
ITERATION_ELEMENTS = 2**25


class Share(NamedTuple):
    """A part's terms in the portfolio. Evaluations are counted in the portfolio's units."""

    weight: float  # its claim on a round, before any merit
    merit: float = 0.0  # at the start
    opening: float = 0.0  # evaluations in the first round
    leads: bool = False  # whether those may exceed a quarter of the budget, as they do where that is scarce
    since: float = 0.0  # it takes part between these two counts of the whole search's evaluations
    until: float = math.inf
    per_variable: bool = False  # it searches one variable at a time, and so serves those outside any group
    recommends: bool = False  # under noise, the answer is its recommendation


class Member(NamedTuple):
    part: Part
    share: Share


class Ledger(NamedTuple):
    """Each field has an entry for each part."""

    credit: Array  # evaluations left in this round
    used: Array  # evaluations made in this round
    gain: Array  # fall of the best score in this round
    merit: Array  # a fading share of the rounds in which it gained fastest

    @property
    def turn(self) -> Array:
        """A mask of the first part that has credit."""
        return jnp.arange(len(self.credit)) == jnp.argmax(self.credit > 0)


class PortfolioState(NamedTuple):
    parts: dict[str, Any]  # their states
    ledger: Ledger
    record: Array  # the best score before the current batch
    memory: Any = None  # the evaluation cache, if it keeps one


@dataclasses.dataclass(frozen=True)
class Portfolio(Part):
    rows: int
    members: dict[str, Member]
    filled: bool = False
    merit_weight: float = 0.7  # what a part that always gains fastest adds to its claim
    unit: int | None = None  # in evaluations; by default the dimension

    def needs(self, search: Evaluator) -> Needs:
        needs = [part.needs(search) for part, _ in self.members.values()]
        return Needs(*map(any, zip(*needs, strict=True)))

    def init(self, search: Evaluator, x: Array) -> PortfolioState:
        opening = jnp.asarray(self._terms("opening") * self._unit(search), x.dtype)
        credit = jnp.where(self._terms("leads"), opening, jnp.minimum(opening, search.budget / 4))
        zeros = jnp.zeros_like(credit)
        ledger = Ledger(credit, used=zeros, gain=zeros, merit=jnp.asarray(self._terms("merit"), x.dtype))
        parts = {name: part.init(search, x) for name, (part, _) in self.members.items()}
        return PortfolioState(parts, ledger, search.best.score)

    def informed(self, search: Evaluator, state: PortfolioState, reply: Reply) -> PortfolioState:
        parts = {name: m.part.informed(search, state.parts[name], reply) for name, m in self.members.items()}
        return state._replace(parts=parts)

    def recentred(self, search: Evaluator, state: PortfolioState) -> PortfolioState:
        parts = {name: m.part.recentred(search, state.parts[name]) for name, m in self.members.items()}
        return state._replace(parts=parts)

    def ask(
        self, search: Evaluator, state: PortfolioState, default: Proposal, own: Array, rng: Stream
    ) -> tuple[PortfolioState, Proposal]:
        round_is_over = own & (state.ledger.credit <= 0).all()
        ledger = select(round_is_over, self._next_round(search, state.ledger, state.parts), state.ledger)
        parts, proposal, turn = dict(state.parts), default, ledger.turn & own
        for k, name, part, stream in self._each(rng):
            parts[name], proposal = part.ask(search, parts[name], proposal, turn[k], stream)
        record = jnp.where(own, search.best.score, state.record)
        return state._replace(parts=parts, ledger=ledger, record=record), proposal

    def tell(
        self, search: Evaluator, state: PortfolioState, reply: Reply, own: Array, rng: Stream
    ) -> PortfolioState:
        ledger, turn, best = state.ledger, state.ledger.turn & own, search.best.score
        parts = {
            name: part.tell(search, state.parts[name], reply, turn[k], stream)
            for k, name, part, stream in self._each(rng)
        }
        used = turn * reply.done.sum(dtype=search.space.dtype)
        passes = self._passes(parts)
        finished = passes != self._passes(state.parts)
        credit = jnp.where(finished, jnp.minimum(ledger.credit - used, 0), ledger.credit - used)
        if (grouper := self._grouper(parts)) is not None:
            # Once the groups are first known, the opening sweep shrinks to the variables outside them.
            just_grouped = finished[grouper] & (passes[grouper] == 1)
            credit *= 1 - (just_grouped & self._terms("per_variable")) * self._grouped_share(search, parts)
        gain = ledger.gain + jnp.where(turn & (best < state.record), state.record - best, 0)
        return state._replace(parts=parts, ledger=Ledger(credit, ledger.used + used, gain, ledger.merit))

    def iteration_ends(self, search: Evaluator, state: PortfolioState, used: Array) -> Array:
        """An iteration is a round. It is cut short in many dimensions, and while evaluations are scarce."""
        dim, is_led = search.space.dim, (self._terms("leads") & self._in_play(search)).any()
        longest = jnp.where(is_led, SHORTEST_ROUND * dim, max(ITERATION_ELEMENTS // dim, 1))
        return (state.ledger.credit <= 0).all() | (used >= longest)

    def groups(self, state: PortfolioState) -> Array | None:
        return next((groups for groups in self._groups(state.parts) if groups is not None), None)

    def minima(self, state: PortfolioState) -> Population | None:
        reports = [part.minima(state.parts[name]) for name, (part, _) in self.members.items()]
        found = [report for report in reports if report is not None]
        return functools.reduce(Population.join, found) if found else None

    def is_unconfirmed(self, state: PortfolioState) -> Array | None:
        reports = (part.is_unconfirmed(state.parts[name]) for name, (part, _) in self.members.items())
        return next((report for report in reports if report is not None), None)

    def recommendation(self, search: Evaluator, state: PortfolioState) -> Array:
        name = list(self.members)[self._terms("recommends").argmax()]
        return self.members[name].part.recommendation(search, state.parts[name])

    def _next_round(self, search: Evaluator, ledger: Ledger, parts: dict[str, Any]) -> Ledger:
        """Share out a round's evaluations. A part that overspent in the last one pays that back."""
        pace = ledger.gain / jnp.maximum(ledger.used, 1)
        merit = MERIT_KEPT * ledger.merit + (1 - MERIT_KEPT) * ((pace == pace.max()) & (pace > 0))
        claims = self._claims(search, merit, parts)
        fractions = claims / claims.sum()
        unit = self._unit(search)
        length = jnp.clip(search.budget / 10, SHORTEST_ROUND * unit, LONGEST_ROUND * unit)
        # The round grows until it clears one part's debt, so that some part can always go on.
        repayment = jnp.where(fractions > 0, -ledger.credit / fractions, jnp.inf).min()
        credit = ledger.credit + fractions * (repayment + length)
        return Ledger(credit, used=jnp.zeros_like(credit), gain=jnp.zeros_like(credit), merit=merit)

    def _claims(self, search: Evaluator, merit: Array, parts: dict[str, Any]) -> Array:
        demands = jnp.array([part.demand(search, parts[name]) for name, (part, _) in self.members.items()])
        claims = (self._terms("weight") + self.merit_weight * merit) * demands
        if (grouper := self._grouper(parts)) is not None:
            # The gains of the variables outside groups add to those of the groups, and do not compete.
            ungrouped = 1 - self._grouped_share(search, parts)
            claims += self._terms("per_variable") * UNGROUPED_WEIGHT * ungrouped**2 * merit * claims[grouper]
        claims = jnp.where(self._in_play(search), claims, 0).astype(merit.dtype)
        return jnp.where(claims.sum() > 0, claims, 1)

    def _unit(self, search: Evaluator) -> int:
        return self.unit or search.space.dim

    def _terms(self, field: str) -> np.ndarray:
        """One field of every part's `Share`."""
        return np.array([getattr(share, field) for _, share in self.members.values()])

    def _in_play(self, search: Evaluator) -> Array:
        units = search.nfev / self._unit(search)
        return (units >= self._terms("since")) & (units < self._terms("until"))

    def _each(self, rng: Stream) -> Iterator[tuple[int, str, Part, Stream]]:
        for k, (name, stream) in enumerate(zip(self.members, rng.split(len(self.members)), strict=True)):
            yield k, name, self.members[name].part, stream

    def _passes(self, parts: dict[str, Any]) -> Array:
        return jnp.array([part.passes(parts[name]) for name, (part, _) in self.members.items()])

    def _groups(self, parts: dict[str, Any]) -> list[Array | None]:
        return [part.groups(parts[name]) for name, (part, _) in self.members.items()]

    def _grouper(self, parts: dict[str, Any]) -> int | None:
        """The index of the part that searches groups of variables, if there is one."""
        return next((k for k, groups in enumerate(self._groups(parts)) if groups is not None), None)

    def _grouped_share(self, search: Evaluator, parts: dict[str, Any]) -> Array:
        """The share of the variables that are in groups."""
        _, owners = next(groups for groups in self._groups(parts) if groups is not None)  # -1 where unused
        return jnp.minimum((owners >= 0).sum(dtype=jnp.int32) / search.space.dim, 1).astype(
            search.space.dtype
        )
