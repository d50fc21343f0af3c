"""Differential evolution whose population shrinks with the budget: L-SHADE (Tanabe and Fukunaga 2014).

It has the settings of jSO (Brest, Maucec and Boskovic 2017), and starts again when it converges. The agents
take turns, a batch at a time, and each batch's winners join the population at once. Tournaments stand in for
sorting, so that every batch costs the same.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.baselines import shade
from jaxmonkey.methods.baselines.boundary import confined
from jaxmonkey.methods.baselines.shade import History

MEMORY = 5  # H
FIRST_SETTINGS = History(weights=0.3, crossover_rates=0.9)  # type: ignore[arg-type]
TOURNAMENT = 8
SMALLEST = 16  # population
EVALUATIONS_PER_AGENT = 130  # of the first population, over a whole attempt
# The first attempt is planned for this share of the budget, so that it soon shows what DE is worth here.
# Later ones are planned for most of what is left.
FIRST_SHARE, LATER_SHARE = 0.08, 0.8


class Evolution(NamedTuple):
    agents: Population  # one whose score is infinite is drawn afresh
    archive: Array  # the parent that each agent last replaced
    history: History
    size: Array  # of the population: the rows beyond it are unused
    turn: Array  # the first agent of the current batch
    settings: Array  # F and CR of each trial of the current batch
    successes: Array  # over this generation, sums of the gain times F, F squared, CR and 1
    restarts: Array
    used: Array  # evaluations since the last of those


@dataclasses.dataclass(frozen=True)
class LSHADE(Part):
    rows: int
    largest: int  # population, at least `rows`

    def init(self, search: Evaluator, x: Array) -> Evolution:
        copies = jnp.broadcast_to(x, (self.largest, len(x)))
        return Evolution(
            agents=Population(copies, jnp.full(self.largest, jnp.inf, x.dtype)),
            archive=copies,
            history=History(*(jnp.full(MEMORY, setting, x.dtype) for setting in FIRST_SETTINGS)),
            size=self._size(search, 0.0, 0),
            turn=jnp.int32(0),
            settings=jnp.zeros((2, self.rows), x.dtype),
            successes=jnp.zeros(4, x.dtype),
            restarts=jnp.int32(0),
            used=jnp.zeros((), x.dtype),
        )

    def propose(self, search: Evaluator, state: Evolution, rng: Stream) -> tuple[Evolution, Proposal]:
        setting, mutating, crossing, forcing, redrawing = rng.split(5)
        space, numbers = search.space, self._numbers(state)
        parents = state.agents.take(numbers)
        weights, rates = self._settings(search, state, setting)
        mutants = confined(
            "midpoint", space, parents.x, _mutants(state, numbers, weights, mutating), redrawing
        )
        if space.choices:
            mutants = jnp.where(space.is_choice, _options(space, state, self.rows, rng.split(6)[5]), mutants)
        forced = jnp.arange(space.dim) == forcing.integers(space.dim, (self.rows, 1))
        trials = jnp.where(forced | crossing.chance(rates[:, None], mutants.shape), mutants, parents.x)
        trials = jnp.where(parents.score[:, None] == jnp.inf, space.sample(redrawing, self.rows), trials)
        return state._replace(settings=jnp.stack([weights, rates])), Proposal(trials, self.rows)

    def learn(self, search: Evaluator, state: Evolution, reply: Reply, rng: Stream) -> Evolution:
        numbers = self._numbers(state)
        parents, trials = state.agents.take(numbers), Population(reply.samples.x, reply.score)
        survivors = trials.where(trials.score <= parents.score, parents)
        archived = jnp.where((trials.score < parents.score)[:, None], parents.x, row(state.archive, numbers))
        archived = jnp.where(parents.score[:, None] == jnp.inf, trials.x, archived)

        # The agents beyond the new size leave, but take the place of a worse one in this batch.
        size = jnp.clip(self._size(search, state.used, state.restarts), state.size - self.rows, state.size)
        beyond = size + jnp.arange(self.rows, dtype=jnp.int32)
        leavers = state.agents.take(beyond)
        survivors = leavers.where((beyond < state.size) & (leavers.score < survivors.score), survivors)

        is_member = jnp.arange(self.largest) < size
        scores = jnp.where(is_member, state.agents.score.at[numbers].set(survivors.score), jnp.inf)
        restarts = _is_over(search, state, scores, is_member)
        state = _with_successes(search, state, parents.score, trials.score, state.turn + self.rows >= size)
        return state._replace(
            agents=Population(
                state.agents.x.at[numbers].set(survivors.x), jnp.where(restarts, jnp.inf, scores)
            ),
            archive=state.archive.at[numbers].set(archived),
            history=select(restarts, FIRST_SETTINGS, state.history),
            size=jnp.where(restarts, self._size(search, 0.0, state.restarts + 1), size),
            turn=jnp.where(restarts, 0, (state.turn + self.rows) % size),
            restarts=state.restarts + restarts,
            used=jnp.where(restarts, 0, state.used + self.rows),
        )

    def attempts(self, state: Evolution) -> Array:
        return state.restarts

    def is_independent(self, state: Evolution) -> bool:
        return True

    def _numbers(self, state: Evolution) -> Array:
        """Of the agents whose turn it is."""
        return (state.turn + jnp.arange(self.rows, dtype=jnp.int32)) % state.size

    def _settings(self, search: Evaluator, state: Evolution, rng: Stream) -> tuple[Array, Array]:
        """F and CR. As in jSO, a few are drawn around 0.9, and early ones are limited."""
        weights, rates = shade.settings(state.history, self.rows, rng)
        is_bold = rng.fold(1).chance(0.1, self.rows)
        weights = jnp.where(is_bold, jnp.clip(0.9 + 0.1 * rng.fold(2).cauchy(self.rows), 0.1, 1), weights)
        rates = jnp.where(is_bold, jnp.clip(0.9 + 0.1 * rng.fold(3).normal(self.rows), 0, 1), rates)
        progress = state.used / _horizon(search, state.used, state.restarts)
        weights = jnp.where(progress < 0.6, jnp.minimum(weights, 0.7), weights)
        return weights, jnp.where(progress < 0.5, jnp.maximum(rates, 0.75), rates)

    def _size(self, search: Evaluator, used: Any, restarts: Any) -> Array:
        """It falls from what the attempt can afford to the smallest at its end."""
        horizon, smallest = _horizon(search, used, restarts), max(SMALLEST, self.rows)
        first = jnp.clip(horizon / EVALUATIONS_PER_AGENT, 1.5 * SMALLEST, self.largest)
        size = smallest + jnp.maximum(first - smallest, 0) * jnp.maximum(1 - used / horizon, 0)
        return jnp.minimum(size.astype(jnp.int32), self.largest)


def _horizon(search: Evaluator, used: Any, restarts: Any) -> Array:
    """The evaluations that an attempt can expect in all, when it has `used` some."""
    rest = used + LATER_SHARE * search.budget * (1 - search.progress) + 1
    return jnp.where(restarts == 0, jnp.minimum(FIRST_SHARE * search.budget, rest), rest)


def _mutants(state: Evolution, numbers: Array, weights: Array, rng: Stream) -> Array:
    """Current-to-pbest/1, with jSO's last pull toward the leader. The archive gives the second donor."""
    leading, choosing = rng.split(2)
    entrants = leading.integers(state.size, (len(numbers), TOURNAMENT))
    winners = jnp.argmin(row(state.agents.score, entrants), axis=1, keepdims=True)
    leaders = row(state.agents.x, jnp.take_along_axis(entrants, winners, axis=1)[:, 0])
    plus, minus = choosing.distinct(2, state.size, but=numbers)
    parents, difference = row(state.agents.x, numbers), row(state.agents.x, plus) - row(state.archive, minus)
    return parents + weights[:, None] * (1.2 * (leaders - parents) + difference)


def _with_successes(
    search: Evaluator, state: Evolution, old: Array, new: Array, generation_ends: Array
) -> Evolution:
    """The settings that gained are summed, and their means join the history when a generation ends."""
    (weights, rates), (before, after) = state.settings, search.tamed(jnp.stack([old, new]))
    gains = jnp.where(old == jnp.inf, 0, jnp.maximum(before - after, 0))
    sums = state.successes + (gains * jnp.stack([weights, weights**2, rates, jnp.ones_like(rates)])).sum(
        axis=1
    )
    means = sums[1] / sums[0], sums[2] / sums[3]
    learnt = History(*(jnp.append(mean, past[:-1]) for mean, past in zip(means, state.history, strict=True)))
    history = select(generation_ends & jnp.isfinite(means[0]), learnt, state.history)
    return state._replace(history=history, successes=jnp.where(generation_ends, 0, sums))


def _is_over(search: Evaluator, state: Evolution, scores: Array, is_member: Array) -> Array:
    """Whether the population has converged, is settling far above the best point, or has outrun its plan."""
    least, worst = scores.min(), jnp.where(is_member, scores, -jnp.inf).max()
    behind = jnp.where(search.feasible(least), least - search.best.score, 0)
    has_settled = worst - least <= jnp.finfo(scores.dtype).eps ** 0.75 * abs(least) + 1e-3 * behind
    is_overdue = (state.used >= 1.2 * _horizon(search, state.used, state.restarts)) & (search.progress < 0.8)
    return has_settled | is_overdue


def _options(space: Space, state: Evolution, count: int, rng: Stream) -> Array:
    """Options have no differences. A mutant takes each from some agent, and now and then a new one."""
    choosing, renewing, drawing = rng.split(3)
    donors = choosing.integers(state.size, (count, space.dim))
    is_new = renewing.chance(0.5 / len(space.choices), donors.shape)
    return jnp.where(
        is_new, space.sample(drawing, count), jnp.take_along_axis(state.agents.x, donors, axis=0)
    )
