"""One run as pure functions: its first state, one iteration, and many."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.renewal import data, stored
from jaxmonkey.core.stepwise import machine, review
from jaxmonkey.core.stepwise.part import Stepwise
from jaxmonkey.core.tally import Status
from jaxmonkey.core.task import State, Task, blank_tally, numpy_rules, opened, run_key
from jaxmonkey.objective.arguments import at_row
from jaxmonkey.objective.records import with_precision


@numpy_rules()
def begin(task: Task, seed: Array, run: Array) -> State:
    """A state of run number `run` that `advance` can take. A negative number evaluates nothing."""
    if task.numbering is not None:
        row = jnp.maximum((run - task.numbering[0]) // task.numbering[1], 0)
        return begin(for_row(task, row), seed, run)._replace(row=row)
    if isinstance(task.method, Stepwise):
        return machine.begin(task, seed, run)
    key = run_key(seed, run)
    search, rng = opened(task, key, blank_tally(task, run), first=True)
    search, state = task.precise_method.init(search, rng)
    if task.objective.noisy:
        search = review.conduct(search, jnp.array(True))
    return State(key, search.tally.settled(0), with_precision(state, task.space.dtype))


def init(task: Task, seed: Array, run: Array) -> State:
    """The state after the first population."""
    state = begin(task, seed, run)
    return advance(task, state, 0) if isinstance(task.method, Stepwise) else state


def for_row(task: Task, row: Any) -> Task:
    """The task of the run that has this row of `args`."""
    return replace(at_row(task, row), numbering=None)


def outline(task: Task) -> Task:
    """Without the objective, if the method's own code does not call it."""
    if not isinstance(task.method, Stepwise):
        return task
    gradients = getattr(task.method, "gradients", False)
    return replace(task, objective=task.objective.outline(gradients), execution=Execution())


def going(task: Task, state: State) -> Array:
    if isinstance(task.method, Stepwise):
        return machine.due(task, state, machine.Goal(None, None))
    return state.tally.status(task.limits) == Status.RUNNING


def step(task: Task, state: State) -> State:
    """One iteration. A run that has stopped stays as it is."""
    return advance(task, state, 1)


@numpy_rules()
def step_with_new_data(task: Task, state: State) -> State:
    return step(task, data.renewed(task, state))


@numpy_rules()
def advance(task: Task, state: State, iterations: Any = None, evaluations: Any = None) -> State:
    """Iterate until the run stops, `iterations` times, or until `evaluations` more have been made."""
    if task.numbering is not None:
        own = advance(for_row(task, state.row), state._replace(row=None), iterations, evaluations)
        return own._replace(row=state.row)
    if isinstance(task.method, Stepwise):
        return machine.advance(task, state, machine.Goal.after(state, iterations, evaluations))

    def unfinished(carry: tuple[Array, State]) -> Array:
        done, tally = carry[0], carry[1].tally
        running = tally.status(task.limits) == Status.RUNNING
        if evaluations is not None:
            running &= count.until(state.tally.nfev, tally.nfev) < evaluations
        return running if iterations is None else running & (done < iterations)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, _iterate(task, carry[1], unfinished(carry))

    return task.execution.loop(unfinished, turn, (jnp.int32(0), state), iterations)[1]


def _iterate(task: Task, state: State, active: Array) -> State:
    search, rng = opened(task, state.key, state.tally, first=False)
    method, noisy = task.precise_method, task.objective.noisy

    def phases(search: Evaluator, own: Any) -> tuple[Evaluator, Any]:
        if task.objective.shared:  # what its points are compared with must meet their key
            search, own = stored.with_best_rescored(search, own)
        elif state.tally.misled is not None:  # else lucky samples would hold their places for ever
            search, own = search.when(state.tally.misled, stored.with_best_rescored, own)
        return method.step(search, own, rng)

    tally, inner = search._if_active(active, phases, state.method, method._moves_only and not noisy)
    if noisy:
        last = count.until(tally.nit, task.limits.max_iters) == 1
        tally = review.conduct(replace(search, tally=tally), active & last).tally
    return State(state.key, tally.settled(active.astype(jnp.int32)), inner)
