"""Programs that span the user's mesh. The objective's data stays split, and every device holds the state."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmonkey.core.task import State, Task, numpy_rules
from jaxmonkey.run.devices.batch import Length, Programs, advanced, at_time, batched, begun
from jaxmonkey.run.disk.compiling import state_shapes


def spanning(task: Task, mesh: Mesh, size: int) -> Programs:
    """Call it with the mesh set. The programs may then run on any thread."""
    everywhere = NamedSharding(mesh, PartitionSpec())

    def placed(leaf: Any) -> Any:
        return (
            leaf
            if getattr(getattr(leaf, "sharding", None), "mesh", None) == mesh
            else jax.device_put(leaf, everywhere)
        )

    task = jax.tree.map(placed, task)
    seed, (numbers, states) = (
        np.zeros(2, np.uint32),
        batched((np.int32(0), state_shapes(task)), size, everywhere),
    )
    begin = _jitted(begun, everywhere).lower(task, placed(seed), numbers).compile()
    advance = _jitted(advanced, everywhere).lower(task, (), (Length(numbers, numbers), states)).compile()

    def advance_slice(time_used: float, length: Length, states: State) -> tuple[State, Any]:
        return advance(*jax.tree.map(placed, (at_time(task, time_used), (), (length, states))))

    return Programs(lambda seed, numbers: begin(task, placed(seed), placed(numbers)), advance_slice)


@functools.lru_cache(maxsize=8)
def _jitted(function: Any, sharding: NamedSharding) -> Any:
    return jax.jit(numpy_rules()(function), out_shardings=sharding)
