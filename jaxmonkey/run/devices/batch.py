"""The programs that start and advance a batch of runs, on one device or sharded over several."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmonkey.core import engine
from jaxmonkey.core.execution import FULL_KERNEL
from jaxmonkey.core.meshes import rows
from jaxmonkey.core.task import State, Task
from jaxmonkey.core.xla.options import compiler_options
from jaxmonkey.run.disk import compiling


class Length(NamedTuple):
    """Of a slice. Each field has an entry for each run."""

    iterations: Any
    evaluations: Any


class Programs(NamedTuple):
    """States have a leading axis of runs. Each program also tells which runs are still going.

    `advance` may use up the state that it is given, but for its key and its tally.
    """

    begin: Callable[[Any, Any], tuple[State, Any]]  # (seed, run numbers)
    advance: Callable[[float, Length, State], tuple[State, Any]]  # the first is the share of max_time used


def shardings(devices: tuple[Any, ...], shares_rows: bool = False) -> tuple[Any, Any]:
    """Where the task goes, and where states go."""
    if len(devices) == 1:
        return (jax.device_put(np.False_, devices[0]).sharding,) * 2
    if shares_rows:
        return (NamedSharding(Mesh(np.array(devices), (rows.AXIS,)), PartitionSpec()),) * 2
    mesh = Mesh(np.array(devices), ("runs",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("runs"))


def fused(task: Task, devices: tuple[Any, ...], size: int, threads: int, whole: bool) -> Programs:
    """The method and the objective in one program."""
    shares_rows = task.objective.devices > 1
    shared, split = shardings(devices, shares_rows)
    task = jax.device_put(task, shared)
    small = task.method._separable and max(task.space.dim, task.objective.size) < FULL_KERNEL
    options = compiler_options(devices[0].platform, threads * len(devices) > 1 or small, whole)
    seed, numbers = jax.ShapeDtypeStruct((2,), np.uint32), batched(np.int32(0), size, split)
    states = batched(compiling.state_shapes(task), size, split)
    runs = Length(numbers, numbers), states
    # The caller's thread may be reading the tally, but the method's own state can be overwritten.
    donated = len(jax.tree.leaves((states.method, states.progress, states.row)))
    advance = compiling.compiled(spread(advanced, devices, shares_rows), (task, (), runs), options, donated)
    begin = compiling.compiled(spread(begun, devices, shares_rows), (task, seed, numbers), options)
    compiling.wait(begin, advance)
    return Programs(
        lambda seed, numbers: begin(task, seed, numbers),
        lambda time_used, length, states: advance(at_time(task, time_used), length, states),
    )


def begun(task: Task, seed: Any, numbers: Any) -> tuple[State, Any]:
    def begin(number: Any) -> tuple[State, Any]:
        state = engine.begin(task, seed, number)
        return state, engine.is_running(task, state)

    return over_runs(begin, numbers, task.execution.runs_in_turn)


def advanced(task: Task, _: Any, runs: tuple[Length, State]) -> tuple[State, Any]:
    def advance(run: tuple[Length, State]) -> tuple[State, Any]:
        state = engine.advance(task, run[1], *run[0])
        return state, engine.is_running(task, state)

    return over_runs(advance, runs, task.execution.runs_in_turn)


def at_time(task: Task, time_used: float) -> Task:
    return dataclasses.replace(task, limits=task.limits._replace(time_used=task.space.dtype.type(time_used)))


def batched(tree: Any, size: int, sharding: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype, sharding=sharding), tree)


def over_runs(function: Callable[[Any], Any], batch: Any, in_turn: bool = False) -> Any:
    """`vmap`, except that a lone run, or runs `in_turn`, keep their real branches and in-place updates."""
    if in_turn:
        return jax.lax.map(function, batch)
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], batch)))


@functools.cache
def spread(function: Callable[..., Any], devices: tuple[Any, ...], shares_rows: bool) -> Callable[..., Any]:
    """`function(task, common, each)`, with a share of the runs or of the rows on each device."""
    if len(devices) == 1:
        return function
    shared, split = shardings(devices, shares_rows)
    specs = shared.spec, shared.spec, split.spec
    return jax.shard_map(function, mesh=shared.mesh, in_specs=specs, out_specs=split.spec, check_vma=False)
