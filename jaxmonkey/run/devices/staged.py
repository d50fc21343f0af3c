"""A search under the caller's `jit`, `vmap` or `scan`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap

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
    task, placed = placement.place(task, request.layout, request.functions, len(numbers), host_driven=False)
    for binding in bindings:
        binding.logs_errors = True
    tallies = _in_chunks(constant(task), seed, placed.batches(numbers), placed.mapped_calls)
    if bindings:
        wait_for(tallies)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(numbers)], tallies)


def wait_for(tally: Tally) -> None:
    """Under `vmap` or `grad` without `jit`, no program keeps the bindings, so the work must end before them.

    A batched value cannot be waited for, but its reduction over the batch can.
    """
    jax.block_until_ready(any_run(tally.halted.any()))


@functools.partial(jax.jit, static_argnames="at_once")
def _in_chunks(task: Task, seed: Any, batches: Any, at_once: int | None) -> Tally:
    """`_whole_runs`. The caller's `vmap` becomes a loop over `at_once` calls at a time, as `runs=` would."""
    # Effects, such as a callback or a collective over the mapped axis, need the caller's own `vmap`.
    if at_once is None or _whole_runs.trace(task, seed, batches).jaxpr.effects:
        return _whole_runs(task, seed, batches)
    leaves, structure = jax.tree.flatten((task, seed, batches))

    def plain(*leaves: Any) -> Tally:
        return _whole_runs(*jax.tree.unflatten(structure, leaves))

    chunked = custom_vmap(plain)

    @chunked.def_vmap
    def over_calls(size: int, is_mapped: Sequence[bool], *leaves: Any) -> tuple[Tally, Any]:
        width = placement.even_width(size, 1, at_once) if size else 1

        def call(number: Any) -> Tally:
            own = (leaf[number] if mapped else leaf for leaf, mapped in zip(leaves, is_mapped, strict=True))
            return (chunked if width == 1 else plain)(*own)

        if size <= width:
            tallies = jax.vmap(plain, tuple(0 if mapped else None for mapped in is_mapped))(*leaves)
        else:
            numbers = np.pad(np.arange(size, dtype=np.int32), (0, -size % width), "edge").reshape(-1, width)
            chunks = jax.lax.map(lambda chunk: over_runs(call, chunk), numbers)
            tallies = jax.tree.map(lambda leaf: leaf.reshape(numbers.size, *leaf.shape[2:])[:size], chunks)
        return tallies, jax.tree.map(lambda _: True, tallies)

    return chunked(*leaves)


@jax.jit
def _whole_runs(task: Task, seed: Any, batches: Any) -> Tally:
    def run(number: Any) -> Tally:
        return engine.advance(task, engine.begin(task, seed, number)).tally

    return jax.lax.map(lambda batch: over_runs(run, batch), batches)
