"""Brings a run up to date with `args` that may have changed since its last step."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.reevaluation import populations
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Job, noise_keys, perform
from jaxmonkey.core.stepwise.resampling import FIRST_RESAMPLES
from jaxmonkey.core.tally import Status
from jaxmonkey.core.task import State, Task, open_iteration
from jaxmonkey.core.xla.control_flow import select

# The share of a population that is scattered when its scores differ by less than the answer's has changed.
SCATTERED_SHARE = 0.2


def reevaluated(task: Task, state: State) -> State:
    """The answer and the method's points are scored afresh, unless the run has used up its limits."""
    unsolved = task.limits._replace(target=jnp.full_like(task.limits.target, -jnp.inf))
    tally = state.tally._replace(idle=jnp.zeros_like(state.tally.idle))  # new data may give it more to try
    unsolved = unsolved._replace(patience=jnp.full_like(unsolved.patience, jnp.inf))
    active = tally.status(unsolved) == Status.RUNNING
    search, rng = open_iteration(replace(task, limits=unsolved), state.key, tally, first=False)
    if not task.objective.shared:  # common random numbers keep the iteration's own key
        search = replace(search, noise=search.noise.fold(count.BASE + tally.nfev[1]))

    def reevaluate(search: Evaluator, own: Any) -> tuple[Evaluator, Any]:
        before, search = search.tally.answer.score, _answer_rescored(search)
        after = search.tally.answer.score
        change = jnp.where(after == before, 0, abs(after - before))
        # Gains on the new data are measured from the answer's new score, and the wait for one starts again.
        last_gain = jnp.where(change > 0, jnp.inf, search.tally.last_gain_score)
        search = replace(search, tally=search.tally._replace(last_gain_score=last_gain))
        return populations.rescored(search, _scattered(search, own, change, rng.fold(count.BASE)), change > 0)

    search, own = search.when(active, reevaluate, state.method)
    return state._replace(tally=select(active, search.tally.settled(0, task.limits), state.tally), method=own)


def _answer_rescored(search: Evaluator) -> Evaluator:
    """Re-evaluate the answer. Under noise, its new score is the mean of several evaluations."""
    noisy, x = search.objective.noisy, search.tally.answer.x
    rows = jnp.arange(FIRST_RESAMPLES if noisy else 1, dtype=jnp.int32)
    job = Job(jnp.tile(x, (len(rows), 1)), rows < search.room, noise_keys(search, rows) if noisy else None)
    reply = perform(search.objective, search.space, search.execution, job)
    search = populations.without_best(search, jnp.array(True))
    tally = reply.added_to(search.tally._replace(best=search.best._replace(x=x)), search.execution)
    if not noisy:
        return replace(search, tally=tally)
    mean, best = jnp.where(reply.done, reply.score / reply.done.sum(), 0).sum(), tally.best
    averaged = best._replace(score=mean, value=None if best.value is None else mean)
    answer = select(search.feasible(best.score), averaged, best)
    return replace(search, tally=tally._replace(best=answer, incumbent=answer))


def _scattered(search: Evaluator, state: Any, change: Array, rng: Stream) -> Any:
    """A population that has converged cannot follow a minimum that moves, so its worst agents spread out."""
    population = populations.main_population(state)
    if population is None or not (moved := int(SCATTERED_SHARE * population.size)):
        return state
    space = search.space
    sizing, drawing, placing = rng.split(3)
    worst = jnp.argsort(population.score)[-moved:]
    radii = 10 ** sizing.uniform((moved, 1), -3, -0.5) * space.width
    points = space.clip(search.best.x + radii * drawing.normal((moved, space.dim)))
    points = points.at[1::2].set(space.sample(placing, moved // 2))  # the minimum may have moved far
    shrunk = change > population.score.max() - population.score.min()
    spread = Population(
        population.x.at[worst].set(jnp.where(shrunk, points, population.x[worst])), population.score
    )
    return populations.each_population(lambda other: spread if other is population else other, state)
