"""Chooses the answer to a noisy objective by fresh evaluations, so that it is not the luckiest sample."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import select
from jaxmonkey.core.measure import Sample

FIRST_RESAMPLES, MOST_RESAMPLES = 8, 64
EVALUATIONS_PER_RESAMPLE = 200
# Search evaluations between reviews, for each evaluation that a review makes.
REVIEW_INTERVAL = 10


def resamples(max_evals: int) -> int:
    """Evaluations for the last estimate. Under ten evaluations in all, none can be spared."""
    return 0 if max_evals < 10 else min(max(max_evals // EVALUATIONS_PER_RESAMPLE, 1), MOST_RESAMPLES)


def review(search: Evaluator, last: Array) -> Evaluator:
    """When a review is due, the best sample since the last one challenges the champion.

    Both are evaluated afresh, and then the winner once more, so that its value is not biased by the choice.
    """
    tally, limits = search.tally, search.limits
    assert tally.champion is not None
    assert tally.unreviewed is not None
    unreviewed = tally.unreviewed + tally.spent
    left = count.until(tally.nfev, limits.max_evals) - tally.spent
    spent_all = left <= limits.reserve
    # Early reviews are small and frequent, so that a search stopped by the clock has a recent answer.
    grown = jnp.clip(search.nfev / EVALUATIONS_PER_RESAMPLE, FIRST_RESAMPLES, MOST_RESAMPLES).astype(
        jnp.int32
    )
    copies = jnp.where(spent_all, limits.resamples, jnp.minimum(grown, limits.resamples))
    interval = jnp.minimum(REVIEW_INTERVAL * 3 * copies, search.nfev / 2)
    due = (unreviewed > 0) & (last | spent_all | (unreviewed >= interval))
    champion = select(tally.champion.score < jnp.inf, tally.champion, tally.best)

    def winner(means: Array) -> Sample:
        return select(means[0] < means[1], tally.best, champion)

    def estimate(search: Evaluator, means: Array, turn: Array) -> tuple[Evaluator, Array]:
        x = jnp.select([turn == 0, turn == 1], [tally.best.x, champion.x], winner(means).x)
        wanted = jnp.arange(MOST_RESAMPLES) < copies
        search, fresh = search.evaluate(jnp.broadcast_to(x, (MOST_RESAMPLES, len(x))), wanted)
        valid = fresh.score < jnp.inf
        mean = jnp.where(valid, fresh.score / jnp.maximum(valid.sum(), 1), 0).sum()
        return search, means.at[turn].set(jnp.where(valid.any(), mean, jnp.inf).astype(means.dtype))

    reviewer = replace(search, allowance=jnp.where(due, tally.spent + limits.reserve, 0))
    reviewer, means = reviewer.repeat(estimate, jnp.full(3, jnp.inf), 3)
    crowned = _rescored(winner(means), means[2], search.feasible(means[2]))
    # Without an estimate (a tiny budget, or NaN every time), the sample is all there is.
    crowned = select(means[2] < jnp.inf, crowned, select(limits.resamples == 0, tally.best, champion))
    reviewed = reviewer.tally._replace(
        best=select(due, crowned, tally.best),
        champion=select(due, crowned, tally.champion),
        unreviewed=jnp.where(due, 0, unreviewed),
    )
    return replace(search, tally=reviewed)


def _rescored(sample: Sample, mean: Array, feasible: Array) -> Sample:
    if sample.value is None:
        return sample._replace(score=mean)
    return select(feasible, sample._replace(score=mean, value=mean), sample)
