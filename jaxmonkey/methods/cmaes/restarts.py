"""CMA-ES that starts again when it stalls, in two regimes, after Hansen's BIPOP-CMA-ES (2009).

Shapes are fixed when compiling, so a large population is a loop over blocks of the smallest one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import any_run, select
from jaxmonkey.core.method import Method, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import row
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Moments, Rates

# Above this dimension a full covariance takes more evaluations to learn than most budgets hold.
FULL_COVARIANCE_LIMIT = 100


class Attempt(NamedTuple):
    """One run of CMA-ES, from its start to its stall."""

    gaussian: Gaussian
    doublings: Array  # of the population
    local: Array  # whether it is a small search around the best point
    best: Array
    best_quartile: Array
    stagnant: Array  # generations since `best_quartile` fell
    flat: Array  # generations in a row whose best quarter hardly differed


class Attempts(NamedTuple):
    current: Attempt
    record: Array  # the best score of the earlier ones
    global_count: Array
    local_credit: Array  # evaluations that local attempts may use


class RestartCMAES(Method):
    """Global attempts start anywhere, each with twice the last population; local ones at the best point.

    population_size: the smallest lambda, which local attempts use. By default 4 + 3 ln n.
    initial_step:    sigma of a global attempt, as a share of the box's width.
    doublings:       how often the population may double.
    local_effort:    evaluations in local attempts, for each one in global attempts.
    """

    population_size: int | None = size(None, minimum=4)
    initial_step: float = real(0.2, 1e-30, 1)
    doublings: int = size(6, minimum=0)
    local_effort: float = real(0.2)

    _lighter = "a smaller population_size"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Attempts]:
        search, first = search.populate(rng, 1)
        return search, self.starting_at(search, first.x[0])

    def starting_at(self, search: Evaluator, x: Array) -> Attempts:
        n = search.space.dim
        # A larger population sees through more ripples, so skip the smallest ones if the budget allows.
        affordable = search.budget / (150 * n**1.5) >= 2 ** np.arange(1, min(self.doublings, 2) + 1)
        doublings = (affordable & (n <= FULL_COVARIANCE_LIMIT)).sum(dtype=jnp.int32)
        attempt = _attempt(search, x, self.initial_step, doublings, jnp.array(False))
        return Attempts(attempt, attempt.best, doublings + 1, jnp.zeros_like(attempt.best))

    def step(self, search: Evaluator, state: Attempts, rng: Stream) -> tuple[Evaluator, Attempts]:
        sampling, restarting = rng.split(2)
        attempt, rates = state.current, self.rates(search, state.current)
        search, moments, best, quartile = self.sample(search, attempt, rates, sampling)
        attempt = attempt._replace(gaussian=gaussian.updated(attempt.gaussian, moments, rates, search.space))
        attempt, stalled = _watch(search, attempt, best, quartile, state.record, rates)
        credit = state.local_credit + rates.size * jnp.where(attempt.local, -1, self.local_effort)
        state = state._replace(current=attempt, local_credit=credit)
        return search.when(
            stalled, lambda search, state: (search, self.restart(search, state, restarting)), state
        )

    def block_size(self, search: Evaluator) -> int:
        return self.population_size or gaussian.default_size(search.space.dim)

    def rates(self, search: Evaluator, attempt: Attempt) -> Rates:
        sizes = [self.block_size(search) << k for k in range(self.doublings + 1)]
        table = [Rates.of(search.space.dim, size, attempt.gaussian.diagonal) for size in sizes]
        return Rates(*row(np.array(table, search.space.dtype), attempt.doublings))

    def sample(
        self, search: Evaluator, attempt: Attempt, rates: Rates, rng: Stream
    ) -> tuple[Evaluator, Moments, Array, Array]:
        """A generation's moments, best score and first quartile. Samples are drawn twice, never stored."""
        space, current, count = search.space, attempt.gaussian, self.block_size(search)
        blocks = 1 << attempt.doublings

        def score(search: Evaluator, scores: Array, block: Array) -> tuple[Evaluator, Array]:
            normals = gaussian.normals(rng.fold(block), count, space.dim)
            search, samples = search.evaluate(gaussian.points(current, normals, space))
            return search, lax.dynamic_update_slice(scores, samples.score, [block * count])

        def weigh(carry: tuple[Array, Moments, Array]) -> tuple[Array, Moments, Array]:
            block, total, quartile = carry
            places = block * count + jnp.arange(count, dtype=jnp.int32)
            ranks = gaussian.ranks(scores, places)
            part = gaussian.moments(
                current, gaussian.normals(rng.fold(block), count, space.dim), ranks, rates
            )
            middle = jnp.where(
                ranks == jnp.maximum(blocks * count // 4 - 1, 1), row(scores, places), jnp.inf
            ).min()
            added = jax.tree.map(jnp.add, total, part), jnp.minimum(quartile, middle)
            return block + 1, *select(block < blocks, added, (total, quartile))

        search, scores = search.repeat(score, jnp.full(count << self.doublings, jnp.inf), blocks)
        nothing = Moments(jnp.zeros_like(current.mean), jnp.zeros_like(current.covariance))
        start = jnp.int32(0), nothing, jnp.full((), jnp.inf, space.dtype)
        _, moments, quartile = lax.while_loop(lambda carry: any_run(carry[0] < blocks), weigh, start)
        return search, moments, scores.min(), quartile

    def restart(self, search: Evaluator, state: Attempts, rng: Stream) -> Attempts:
        placing, scaling = rng.split(2)
        local = (state.local_credit > 0) & (not search.objective.noisy)
        x = jnp.where(local, search.best.x, search.space.sample(placing))
        step = self.initial_step * jnp.where(local, 10 ** scaling.uniform((), -2, -0.3), 1)
        doublings = jnp.where(local, 0, jnp.minimum(state.global_count, self.doublings))
        record = jnp.minimum(state.record, state.current.best)
        attempt = _attempt(search, x, step, doublings, local)
        return Attempts(attempt, record, state.global_count + ~local, state.local_credit)


def _attempt(search: Evaluator, x: Array, step: Array | float, doublings: Array, local: Array) -> Attempt:
    space = search.space
    start = Gaussian.around(gaussian.out_of_box(x, space), step, space.dim > FULL_COVARIANCE_LIMIT)
    worst, zero = jnp.full((), jnp.inf, space.dtype), jnp.int32(0)
    return Attempt(start, doublings, local, worst, worst, zero, zero)


def _watch(
    search: Evaluator, attempt: Attempt, best: Array, quartile: Array, record: Array, rates: Rates
) -> tuple[Attempt, Array]:
    """Whether the attempt has converged, stagnates, or is settling on a worse score than the record."""
    n, eps = search.space.dim, jnp.finfo(search.space.dtype).eps
    behind = jnp.where(search.feasible(best), best - record, 0)
    negligible = jnp.maximum(10 * eps * abs(best), 0.1 * behind / n)
    attempt = attempt._replace(
        best=jnp.minimum(attempt.best, best),
        best_quartile=jnp.minimum(attempt.best_quartile, quartile),
        stagnant=jnp.where(quartile < attempt.best_quartile, 0, attempt.stagnant + 1),
        flat=jnp.where(quartile - best > negligible, 0, attempt.flat + 1),
    )
    stagnates = attempt.stagnant > 20 * (1 + 3 * n / rates.size)
    return attempt, (attempt.flat >= 5) | stagnates | (attempt.gaussian.step_size < 10 * eps)
