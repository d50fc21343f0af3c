"""The compiled programs that start and advance a batch of runs, on one device or sharded over several."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmonkey.core import engine
from jaxmonkey.core.engine import State, Task
from jaxmonkey.core.tally import Status
from jaxmonkey.run.disk import traces


class Programs(NamedTuple):
    """States have a leading axis of runs. Each program also tells which runs are still going."""

    init: Callable[..., tuple[State, Any]]  # (task, seed, run numbers)
    advance: Callable[..., tuple[State, Any]]  # (task, (most iterations, enough evaluations), states)
    shared: Any  # where the task goes
    split: Any  # where states go


def compiler_options(platform: str, threads: int) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if threads > 1:  # the cores are taken, so splitting a kernel among them only adds waiting
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options


@functools.cache
def programs(devices: tuple[Any, ...], threads: int) -> Programs:
    shared = split = devices[0]
    if len(devices) > 1:
        mesh = Mesh(np.array(devices), ("runs",))
        shared, split = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("runs"))

    def compiled(states_of: Callable[[Task, Any, Any], State]) -> Callable[..., tuple[State, Any]]:
        @engine.numpy_rules()
        def of_batch(task: Task, common: Any, each: Any) -> tuple[State, Any]:
            states = states_of(task, common, each)
            return states, states.tally.status(task.limits) == Status.RUNNING

        function: Any = of_batch
        if len(devices) > 1:
            specs = shared.spec, shared.spec, split.spec
            function = jax.shard_map(
                of_batch, mesh=mesh, in_specs=specs, out_specs=split.spec, check_vma=False
            )
        options = compiler_options(devices[0].platform, threads * len(devices))
        return jax.jit(function, compiler_options=options)

    advance = _advance if len(devices) > 1 else traces.remembered(_advance)
    return Programs(compiled(_init), compiled(advance), shared, split)


def _init(task: Task, seed: Any, numbers: Any) -> State:
    return over_runs(lambda number: engine.init(task, seed, number), numbers)


def _advance(task: Task, lengths: Any, states: State) -> State:
    return over_runs(lambda state: engine.advance(task, state, *lengths), states)


def over_runs(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, except that a batch of one keeps its real branches and in-place updates."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], batch)))
