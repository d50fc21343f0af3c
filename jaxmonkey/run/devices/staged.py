"""A search under the caller's `jit`, `vmap` or `scan`."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxmonkey.core import engine
from jaxmonkey.core.tally import Tally
from jaxmonkey.core.task import Task, constant
from jaxmonkey.core.xla.control_flow import any_run
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.run.devices import placement
from jaxmonkey.run.devices.batch import over_runs
from jaxmonkey.run.request import Request


def refuse_host_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} needs the host, but this call is traced by jit, vmap or scan. "
                f"Leave {name} out, or call from outside the transformation."
            )


def run_traced(request: Request, task: Task, bindings: Sequence[Binding], seed: Any, numbers: range) -> Tally:
    """The runs inside the caller's program, one batch after another."""
    task, placed = placement.place(task, request.layout, request.functions, len(numbers), threaded=False)
    for binding in bindings:
        binding.logs_errors = True
    tallies = _whole_runs(constant(task), seed, placed.batches(numbers))
    if bindings:
        wait_for(tallies)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(numbers)], tallies)


def wait_for(tally: Tally) -> None:
    """Under `vmap` or `grad` without `jit`, no program keeps the bindings, so the work must end before them.

    A batched value cannot be waited for, but its reduction over the batch can.
    """
    jax.block_until_ready(any_run(tally.halted.any()))


@jax.jit
def _whole_runs(task: Task, seed: Any, batches: Any) -> Tally:
    def run(number: Any) -> Tally:
        return engine.advance(task, engine.begin(task, seed, number)).tally

    return jax.lax.map(lambda batch: over_runs(run, batch), batches)
