"""Where and how runs execute. Every such choice is made here; docs/internals.md has the reasons."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmonkey.core import count
from jaxmonkey.core.execution import FULL_KERNEL, Execution
from jaxmonkey.core.task import Task
from jaxmonkey.core.xla.control_flow import has_loop
from jaxmonkey.core.xla.kernels import SMALL_PRODUCT
from jaxmonkey.objective.traced import TracedFunction
from jaxmonkey.objective.wrappers import Marked
from jaxmonkey.run.devices import cost, memory, processes
from jaxmonkey.run.devices.hardware import cores

# A CPU batch whose state is larger than this leaves the cache, and wider batches gain nothing.
CPU_BATCH_BYTES = 2**21
# Runs advance side by side while their states fit in this, so that stopping early leaves none unstarted.
SIDE_BY_SIDE_BYTES = 2**29
# Starting a run from Python costs a millisecond, so with many runs one compiled call does this many in turn.
RUNS_IN_TURN, MOST_IN_TURN = 16, 128
# Work is short if compiling would outlast it. An evaluation has an overhead, counted in coordinates.
SHORT_WORK, OVERHEAD = 2e7, 100
# One kernel for a fused loop halves its time, and takes 5 s longer to compile.
LONG_WORK = 2e8
# An objective is costly if a point takes this many operations, and this many for each coordinate.
COSTLY_POINT, COSTLY_COORDINATE = 3e5, 50
# A processor's vector instructions evaluate this many points for about the price of one.
VECTOR_LANES = 8


@dataclasses.dataclass(frozen=True)
class Placement:
    """How the runs of one call are divided among devices, threads and batches."""

    devices: tuple[Any, ...]
    width: int  # runs that one device takes at a time
    threads: int  # batches in progress at once
    open_batches: int  # batches whose state is held at once
    # If Python alternates method and objective, a device for each chunk of a batch of points.
    evaluation_devices: tuple[Any, ...] = ()
    short: bool = False  # whether compiling would take longer than the search itself
    single_kernel: bool = False  # whether a stepwise method's loop is compiled as one kernel
    mesh: Any = None  # the user's, if every program spans it
    mapped_calls: int | None = None  # of the caller's `vmap`, that go together; None for all
    shares_rows: bool = False  # whether the devices share the rows of each batch of points, and not the runs

    @property
    def batch(self) -> int:
        return self.width if self.shares_rows else self.width * len(self.devices)

    def batches(self, numbers: range) -> np.ndarray:
        """The run numbers, a row for each batch. -1 pads the last."""
        padding = 0, -len(numbers) % self.batch
        return np.pad(np.array(numbers, np.int32), padding, constant_values=-1).reshape(-1, self.batch)


def point_size(task: Task) -> int:
    """The work of one evaluation, in coordinates. Large arrays in an objective act like a large dimension."""
    return max(task.space.dim, task.objective.size // 4)


def execution(
    task: Task, layout: str, platform: str, functions: Sequence[Marked], width: int = 1
) -> Execution:
    """How `width` runs under `vmap` lay out their work. `layout` is the user's `execution`."""
    hosted, size = [function for function in functions if function.on_host], point_size(task)
    # A host function makes the device wait at every batch, whatever form the loops have.
    accelerator = not hosted and (layout == "wide" or (layout == "auto" and platform != "cpu"))
    if layout == "auto":
        if platform != "cpu" or any(function.vectorized or function.workers != 1 for function in hosted):
            layout = "wide"
        else:
            layout = "compact" if size >= FULL_KERNEL else "wide" if hosted else "mixed"
    if layout != "mixed":
        return Execution(layout, accelerator=accelerator)
    return Execution(layout, rows=math.ceil(FULL_KERNEL / (width * size)), block=_block(task))


def place(
    task: Task,
    layout: str,
    functions: Sequence[Marked],
    runs: int,
    devices: Any = None,
    together: bool = False,
    host_driven: bool = True,
    aux_bytes: int = 0,
) -> tuple[Task, Placement]:
    """Split `runs` into batches. `together` says that every run's state must be at hand throughout.

    A call that is not `host_driven` is one program on one device, as one under the caller's `jit` is.
    """
    offered = as_devices(devices)
    is_too_few = devices is not None and runs < len(offered) and not task.objective.on_host
    if is_too_few or processes.is_spanned(offered):
        return _sharing_rows(task, layout, functions, runs, offered, aux_bytes)
    work = _work(task, runs) if host_driven else 0
    evaluation_devices, short = _alternation(task, runs, work, offered) if host_driven else ((), False)
    # A host function may not be safe on two threads.
    is_concurrent = host_driven and not task.objective.on_host
    used = evaluation_devices[:1] or offered[: runs if is_concurrent else 1]
    platform = used[0].platform
    has_threads = is_concurrent and platform == "cpu" and len(used) == 1

    resolved_layout = execution(task, layout, platform, functions).layout
    needs = memory.Needs.of(task, resolved_layout, aux_bytes)
    room = memory.check(task, needs, used[0], math.ceil(runs / len(used)), together)
    fitting = max(room // (2 * needs.working), 1)  # runs in progress, with half of the memory to spare
    threads = min(cores(), runs, fitting) if has_threads else 1

    useful_width = _useful_width(task, platform, needs)
    runs_in_turn = has_threads and not evaluation_devices and _goes_in_turn(task, runs, needs)
    if runs_in_turn:
        are_thousands = runs >= 16 * MOST_IN_TURN and cost.is_cheap(task.objective)
        width = MOST_IN_TURN if are_thousands else RUNS_IN_TURN
    else:
        width = even_width(runs, threads * len(used), min(fitting // threads, useful_width))
    chosen = execution(task, layout, platform, functions, 1 if runs_in_turn else width)

    # With several devices, the axis of the caller's `vmap` may be sharded, which a loop would undo.
    may_divide_map = not chosen.accelerator and jax.device_count() == 1
    mapped_calls = max(useful_width // width, 1) if may_divide_map else None

    batch = width * len(used)
    batches_that_fit = max(SIDE_BY_SIDE_BYTES // (needs.state * batch), threads)
    placed = Placement(
        devices=used,
        width=width,
        threads=threads,
        open_batches=math.ceil(runs / batch) if together else batches_that_fit,
        evaluation_devices=evaluation_devices,
        short=short,
        single_kernel=_single_kernel(task, work, bool(evaluation_devices)),
        mapped_calls=mapped_calls,
    )
    return dataclasses.replace(task, execution=dataclasses.replace(chosen, runs_in_turn=runs_in_turn)), placed


def on_mesh(
    task: Task, layout: str, functions: Sequence[Marked], runs: int, mesh: Any
) -> tuple[Task, Placement]:
    """Place the runs on the user's mesh, a batch at a time: concurrent collectives could deadlock."""
    task, alone = place(
        task, layout, functions, runs, mesh.local_devices[0], together=True, host_driven=False
    )
    return task, dataclasses.replace(alone, mesh=mesh)


def _sharing_rows(
    task: Task, layout: str, functions: Sequence[Marked], runs: int, devices: tuple[Any, ...], aux_bytes: int
) -> tuple[Task, Placement]:
    """Every device takes part in every run, a batch of runs at a time."""
    if task.objective.on_host:
        raise ValueError(
            "devices has those of other processes, but a jm.host function runs in one: leave it out."
        )
    own = next(device for device in devices if device.process_index == jax.process_index())
    task, alone = place(
        task, layout, functions, runs, own, together=True, host_driven=False, aux_bytes=aux_bytes
    )
    # The other layouts evaluate a few rows at a time, which would leave devices idle.
    wide = Execution("wide", accelerator=task.execution.accelerator)
    objective = dataclasses.replace(task.objective, devices=len(devices))
    return (
        dataclasses.replace(task, objective=objective, execution=wide),
        dataclasses.replace(alone, devices=devices, shares_rows=True),
    )


def _useful_width(task: Task, platform: str, needs: memory.Needs) -> int:
    """The most runs that gain from going together under `vmap`."""
    if platform != "cpu" or task.objective.on_host:
        return count.BASE
    if task.method._separable:  # a lone run skips the parts that are not live
        return 1
    filling_a_kernel = math.ceil(FULL_KERNEL / point_size(task))
    within_the_cache = max(CPU_BATCH_BYTES // needs.state, 1)
    return min(filling_a_kernel, within_the_cache)


def even_width(runs: int, at_once: int, widest: int) -> int:
    """The least width with which `at_once` batches at a time need no more rounds than with the `widest`."""
    rounds = math.ceil(runs / (at_once * widest))
    return math.ceil(runs / (at_once * rounds))


def _goes_in_turn(task: Task, runs: int, needs: memory.Needs) -> bool:
    """Whether there are so many small runs of a stepwise method that one call should take several."""
    is_small = RUNS_IN_TURN * needs.state <= CPU_BATCH_BYTES
    return task.method._separable and is_small and runs >= 8 * RUNS_IN_TURN


def _block(task: Task) -> int | None:
    """The rows of a stepwise method's batch that are worth a turn of a loop, which skips idle ones."""
    if not task.method._separable:
        return None
    rows = cost.CHEAP_POINT / max(cost.operations(task.objective), 1)
    return max(2 ** math.ceil(math.log2(rows)), VECTOR_LANES)


def _single_kernel(task: Task, work: float, alternates: bool) -> bool:
    """Whether to compile a stepwise method's loop as one kernel, which runs faster and compiles slower."""
    if not task.method._separable or task.space.dim > SMALL_PRODUCT:
        return False
    if alternates:
        return True
    # The user's own loops are compiled as JAX would compile them.
    plain = all(
        isinstance(f, TracedFunction) and not has_loop(f.program.jaxpr) for f in task.objective.functions
    )
    is_long = work >= LONG_WORK or task.objective.objectives > 0
    return plain and is_long and task.objective.size <= SMALL_PRODUCT**2


def _work(task: Task, runs: int) -> float:
    """An estimate of the whole call's work: evaluations, times the dimension plus an overhead."""
    dim, limits = task.space.dim, task.limits
    evaluations = min(count.value(limits.max_evals, float), 50 * dim * count.value(limits.max_iters, float))
    return float(runs * evaluations * (dim + OVERHEAD))


def _alternation(
    task: Task, runs: int, work: float, devices: tuple[Any, ...]
) -> tuple[tuple[Any, ...], bool]:
    """The `evaluation_devices` and `short` of a `Placement`.

    They depend on sizes and never on timings, so that a seed fixes the result.
    """
    if not task.method._separable or task.numbering is not None:
        return (), False
    # Selection among several objectives compares every pair of points, so it is never short.
    dim, short = task.space.dim, work <= SHORT_WORK and not task.objective.objectives
    spare = devices if len(devices) > 1 else devices * cores()
    if task.objective.on_host:
        return devices[:1], short
    if (
        cost.operations(task.objective) >= max(COSTLY_POINT, COSTLY_COORDINATE * dim)
        and len(spare) >= 2 * runs
        and devices[0].platform == "cpu"
    ):
        return spare, short
    # On an accelerator, Python would wait for the device at every batch.
    is_one_cpu = devices[0].platform == "cpu" and (runs == 1 or len(devices) == 1)
    return (devices[:1], True) if short and is_one_cpu else ((), False)


def as_devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        return (default,) if isinstance(default, jax.Device) else tuple(jax.local_devices(backend=default))
    chosen = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    if not chosen or not all(isinstance(d, jax.Device) for d in chosen) or len(set(chosen)) < len(chosen):
        raise ValueError(f"devices must be different entries of jax.devices(), got {devices!r:.80}.")
    if all(device.process_index != jax.process_index() for device in chosen):
        raise ValueError(f"devices has none of this process: add jax.local_devices() to {devices!r:.80}.")
    return chosen
