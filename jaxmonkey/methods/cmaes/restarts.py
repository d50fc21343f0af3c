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
from jaxmonkey.methods.cmaes.strategy import Strategy

AMPLE = 150  # times n^1.5, the budget that the smallest population is meant for


class Attempt(NamedTuple):
    """One run of CMA-ES, from its start to its stall."""

    gaussian: Any
    doublings: Array  # of the population
    local: Array  # whether it is a small search around the best point
    best: Array
    best_quartile: Array
    stagnant: Array  # generations since `best_quartile` fell
    flat: Array  # generations in a row whose best quarter hardly differed

    @classmethod
    def at(
        cls, search: Evaluator, family: Any, x: Array, step: Any, doublings: Array, local: Array
    ) -> "Attempt":
        worst, zero = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        return cls(
            gaussian=family.around(gaussian.out_of_box(x, search.space), step),
            doublings=doublings,
            local=local,
            best=worst,
            best_quartile=worst,
            stagnant=zero,
            flat=zero,
        )

    def invalidated(self, changed: Array) -> "Attempt":
        best, quartile = (jnp.where(changed, jnp.inf, score) for score in (self.best, self.best_quartile))
        return self._replace(best=best, best_quartile=quartile)


class Attempts(NamedTuple):
    """The state of `Restarts`: the current attempt, and what it remembers of the earlier ones."""

    current: Attempt
    record: Array  # the best score of the earlier ones
    global_count: Array  # the doublings of the next global attempt, before their limit
    local_credit: Array  # evaluations that local attempts may use
    generation: Generation

    def invalidated(self, changed: Array) -> "Attempts":
        return self._replace(record=jnp.where(changed, jnp.inf, self.record))


class RestartCMAES(Stepwise):
    """CMA-ES that restarts when it stalls, alternating global and local attempts.

    A global attempt starts at a random point, with twice the population of the last one. A local attempt
    starts at the best point, with the smallest population and a small step size.

    Args:
        population_size: The smallest lambda, which local attempts use. By default 4 + 3 ln n.
        initial_step: The first sigma of a global attempt, as a share of the box's width.
        doublings: How often the population may double.
        local_effort: The evaluations in local attempts, for each one in global attempts.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.RestartCMAES(doublings=3)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=2000)
        >>> bool(result.fun < 1e-2)
        True

    References:
        Hansen, Benchmarking a BI-Population CMA-ES on the BBOB-2009 Function Testbed, 2009.
    """

    population_size: int | None = size(None, minimum=4)
    initial_step: float = real(0.2, 1e-30, 1)
    doublings: int = size(6, minimum=0)
    local_effort: float = real(0.2)

    _lighter = "a smaller population_size"
    _starts_blind = True

    def part(self, search: Evaluator) -> Part:
        rows = self.population_size or gaussian.default_size(search.space.dim)
        return Restarts(
            rows,
            family=gaussian,
            doublings=self.doublings,
            initial_step=self.initial_step,
            local_effort=self.local_effort,
        )


@dataclasses.dataclass(frozen=True)
class Restarts(Part):
    rows: int
    family: Any  # the module whose `around`, `moments` and `updated` adapt the distribution
    doublings: int = 6
    initial_step: Any = 0.2
    local_effort: Any = 0.2

    def init(self, search: Evaluator, x: Array) -> Attempts:
        n = search.space.dim
        # A larger population smooths over more local minima, so skip the smallest ones if the budget allows.
        affordable = search.budget / (AMPLE * n**1.5) >= 2 ** np.arange(1, min(self.doublings, 2) + 1)
        diagonal = jax.eval_shape(self.family.around, x, self.initial_step).diagonal
        doublings = (affordable & (not diagonal)).sum(dtype=jnp.int32)
        attempt = Attempt.at(search, self.family, x, self.initial_step, doublings, jnp.array(False))
        generation = Generation.blank(1 << self.doublings, self.rows, x.dtype)
        return Attempts(
            current=attempt,
            record=attempt.best,
            global_count=doublings + 1,
            local_credit=jnp.zeros_like(attempt.best),
            generation=generation,
        )

    def propose(self, search: Evaluator, state: Attempts, rng: Stream) -> tuple[Attempts, Proposal]:
        state = state._replace(generation=state.generation.keyed(rng))
        points = self._strategy(search, state, rng).sample(state.generation.batches)
        return state, Proposal(points, self.rows, noise_key=state.generation.key)

    def learn(self, search: Evaluator, state: Attempts, reply: Reply, rng: Stream) -> Attempts:
        return state._replace(generation=state.generation.scored(reply.score))

    def adapt(self, search: Evaluator, state: Attempts, rng: Stream) -> Attempts:
        def evolve(carry: tuple[Attempts, Array]) -> tuple[Attempts, Array]:
            state = carry[0]
            rates = self.rates(search, state.current)
            distribution, summary = self._strategy(search, state, rng).update_from_batches(
                state.generation, rates
            )
            attempt = state.current._replace(gaussian=distribution)
            attempt, stalled = stall_test(
                search, attempt, summary.best, summary.quartile, state.record, rates
            )
            credit = state.local_credit + rates.size * jnp.where(attempt.local, -1, self.local_effort)
            return state._replace(current=attempt, local_credit=credit, generation=summary.emptied), stalled

        complete = state.generation.batches == 1 << state.current.doublings
        state, stalled = only_if(complete, evolve, (state, jnp.array(False)))
        return only_if(stalled, lambda state: self.restart(search, state, rng), state)

    def iteration_ends(self, search: Evaluator, state: Attempts, used: Array) -> Array:
        return state.generation.batches == 0

    def recommendation(self, search: Evaluator, state: Attempts) -> Array:
        return gaussian.into_box(state.current.gaussian.mean, search.space)

    def rates(self, search: Evaluator, attempt: Attempt) -> Rates:
        sizes = [self.rows << k for k in range(self.doublings + 1)]
        table = [Rates.of(search.space.dim, size, attempt.gaussian.diagonal) for size in sizes]
        return Rates(*row(np.array(table, search.space.dtype), attempt.doublings))

    def restart(self, search: Evaluator, state: Attempts, rng: Stream) -> Attempts:
        placing, scaling = state.generation.streams(rng)[1].split(2)
        # Under noise the best point may owe its score to chance, so all attempts are global.
        local = (state.local_credit > 0) & (not search.objective.noisy)
        x = jnp.where(local, search.best.x, search.space.sample(placing))
        step = self.initial_step * jnp.where(local, 10 ** scaling.uniform((), -2, -0.3), 1)
        doublings = jnp.where(local, 0, jnp.minimum(state.global_count, self.doublings))
        return state._replace(
            current=Attempt.at(search, self.family, x, step, doublings, local),
            record=jnp.minimum(state.record, state.current.best),
            global_count=state.global_count + ~local,
        )

    def _strategy(self, search: Evaluator, state: Attempts, rng: Stream) -> Strategy:
        def normals(batch: Array) -> Array:
            return state.generation.normals(rng, batch, search.space.dim)

        return Strategy(self.family, state.current.gaussian, search.space, normals)


def stall_test(
    search: Evaluator, attempt: Attempt, best: Array, quartile: Array, record: Array, rates: Rates
) -> tuple[Attempt, Array]:
    """Whether the attempt has converged, stagnates, or is settling on a worse score than the record."""
    eps = jnp.finfo(search.space.dtype).eps
    # An attempt that trails the record stops early, once its scores spread by much less than that gap.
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
