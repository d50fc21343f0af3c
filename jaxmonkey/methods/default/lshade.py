"""Differential evolution whose population shrinks with the budget: L-SHADE (Tanabe and Fukunaga 2014).

It has the mutation weights of jSO (Brest, Maucec and Boskovic 2017), and starts again when it converges. A
generation is several batches, and each batch's winners join the population at once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import ordering, row
from jaxmonkey.methods.baselines import shade
from jaxmonkey.methods.baselines.boundary import confined
from jaxmonkey.methods.baselines.shade import History

MEMORY = 5  # H
FIRST_WEIGHT, FIRST_RATE = 0.5, 0.9  # F and CR, before any success
ELITE = 0.15  # p, the share of the population that leads at first
SMALLEST = 8  # population
EVALUATIONS_PER_AGENT = 500  # of the whole search's budget, which sets the first size of the population
ADOPTS_BEST_AFTER = (
    0.3  # share of the budget; any sooner, the best point of another part ends the exploration
)
HOPELESS = 1e-3  # a population is given up when its scores span this share of their distance to the best


class Evolution(NamedTuple):
    agents: Population  # best first, as of the last generation. One whose score is infinite is drawn afresh
    archive: Array  # parents that were replaced
    history: History
    size: Array  # of the population: the rows beyond it are unused
    done: Array  # agents that have had their trial in this generation
    trials: Array  # of the current batch
    successes: Array  # rows of F, CR and the gain, with a column for each agent


@dataclasses.dataclass(frozen=True)
class LSHADE(Part):
    rows: int
    largest: int  # population, a multiple of `rows`

    def init(self, search: Evaluator, x: Array) -> Evolution:
        copies = jnp.broadcast_to(x, (self.largest, len(x)))
        return Evolution(
            agents=Population(copies, jnp.full(self.largest, jnp.inf, x.dtype)),
            archive=copies,
            history=History(jnp.full(MEMORY, FIRST_WEIGHT, x.dtype), jnp.full(MEMORY, FIRST_RATE, x.dtype)),
            size=self._size(search),
            done=jnp.int32(0),
            trials=jnp.zeros((self.rows, len(x)), x.dtype),
            successes=jnp.zeros((3, self.largest), x.dtype),
        )

    def propose(self, search: Evaluator, state: Evolution, rng: Stream) -> tuple[Evolution, Proposal]:
        setting, mutating, crossing, forcing, redrawing = rng.split(5)
        space, numbers = search.space, state.done + jnp.arange(self.rows, dtype=jnp.int32)
        parents = state.agents.take(numbers)
        weights, rates = shade.settings(state.history, self.rows, setting)
        mutants = self._mutants(search, state, numbers, weights, mutating)
        mutants = confined("midpoint", space, parents.x, mutants, redrawing)
        forced = jnp.arange(space.dim) == forcing.integers(space.dim, (self.rows, 1))
        trials = jnp.where(forced | crossing.chance(rates[:, None], mutants.shape), mutants, parents.x)
        trials = jnp.where(parents.score[:, None] == jnp.inf, space.sample(redrawing, self.rows), trials)
        settings = jnp.stack([weights, rates])
        successes = lax.dynamic_update_slice_in_dim(state.successes[:2], settings, state.done, 1)
        state = state._replace(trials=trials, successes=state.successes.at[:2].set(successes))
        return state, Proposal(trials, self.rows)

    def learn(self, search: Evaluator, state: Evolution, reply: Reply, rng: Stream) -> Evolution:
        def put(array: Array, rows: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(array, rows, state.done, 0)

        numbers = state.done + jnp.arange(self.rows, dtype=jnp.int32)
        parents, trials = state.agents.take(numbers), Population(state.trials, reply.score)
        is_fresh = parents.score == jnp.inf
        before, after = search.tamed(jnp.stack([parents.score, trials.score]))
        gains = jnp.where(is_fresh, 0, jnp.maximum(before - after, 0))
        survivors = trials.where(trials.score <= parents.score, parents)
        archived = jnp.where((trials.score < parents.score)[:, None], parents.x, row(state.archive, numbers))
        return state._replace(
            agents=Population(put(state.agents.x, survivors.x), put(state.agents.score, survivors.score)),
            archive=put(state.archive, jnp.where(is_fresh[:, None], trials.x, archived)),
            done=state.done + self.rows,
            successes=state.successes.at[2].set(put(state.successes[2], gains)),
        )

    def adapt(self, search: Evaluator, state: Evolution, rng: Stream) -> Evolution:
        return only_if(state.done >= state.size, lambda state: self._next_generation(search, state), state)

    def _next_generation(self, search: Evaluator, state: Evolution) -> Evolution:
        """Learn F and CR, drop the worst agents, and start again if the rest have converged."""
        size = jnp.minimum(self._size(search), state.size)
        agents = self._with_best_point(search, state)
        agents = agents.take(ordering(agents.score, self.largest))
        agents = agents._replace(score=jnp.where(jnp.arange(self.largest) < size, agents.score, jnp.inf))
        spread = row(agents.score, size - 1) - agents.score[0]
        # A population that is settling far above the best point of the search is not worth finishing.
        behind = jnp.where(search.feasible(agents.score[0]), agents.score[0] - search.best.score, 0)
        negligible = jnp.finfo(search.space.dtype).eps ** 0.75 * abs(agents.score[0]) + HOPELESS * behind
        following = state._replace(
            agents=agents,
            history=shade.learnt(state.history, *state.successes),
            size=size,
            done=jnp.int32(0),
            successes=jnp.zeros_like(state.successes),
        )
        return select(spread <= negligible, self.init(search, agents.x[0]), following)

    def _with_best_point(self, search: Evaluator, state: Evolution) -> Population:
        """Later in the search, a better point that another part has found replaces the worst agent."""
        agents, best = state.agents, Population(search.best.x, search.best.score)
        adopts = (search.progress > ADOPTS_BEST_AFTER) & (best.score < agents.score.min())
        worst = jnp.argmax(jnp.where(jnp.arange(self.largest) < state.size, agents.score, -jnp.inf))
        return agents.put(worst, best.where(adopts, agents.take(worst)))

    def _mutants(
        self, search: Evaluator, state: Evolution, numbers: Array, weights: Array, rng: Stream
    ) -> Array:
        """Current-to-pbest/1. The donor that is subtracted comes from the archive half of the time."""
        leading, choosing, archiving = rng.split(3)
        x = state.agents.x
        elite = jnp.maximum((ELITE * (1 - search.progress / 2) * state.size).astype(jnp.int32), 2)
        leaders = row(x, leading.integers(elite, self.rows))
        plus, minus = choosing.distinct(2, state.size, but=numbers)
        subtracted = jnp.where(
            archiving.chance(0.5, (self.rows, 1)), row(state.archive, minus), row(x, minus)
        )
        greed = jnp.minimum(0.7 + search.progress, 1.2)  # jSO's pull toward the leaders grows with time
        parents = row(x, numbers)
        return parents + weights[:, None] * (greed * (leaders - parents) + row(x, plus) - subtracted)

    def _size(self, search: Evaluator) -> Array:
        """In whole batches, falling from what the budget affords to the smallest at its end."""
        first = jnp.clip(search.budget / EVALUATIONS_PER_AGENT, 3 * SMALLEST, self.largest)
        size = SMALLEST + (first - SMALLEST) * (1 - search.progress) ** 1.5
        return jnp.minimum(jnp.ceil(size / self.rows).astype(jnp.int32) * self.rows, self.largest)
