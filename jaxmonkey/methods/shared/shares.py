"""How a portfolio shares its evaluations: one rule for all parts, driven by what they have gained.

Each part earns credit in proportion to its claim, and its slice is live when the credit pays for it. A claim
is a floor, plus a term for the part's efficiency and one for its merit:

- Efficiency compares the part's own best value with what the others reached by themselves, for the same
  number of evaluations. It fades while the part gains nothing, and recovers when a restart beats its record.
- Merit is how often, of late, the part has lowered the best value of the whole search fastest.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.xla.control_flow import select

# A gradient covers all dimensions at once, so with gradients a unit is a fixed number of evaluations.
GRADIENT_UNIT = 20
SHORTEST_ROUND, LONGEST_ROUND = 10, 50  # in units, which are usually evaluations per dimension
YOUTH = 30  # the units before which a part's record says little about its efficiency
MERIT_WEIGHT, MERIT_KEPT = 2.0, 0.75  # the latter from one round to the next
# A part's record is noted after 2^(k/4) units, for k up to 80.
MARKS, MARKS_PER_DOUBLING = 80, 4


class Share(NamedTuple):
    """The terms of a part's claim."""

    weight: float  # its floor
    efficiency: float = 0.0  # what it adds while no other part is more efficient
    opening: float = 0.0  # the units that it has to itself at the start, or until its first attempt ends


class Report(NamedTuple):
    """What a part did in one batch."""

    used: Array
    least: Array  # score
    least_independent: Array  # among the rows that owe nothing to another part's best point
    attempts: Array

    @classmethod
    def of(cls, reply: Reply, is_independent: Any, attempts: Any) -> "Report":
        return cls(
            used=reply.done.sum(dtype=reply.score.dtype),
            least=reply.score.min(),
            least_independent=jnp.where(is_independent, reply.score, jnp.inf).min(),
            attempts=jnp.int32(attempts),
        )


class Ledger(NamedTuple):
    """All but `best` have an entry for each part."""

    credit: Array  # evaluations that it has earned and not used
    opening: Array  # evaluations that are left of it
    used: Array  # in this round
    gain: Array  # in the best score, in this round
    merit: Array
    total: Array  # evaluations in all rounds
    records: Array  # its best independent score at each mark; at those still ahead, its best so far
    best: Array  # the score of the whole search, before the current batch

    @property
    def is_between_rounds(self) -> Array:
        return self.used.sum() == 0

    def invalidated(self, changed: Array) -> "Ledger":
        records, best = (jnp.where(changed, jnp.inf, scores) for scores in (self.records, self.best))
        return self._replace(records=records, best=best)


@dataclasses.dataclass(frozen=True)
class Shares:
    terms: Sequence[Share]
    firsts: np.ndarray  # each part's first row. Parts with the same one take turns
    rows: np.ndarray
    unit: int
    filled: bool  # whether all rows are paid for, so that no slice is left idle

    def opened(self, search: Evaluator) -> Ledger:
        zeros = jnp.zeros(len(self.terms), search.space.dtype)
        opening = zeros + self._term("opening") * self.unit
        opening = opening.at[1:].min(jnp.asarray(search.budget / 4, zeros.dtype))
        return Ledger(
            credit=zeros,
            opening=opening,
            used=zeros,
            gain=zeros,
            merit=zeros + 0.5 * (opening > 0),
            total=zeros,
            records=jnp.full((len(zeros), MARKS), jnp.inf, zeros.dtype),
            best=search.best.score,
        )

    def claims(self, ledger: Ledger, scopes: Array) -> Array:
        earned = self._term("efficiency") * self._efficiency(ledger) + MERIT_WEIGHT * ledger.merit
        claims = scopes * (self._term("weight") + earned)
        has_opening = ledger.opening * scopes > 0
        opens = has_opening & (np.arange(len(claims)) == jnp.argmax(has_opening))
        return jnp.maximum(claims + opens * 100 * claims.sum(), 1e-9).astype(ledger.credit.dtype)

    def chosen(self, ledger: Ledger, scopes: Array, own: Array) -> tuple[Ledger, Array]:
        """The ledger once the next part can pay for its slice, and a mask of the parts that are live."""
        claims, shares_slice = self.claims(ledger, scopes), self.firsts == self.firsts[:, None]
        waits = (self.rows - ledger.credit) / claims
        # In a filled batch, a part competes only with those that share its slice.
        wait = jnp.where(shares_slice | (not self.filled), waits, jnp.inf).min(axis=1)
        credit = ledger.credit + own * wait * claims
        has_turn = jnp.argmin(jnp.where(shares_slice, waits, jnp.inf), axis=1) == np.arange(len(claims))
        return ledger._replace(credit=credit.astype(claims.dtype)), own & has_turn & (credit > self.rows / 2)

    def charged(self, search: Evaluator, ledger: Ledger, report: Report, is_live: Array) -> Ledger:
        """After a batch."""
        used = jnp.where(is_live, self.rows, 0).astype(report.used.dtype) if self.filled else report.used
        has_gained = (report.least < ledger.best) & (ledger.best < jnp.inf)
        total = ledger.total + used
        mark = jnp.floor(MARKS_PER_DOUBLING * jnp.log2(jnp.maximum(total / self.unit, 1)))
        is_ahead = jnp.arange(MARKS) >= jnp.minimum(mark, MARKS - 1)[:, None]
        ledger = ledger._replace(
            credit=ledger.credit - used,
            opening=jnp.where(report.attempts > 0, 0, ledger.opening - used),
            used=ledger.used + used,
            gain=ledger.gain + jnp.where(has_gained, ledger.best - report.least, 0),
            total=total,
            records=jnp.minimum(
                ledger.records, jnp.where(is_ahead, report.least_independent[:, None], jnp.inf)
            ),
            best=search.best.score,
        )
        length = jnp.clip(search.budget / 10, SHORTEST_ROUND * self.unit, LONGEST_ROUND * self.unit)
        return select(ledger.used.sum() >= length, _after_round(ledger), ledger)

    def _efficiency(self, ledger: Ledger) -> Array:
        """The fewest evaluations in which any part has reached a part's record, over its own, squared."""
        record = ledger.records[:, -1]
        rounding = jnp.finfo(record.dtype).eps ** 0.75 * abs(record)
        marks_before = (ledger.records.min(axis=0) > (record + rounding)[:, None]).sum(axis=1)
        fewest = 2 ** ((marks_before + 0.5) / MARKS_PER_DOUBLING)
        ratio = jnp.minimum((fewest + YOUTH) / (ledger.total / self.unit + YOUTH), 1)
        return jnp.where(record < jnp.inf, ratio**2, ledger.total == 0)

    def _term(self, name: str) -> Array:
        return jnp.array([getattr(share, name) for share in self.terms], float)


def _after_round(ledger: Ledger) -> Ledger:
    pace = ledger.gain / jnp.maximum(ledger.used, 1)
    is_fastest = (pace == pace.max()) & (pace > 0)
    merit, zeros = MERIT_KEPT * ledger.merit + (1 - MERIT_KEPT) * is_fastest, jnp.zeros_like(pace)
    return ledger._replace(used=zeros, gain=zeros, merit=merit.astype(zeros.dtype))
