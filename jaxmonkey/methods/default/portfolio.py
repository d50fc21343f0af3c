"""Searches with different strengths take turns, and the fastest gainer gets more of the budget."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import select
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.methods.cmaes.gaussian import FULL_COVARIANCE_LIMIT
from jaxmonkey.methods.local.slopes import ITERATION_ELEMENTS

SHORTEST_ROUND, LONGEST_ROUND = 10, 50  # evaluations per dimension
MERIT_KEPT = 0.7  # from one round to the next
MERIT_WEIGHT = 0.7  # what a part that always gains fastest adds to its claim
LOOSE_WEIGHT = 8  # the most that lines claim for variables outside groups, against the claim of the groups


class Member(NamedTuple):
    """If the part's state counts `laps`, the end of a lap ends its turn."""

    part: Part
    weight: Any  # its claim on a round, before any merit
    merit: float = 0.0  # at the start
    opening: float = 0.0  # evaluations per dimension in the first round
    leads: bool = False  # whether those may be more than a quarter of the budget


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


class Shares(NamedTuple):
    parts: dict[str, Any]  # their states
    ledger: Ledger
    record: Array  # the best score before the current batch
    memory: Any = None  # of the points tried, if it keeps one


@dataclasses.dataclass(frozen=True)
class Portfolio(Part):
    rows: int
    named: dict[str, Member]
    filled: bool = False

    @property
    def members(self) -> list[Member]:
        return list(self.named.values())

    def takes_gradients(self, search: Evaluator) -> bool:
        return any(member.part.takes_gradients(search) for member in self.members)

    def slides(self) -> bool:
        return any(member.part.slides() for member in self.members)

    def each(self, rng: Stream) -> Iterator[tuple[int, str, Part, Stream]]:
        for k, (name, stream) in enumerate(zip(self.named, rng.split(len(self.named)), strict=True)):
            yield k, name, self.named[name].part, stream

    def begin(self, search: Evaluator, x: Array) -> Shares:
        opening = jnp.array([member.opening * search.space.dim for member in self.members], x.dtype)
        merit, zeros = jnp.array([member.merit for member in self.members], x.dtype), jnp.zeros_like(opening)
        leads = np.array([member.leads for member in self.members])
        ledger = Ledger(
            jnp.where(leads, opening, jnp.minimum(opening, search.budget / 4)), zeros, zeros, merit
        )
        return Shares(
            {name: m.part.begin(search, x) for name, m in self.named.items()}, ledger, search.best.score
        )

    def informed(self, search: Evaluator, state: Shares, reply: Reply) -> Shares:
        parts = {name: m.part.informed(search, state.parts[name], reply) for name, m in self.named.items()}
        return state._replace(parts=parts)

    def recentred(self, search: Evaluator, state: Shares) -> Shares:
        parts = {name: m.part.recentred(search, state.parts[name]) for name, m in self.named.items()}
        return state._replace(parts=parts)

    def offer(
        self, search: Evaluator, state: Shares, spare: Proposal, own: Array, rng: Stream
    ) -> tuple[Shares, Proposal]:
        spent = own & (state.ledger.credit <= 0).all()
        ledger = select(spent, self.new_round(search, state.ledger, state.parts), state.ledger)
        parts, turn = dict(state.parts), ledger.turn & own
        for k, name, part, stream in self.each(rng):
            parts[name], spare = part.offer(search, parts[name], spare, turn[k], stream)
        record = jnp.where(own, search.best.score, state.record)
        return state._replace(parts=parts, ledger=ledger, record=record), spare

    def absorb(self, search: Evaluator, state: Shares, reply: Reply, own: Array, rng: Stream) -> Shares:
        turn = state.ledger.turn & own
        parts = {
            name: part.absorb(search, state.parts[name], reply, turn[k], stream)
            for k, name, part, stream in self.each(rng)
        }
        laps = [getattr(parts[name], "laps", 0) != getattr(state.parts[name], "laps", 0) for name in parts]
        ledger, used, best = state.ledger, turn * reply.done.sum(dtype=search.space.dtype), search.best.score
        credit = jnp.where(jnp.array(laps), jnp.minimum(ledger.credit - used, 0), ledger.credit - used)
        if "groups" in parts and "lines" in parts:  # a sweep does little for variables that are in groups
            surveyed = (parts["groups"].laps == 1) & laps[list(parts).index("groups")]
            spared = jnp.where(surveyed, self.covered(parts), 0)
            credit = credit.at[list(parts).index("lines")].multiply(1 - spared)
        gain = ledger.gain + jnp.where(turn & (best < state.record), state.record - best, 0)
        return state._replace(parts=parts, ledger=Ledger(credit, ledger.used + used, gain, ledger.merit))

    def rests(self, search: Evaluator, state: Shares, used: Array) -> Array:
        """An iteration is a round, or a piece of one in many dimensions or beside a part that leads."""
        n, led = search.space.dim, any(member.leads for member in self.members)
        longest = SHORTEST_ROUND * n if led else max(2 * ITERATION_ELEMENTS // n, 1)
        return (state.ledger.credit <= 0).all() | (used >= longest)

    def covered(self, parts: dict[str, Any]) -> Array:
        """The share of the variables that are in groups."""
        grouping: Any = self.named["groups"].part
        return grouping.covered(parts["groups"]).astype(parts["groups"].trail.x.dtype)

    def groups(self, state: Shares) -> Array | None:
        return self.named["groups"].part.groups(state.parts["groups"]) if "groups" in self.named else None

    def favourite(self, search: Evaluator, state: Shares) -> Array:
        name = "cmaes" if "cmaes" in self.named else next(iter(self.named))
        return self.named[name].part.favourite(search, state.parts[name])

    def new_round(self, search: Evaluator, ledger: Ledger, parts: dict[str, Any]) -> Ledger:
        """Share out a round's evaluations. A part that overspent in the last one pays that back."""
        n, pace = search.space.dim, ledger.gain / jnp.maximum(ledger.used, 1)
        merit = MERIT_KEPT * ledger.merit + (1 - MERIT_KEPT) * ((pace == pace.max()) & (pace > 0))
        bonus = MERIT_WEIGHT * (2 if n > FULL_COVARIANCE_LIMIT else 1)  # longer rounds are surer evidence
        claims = jnp.array([member.weight for member in self.members], merit.dtype) + bonus * merit
        claims *= jnp.array([self.named[name].part.claim(search, parts[name]) for name in self.named])
        if "groups" in self.named and "lines" in self.named:  # their gains come from different variables
            groups, lines = map(list(self.named).index, ("groups", "lines"))
            loose = 1 - self.covered(parts)
            claims = claims.at[lines].add(LOOSE_WEIGHT * loose**2 * merit[lines] * claims[groups])
        claims = jnp.where(claims.sum() > 0, claims, 1)
        shares = claims / claims.sum()
        length = jnp.clip(search.budget / 10, SHORTEST_ROUND * n, LONGEST_ROUND * n)
        # So that some part can go on, however deep the debts.
        repayment = jnp.where(shares > 0, -ledger.credit / shares, jnp.inf).min()
        credit = ledger.credit + shares * (repayment + length)
        return Ledger(credit, jnp.zeros_like(credit), jnp.zeros_like(credit), merit)
