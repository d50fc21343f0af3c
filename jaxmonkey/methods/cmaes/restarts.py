"""CMA-ES that starts again when it stalls, in two regimes, after Hansen's BIPOP-CMA-ES (2009).

Shapes are fixed when compiling, so a large population is several batches of the smallest one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Rates
from jaxmonkey.methods.cmaes.generation import Generation


class Attempt(NamedTuple):
    """One run of CMA-ES, from its start to its stall."""

    gaussian: Any
    doublings: Array  # of the population
    local: Array  # whether it is a small search around the best point
    best: Array
    best_quartile: Array
    stagnant: Array  # generations since `best_quartile` fell
    flat: Array  # generations in a row whose best quarter hardly differed

    def invalidated(self, changed: Array) -> "Attempt":
        best, quartile = (jnp.where(changed, jnp.inf, score) for score in (self.best, self.best_quartile))
        return self._replace(best=best, best_quartile=quartile)


class Attempts(NamedTuple):
    current: Attempt
    record: Array  # the best score of the earlier ones
    global_count: Array
    local_credit: Array  # evaluations that local attempts may use
    generation: Generation

    def invalidated(self, changed: Array) -> "Attempts":
        return self._replace(record=jnp.where(changed, jnp.inf, self.record))


class RestartCMAES(Stepwise):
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
    _starts_blind = True

    def part(self, search: Evaluator) -> Part:
        rows = self.population_size or gaussian.default_size(search.space.dim)
        return Restarts(rows, gaussian, 1, self.doublings, self.initial_step, self.local_effort)


@dataclasses.dataclass(frozen=True)
class Restarts(Part):
    rows: int
    family: Any  # the module whose `around`, `moments` and `updated` adapt the distribution
    least_batches: int = 1  # of a generation
    doublings: int = 6
    initial_step: Any = 0.2
    local_effort: Any = 0.2
    follows: bool = False  # whether it moves to any better point that another part has found

    def init(self, search: Evaluator, x: Array) -> Attempts:
        n = search.space.dim
        # A larger population sees through more ripples, so skip the smallest ones if the budget allows.
        affordable = search.budget / (150 * n**1.5) >= 2 ** np.arange(1, min(self.doublings, 2) + 1)
        diagonal = jax.eval_shape(self.family.around, x, self.initial_step).diagonal
        doublings = (affordable & (not diagonal)).sum(dtype=jnp.int32)
        attempt = self.attempt(search, x, self.initial_step, doublings, jnp.array(False))
        generation = Generation.blank(self.least_batches << self.doublings, self.rows, x.dtype)
        return Attempts(attempt, attempt.best, doublings + 1, jnp.zeros_like(attempt.best), generation)

    def propose(self, search: Evaluator, state: Attempts, rng: Stream) -> tuple[Attempts, Proposal]:
        generation, attempt = state.generation.keyed(rng), state.current
        if self.follows:
            jumps = (generation.batches == 0) & (search.best.score < attempt.best)
            mean = jnp.where(jumps, gaussian.out_of_box(search.best.x, search.space), attempt.gaussian.mean)
            best = jnp.where(jumps, search.best.score, attempt.best)
            state = state._replace(
                current=attempt._replace(gaussian=attempt.gaussian._replace(mean=mean), best=best)
            )
        normals = generation.normals(rng, generation.batches, search.space.dim)
        points = gaussian.points(state.current.gaussian, normals, search.space)
        return state._replace(generation=generation), Proposal(points, self.rows, noise_key=generation.key)

    def learn(self, search: Evaluator, state: Attempts, reply: Reply, rng: Stream) -> Attempts:
        return state._replace(generation=state.generation.scored(reply.score))

    def adapt(self, search: Evaluator, state: Attempts, rng: Stream) -> Attempts:
        def evolve(carry: tuple[Attempts, Array]) -> tuple[Attempts, Array]:
            state, space = carry[0], search.space
            attempt, generation, rates = state.current, state.generation, self.rates(search, state.current)

            def moments(batch: Array, ranks: Array) -> Any:
                normals = generation.normals(rng, batch, space.dim)
                return self.family.moments(attempt.gaussian, normals, ranks, rates)

            following, total, best, quartile = generation.weighed(moments)
            attempt = attempt._replace(gaussian=self.family.updated(attempt.gaussian, total, rates, space))
            attempt, stalled = watch(search, attempt, best, quartile, state.record, rates)
            credit = state.local_credit + rates.size * jnp.where(attempt.local, -1, self.local_effort)
            return state._replace(current=attempt, local_credit=credit, generation=following), stalled

        complete = state.generation.batches == self.least_batches << state.current.doublings
        state, stalled = only_if(complete, evolve, (state, jnp.array(False)))
        return only_if(stalled, lambda state: self.restart(search, state, rng), state)

    def iteration_ends(self, search: Evaluator, state: Attempts, used: Array) -> Array:
        return state.generation.batches == 0

    def recommendation(self, search: Evaluator, state: Attempts) -> Array:
        return gaussian.into_box(state.current.gaussian.mean, search.space)

    def rates(self, search: Evaluator, attempt: Attempt) -> Rates:
        sizes = [self.rows * self.least_batches << k for k in range(self.doublings + 1)]
        table = [Rates.of(search.space.dim, size, attempt.gaussian.diagonal) for size in sizes]
        return Rates(*row(np.array(table, search.space.dtype), attempt.doublings))

    def restart(self, search: Evaluator, state: Attempts, rng: Stream) -> Attempts:
        placing, scaling = state.generation.streams(rng)[1].split(2)
        local = (state.local_credit > 0) & (not search.objective.noisy)
        x = jnp.where(local, search.best.x, search.space.sample(placing))
        step = self.initial_step * jnp.where(local, 10 ** scaling.uniform((), -2, -0.3), 1)
        doublings = jnp.where(local, 0, jnp.minimum(state.global_count, self.doublings))
        return state._replace(
            current=self.attempt(search, x, step, doublings, local),
            record=jnp.minimum(state.record, state.current.best),
            global_count=state.global_count + ~local,
        )

    def attempt(self, search: Evaluator, x: Array, step: Any, doublings: Array, local: Array) -> Attempt:
        start = self.family.around(gaussian.out_of_box(x, search.space), step)
        worst, zero = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        return Attempt(start, doublings, local, worst, worst, zero, zero)


def watch(
    search: Evaluator, attempt: Attempt, best: Array, quartile: Array, record: Array, rates: Rates
) -> tuple[Attempt, Array]:
    """Whether the attempt has converged, stagnates, or is settling on a worse score than the record."""
    eps = jnp.finfo(search.space.dtype).eps
    behind = jnp.where(search.feasible(best), best - record, 0)
    negligible = jnp.maximum(10 * eps * abs(best), 0.1 * behind / rates.dim)
    attempt = attempt._replace(
        best=jnp.minimum(attempt.best, best),
        best_quartile=jnp.minimum(attempt.best_quartile, quartile),
        stagnant=jnp.where(quartile < attempt.best_quartile, 0, attempt.stagnant + 1),
        flat=jnp.where(quartile - best > negligible, 0, attempt.flat + 1),
    )
    stagnates = attempt.stagnant > 20 * (1 + 3 * rates.dim / rates.size)
    return attempt, (attempt.flat >= 5) | stagnates | (attempt.gaussian.step_size < 10 * eps)
