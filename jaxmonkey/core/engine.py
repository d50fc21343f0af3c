"""One run as pure functions: its first state, one iteration, and many."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import iterations
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.reevaluation import new_data
from jaxmonkey.core.task import State, Task, numpy_rules
from jaxmonkey.core.xla.device import traced_for
from jaxmonkey.objective.arguments import at_row


@numpy_rules()
def begin(task: Task, seed: Array, run: Array) -> State:
    """A state of run number `run` that `advance` can take. A negative number evaluates nothing."""
    if task.numbering is not None:
        row = jnp.maximum((run - task.numbering[0]) // task.numbering[1], 0)
        return begin(for_row(task, row), seed, run)._replace(row=row)
    with traced_for(task.execution.accelerator):
        return _loop(task).begin(task, seed, run)


def init(task: Task, seed: Array, run: Array) -> State:
    """The state after the first population, which a separable method's `begin` has not yet evaluated."""
    state = begin(task, seed, run)
    return advance(task, state, 0) if task.method._separable else state


def for_row(task: Task, row: Any) -> Task:
    """The task of the run that has this row of `args`."""
    return replace(at_row(task, row), numbering=None)


def outline(task: Task) -> Task:
    """Without the objective, if the method's own code does not call it."""
    if not task.method._separable:
        return task
    return replace(
        task,
        objective=task.objective.outline(getattr(task.method, "gradients", False)),
        execution=Execution(),
    )


def is_running(task: Task, state: State) -> Array:
    return _loop(task).is_running(task, state)


def step(task: Task, state: State) -> State:
    """One iteration. A run that has stopped stays as it is."""
    return advance(task, state, 1)


@numpy_rules()
def step_with_new_data(task: Task, state: State) -> State:
    return step(task, new_data.reevaluated(task, state))


@numpy_rules()
def advance(task: Task, state: State, iterations: Any = None, evaluations: Any = None) -> State:
    """Iterate until the run stops, `iterations` times, or until `evaluations` more have been made."""
    if task.numbering is not None:
        own = advance(for_row(task, state.row), state._replace(row=None), iterations, evaluations)
        return own._replace(row=state.row)
    with traced_for(task.execution.accelerator):
        return _loop(task).advance(task, state, iterations, evaluations)


def _loop(task: Task) -> Any:
    """The module with the method's `begin`, `is_running` and `advance`."""
    return task.method._loop or iterations
