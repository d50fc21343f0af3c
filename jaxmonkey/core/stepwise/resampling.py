"""Chooses the answer to a noisy objective by fresh evaluations, since the lowest sample is biased.

A resampling compares a challenger with the incumbent. Each is evaluated several times, and then the winner
is evaluated again, so that its reported value is not biased by the choice.

The challenger has no field of its own: it is `tally.best`, the search's best sample. When a resampling ends,
the winner replaces both it and `tally.incumbent`, so the next challenger is a sample that beat that mean.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.stepwise.job import Job, Reply, noise_keys, perform
from jaxmonkey.core.tally import Tally
from jaxmonkey.core.xla.control_flow import any_run, select
from jaxmonkey.objective.traced import MOST_ELEMENTS

FIRST_RESAMPLES, MOST_RESAMPLES = 8, 64
# How large a resampling is: an estimate averages one copy for this many evaluations of the run so far.
RUN_EVALUATIONS_PER_COPY = 200
# How often one is due: the search makes this many evaluations for each that a resampling makes.
SEARCH_TO_RESAMPLING_RATIO = 10
# Resampling is rarer for a method that never reads its outcome, since it then serves only the result.
REPORTING_RATIO = 30
WINNER, INCUMBENT, CHALLENGER = range(3)  # in the order of `Resampling.left`, which counts down


class Resampling(NamedTuple):
    left: Array  # estimates still to make; 0 between resamplings
    copies: Array  # evaluations of the same point that each estimate averages
    taken: Array  # of those, for the current one
    failures: Array  # for each estimate, its values that were not finite
    totals: Array  # for each estimate, the sum of value / `copies` over its finite values

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Resampling":
        zero = jnp.int32(0)
        return cls(zero, zero, zero, jnp.zeros(3, jnp.int32), jnp.zeros(3, dtype))

    @property
    def either_mostly_fails(self) -> Array:
        """Whether the incumbent or the challenger failed seven times in eight or more."""
        return self._mostly_fails(self.failures.max())

    @property
    def winner_mostly_fails(self) -> Array:
        """Whether the winner failed seven times in eight or more."""
        return self._mostly_fails(self.failures[WINNER])

    def _mostly_fails(self, failures: Array) -> Array:
        return (self.copies >= FIRST_RESAMPLES) & (8 * failures >= 7 * self.copies)

    @property
    def means(self) -> Array:
        valid = self.copies - self.failures
        return jnp.where(valid > 0, self.totals * (self.copies / jnp.maximum(valid, 1)), jnp.inf)


def resamples(max_evals: int) -> int:
    """Evaluations for the last estimate. Under ten evaluations in all, none can be spared."""
    return 0 if max_evals < 10 else min(max(max_evals // RUN_EVALUATIONS_PER_COPY, 1), MOST_RESAMPLES)


def opened(
    search: Evaluator, last: Array, multiple: int = 1, ratio: int = SEARCH_TO_RESAMPLING_RATIO
) -> tuple[Tally, Resampling]:
    """The resampling that is due, if any. It fills whole batches if the budget allows."""
    tally, limits = search.tally, search.limits
    assert tally.incumbent is not None
    assert tally.since_resampling is not None
    budget_left = count.until(tally.nfev, limits.max_evals) - tally.spent
    # `reserve` is the budget held back for the last resampling, so the search ends when only that remains.
    spent_all = budget_left <= limits.reserve
    # Early resamplings are small and frequent, so that a search stopped by the clock has a recent answer.
    grown = jnp.clip(search.nfev / RUN_EVALUATIONS_PER_COPY, FIRST_RESAMPLES, MOST_RESAMPLES)
    copies = jnp.where(spent_all, limits.resamples, jnp.minimum(grown.astype(jnp.int32), limits.resamples))
    whole = -(-copies // multiple) * multiple
    copies = jnp.where(3 * whole <= budget_left, whole, copies)
    interval = jnp.minimum(ratio * 3 * copies, search.nfev / 2)
    due = (tally.since_resampling > 0) & (last | spent_all | (tally.since_resampling >= interval))
    # A tiny budget leaves nothing for resampling, so the best sample becomes the incumbent.
    incumbent = select(due & (copies == 0), tally.best, tally.incumbent)
    tally = tally._replace(incumbent=incumbent, since_resampling=jnp.where(due, 0, tally.since_resampling))
    pending = Resampling.none(search.space.dtype)
    return tally, pending._replace(left=jnp.where(due & (copies > 0), 3, 0).astype(jnp.int32), copies=copies)


def job(search: Evaluator, pending: Resampling, rows: int, keys_used: Array) -> Job:
    """The next batch of copies of the point whose value is being estimated."""
    tally, places = search.tally, jnp.arange(rows, dtype=jnp.int32)
    x = jnp.stack([_winner(tally, pending).x, _incumbent(tally).x, tally.best.x])[pending.left - 1]
    if search.objective.shared:  # the incumbent and the challenger get the same noise keys
        keys_used -= jnp.where(pending.left - 1 == INCUMBENT, pending.copies, 0)
    live = (pending.taken + places < pending.copies) & (pending.left > 0) & ~tally.halted
    return Job(jnp.broadcast_to(x, (rows, len(x))), live, noise_keys(search, keys_used + places))


def learn(search: Evaluator, pending: Resampling, reply: Reply) -> tuple[Tally, Resampling]:
    """The tally counts these evaluations, but keeps its best point until there is a winner."""
    valid, here = reply.score < jnp.inf, jnp.arange(3) == pending.left - 1
    made = reply.done.sum(dtype=jnp.int32)
    complete = (pending.taken + made >= pending.copies) & (pending.left > 0)
    pending = Resampling(
        pending.left - complete,
        pending.copies,
        jnp.where(complete, 0, pending.taken + made),
        pending.failures + here * (reply.done & ~valid).sum(dtype=jnp.int32),
        pending.totals + jnp.where(here, jnp.where(valid, reply.score / pending.copies, 0).sum(), 0),
    )
    tally, mean, ends = search.tally, pending.means[WINNER], complete & (pending.left == 0)
    winner = _rescored(_winner(tally, pending), mean, search.feasible(mean))
    # `with_repairs` counts the calls of host constraints that it took to make these points feasible.
    tally = tally.with_repairs(reply.samples).with_points(reply.samples, reply.done)
    tally = tally._replace(
        spent=tally.spent + made,
        halted=tally.halted | reply.halted,
        best=select(ends, winner, tally.best),
        incumbent=select(ends, winner, tally.incumbent),
        # Once a point that seemed best proves to fail nearly always, other stored scores may be flukes
        # too. This flag makes `core/iterations.py` evaluate a population's points again.
        misled=(ends & pending.either_mostly_fails) | tally.misled,  # type: ignore[operator]
    )
    return tally, pending


def conduct(search: Evaluator, last: Array, only_reports: bool = False) -> Evaluator:
    """The whole of a resampling, at the end of an iteration of a method that calls the objective itself."""
    ratio = REPORTING_RATIO if only_reports else SEARCH_TO_RESAMPLING_RATIO
    tally, pending = opened(replace(search, tally=searched(search.tally)), last, ratio=ratio)
    rows = min(MOST_RESAMPLES, max(MOST_ELEMENTS // search.space.dim, search.objective.devices))

    def estimate(carry: tuple[Tally, Resampling]) -> tuple[Tally, Resampling]:
        current = replace(search, tally=carry[0])
        batch = job(current, carry[1], rows, carry[0].spent)
        return learn(current, carry[1], perform(search.objective, search.space, search.execution, batch))

    def unfinished(carry: tuple[Tally, Resampling]) -> Array:
        return any_run((carry[1].left > 0) & ~carry[0].halted)

    # Few iterations end in a resampling, so an accelerator would gain nothing from testing in blocks.
    tally, _ = lax.while_loop(unfinished, estimate, (tally, pending))
    return replace(search, tally=tally)


def searched(tally: Tally) -> Tally:
    """The tally, with what it has spent counted toward the next resampling."""
    assert tally.since_resampling is not None
    return tally._replace(since_resampling=tally.since_resampling + tally.spent)


def _winner(tally: Tally, pending: Resampling) -> Sample:
    """The one that failed less often, and of two that failed equally, the one with the lower mean."""
    more, means = pending.failures[CHALLENGER] - pending.failures[INCUMBENT], pending.means
    return select(
        jnp.where(more == 0, means[CHALLENGER] < means[INCUMBENT], more < 0), tally.best, _incumbent(tally)
    )


def _incumbent(tally: Tally) -> Sample:
    assert tally.incumbent is not None
    return select(tally.incumbent.score < jnp.inf, tally.incumbent, tally.best)


def _rescored(sample: Sample, mean: Array, feasible: Array) -> Sample:
    """The sample with the mean of its fresh scores as its score and, under constraints, as its value.

    An infeasible point's score encodes its violation (see `core/scores.py`), so that mean is no estimate of
    the objective, and the sample is kept as it is. An infinite mean is recorded: every copy failed.
    """
    if sample.value is None:  # no constraints
        return sample._replace(score=mean)
    rescored = sample._replace(score=mean, value=mean)
    return select(feasible | (mean == jnp.inf), rescored, sample)
