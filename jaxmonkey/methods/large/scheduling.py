"""Chooses the group that cooperative coevolution searches next: the one with the most left to gain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.cmaes.gaussian import Rates
from jaxmonkey.methods.large.groups import Groups

# A restart multiplies a group's population by 4, as IPOP-CMA-ES does by 2. Only the first few restarts do.
GROWING_RESTARTS = 3
# A group has converged when its scores spread by less than this many rounding errors of the best score.
# Any wider share of that score would depend on a constant added to the objective.
CONVERGED_EPSILONS = 30
# It is stuck in a worse basin when they spread by less than this share of their distance above the best.
STUCK_SPREAD = 1e-4
# The share of batches that go to a random group, since a waiting group's spread goes out of date.
RANDOM_SHARE = 1 / 16


class GroupStatistics(NamedTuple):
    """Of one group. All are reals, to fit a row of one table, and all are 0 until it has been sampled."""

    generations: Any  # batches since its last restart
    step_size: Any  # sigma
    spread: Any  # first quartile less best score, smoothed. It estimates what the group has left to gain
    least_spread: Any
    stagnant: Any  # batches since it lowered the best score or halved its least spread
    restart_priority: Any  # its first spread, quartered at each restart
    restarts: Any  # how many it has had

    def after_batch(
        self, search: Evaluator, step_size: Array, spread: Array, excess: Array, rates: Rates
    ) -> "GroupStatistics":
        """`excess` is the batch's best score less the best score before it."""
        finfo, is_first = jnp.finfo(spread.dtype), self.generations == 0
        # A spread that rounding hides is not zero, and may matter once the score has fallen.
        spread = jnp.maximum(spread, finfo.eps * abs(search.best.score))
        spread = jnp.where(spread < finfo.max, spread, finfo.max)  # also replaces NaN
        spread = jnp.where(self.spread > 0, jnp.sqrt(self.spread) * jnp.sqrt(spread), spread)
        narrows = is_first | (spread < self.least_spread / 2)
        stagnant = jnp.where(narrows | (excess < 0), 0, self.stagnant + 1)
        is_stuck = search.feasible(search.best.score + excess) & (spread < STUCK_SPREAD * excess)
        stalled = is_stuck | (stagnant * rates.mean_rate > 100 + 5 * rates.dim) | (step_size < 10 * finfo.eps)
        return GroupStatistics(
            generations=self.generations + 1,
            step_size=step_size,
            spread=jnp.where(stalled, 0, spread),
            least_spread=jnp.where(narrows, spread, self.least_spread),
            stagnant=stagnant,
            restart_priority=jnp.where(is_first & (self.restarts == 0), spread, self.restart_priority),
            restarts=self.restarts,
        )

    def restarted(self) -> "GroupStatistics":
        return GroupStatistics(
            generations=0,
            step_size=0,
            spread=0,
            least_spread=0,
            stagnant=0,
            restart_priority=self.restart_priority / 4,
            restarts=self.restarts + 1,
        )


def rounding_error(score: Array) -> Array:
    """A difference from `score` that is too small to tell from rounding."""
    return CONVERGED_EPSILONS * jnp.finfo(score.dtype).eps * jnp.where(score < jnp.inf, abs(score), 0)


def next_group(table: Array, groups: Groups, score: Array, rng: Stream) -> tuple[Array, Array]:
    """The next group, and whether all have converged, so that it must restart.

    `table` has a row of `GroupStatistics` for each slot of `groups`, and `score` is the best so far.
    """
    statistics, exists = GroupStatistics(*table.T), groups.sizes > 0
    priority = jnp.where(exists, jnp.where(statistics.generations == 0, jnp.inf, statistics.spread), -1)
    all_converged = priority.max() <= rounding_error(score)

    chance, position = rng.uniforms(2)
    random_group = row(groups.owner, (position * groups.used).astype(jnp.int32))
    takes_random = (random_group >= 0) & (chance < RANDOM_SHARE)

    to_restart = jnp.argmax(jnp.where(exists, statistics.restart_priority, -1))
    to_continue = jnp.where(takes_random, random_group, jnp.argmax(priority))
    return jnp.where(all_converged, to_restart, to_continue).astype(jnp.int32), all_converged
