"""The loop of a method that calls the objective itself: `init` once, and then `step` until it stops."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.reevaluation import populations
from jaxmonkey.core.stepwise import resampling
from jaxmonkey.core.tally import Status
from jaxmonkey.core.task import State, Task, blank_tally, open_iteration, run_key
from jaxmonkey.core.xla.control_flow import loop
from jaxmonkey.objective.records import with_precision


def begin(task: Task, seed: Array, run: Array) -> State:
    key = run_key(seed, run)
    search, rng = open_iteration(task, key, blank_tally(task, run), first=True)
    search, state = task.precise_method.init(search, rng)
    if task.objective.noisy:
        search = resampling.conduct(search, jnp.array(True))
    return State(key, search.tally.settled(0, task.limits), with_precision(state, task.space.dtype))


def is_running(task: Task, state: State) -> Array:
    return state.tally.status(task.limits) == Status.RUNNING


def advance(task: Task, state: State, iterations: Any, evaluations: Any) -> State:
    def unfinished(carry: tuple[Array, State]) -> Array:
        done, tally = carry[0], carry[1].tally
        running = tally.status(task.limits) == Status.RUNNING
        if evaluations is not None:
            running &= count.until(state.tally.nfev, tally.nfev) < evaluations
        return running if iterations is None else running & (done < iterations)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, _iterate(task, carry[1], unfinished(carry))

    return loop(unfinished, turn, (jnp.int32(0), state), iterations)[1]


def _iterate(task: Task, state: State, active: Array) -> State:
    search, rng = open_iteration(task, state.key, state.tally, first=False)
    method, noisy = task.precise_method, task.objective.noisy

    def phases(search: Evaluator, own: Any) -> tuple[Evaluator, Any]:
        if not method._keeps_scores and not search.constrained:
            return method.step(search, own, rng)
        if task.objective.shared:  # stored scores must use this iteration's noise key too
            search, own = populations.with_best_rescored(search, own)
        elif state.tally.misled is not None:  # else points that scored well by chance would stay for ever
            search, own = search.when(state.tally.misled, populations.with_best_rescored, own)
        return method.step(search, own, rng)

    tally, inner = search._if_active(active, phases, state.method, not noisy and method._moves_only)
    if noisy:
        last = count.until(tally.nit, task.limits.max_iters) == 1
        tally = resampling.conduct(
            replace(search, tally=tally), active & last, not method._keeps_scores
        ).tally
    return State(state.key, tally.settled(active.astype(jnp.int32), task.limits), inner)
