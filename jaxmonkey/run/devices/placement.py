"""Where and how runs execute. Every such choice is made here; docs/performance.md has the measurements."""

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
from jaxmonkey.run.devices import cost, memory
from jaxmonkey.run.devices.hardware import cores

# A CPU batch whose state is larger than this leaves the cache, and wider batches gain nothing.
CPU_BATCH_BYTES = 2**21
# Runs advance side by side while their states fit in this, so that stopping early leaves none unstarted.
SIDE_BY_SIDE_BYTES = 2**29
# Starting a run from Python costs a millisecond, so with many runs one compiled call does this many in turn.
RUNS_IN_TURN = 16
# Work is short if compiling would outlast it. An evaluation has an overhead, counted in coordinates.
SHORT_WORK, OVERHEAD = 2e7, 100
# One kernel for a fused loop halves its time, and takes 5 s longer to compile.
LONG_WORK = 2e8
# An objective is costly if a point takes this many operations, and this many for each coordinate.
COSTLY_POINT, COSTLY_COORDINATE = 3e5, 50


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

    @property
    def batch(self) -> int:
        return self.width * len(self.devices)

    def batches(self, numbers: range) -> np.ndarray:
        """The run numbers, a row for each batch. -1 pads the last."""
        padding = 0, -len(numbers) % self.batch
        return np.pad(np.array(numbers, np.int32), padding, constant_values=-1).reshape(-1, self.batch)


def point_size(task: Task) -> int:
    """The work of one evaluation, in coordinates. Large arrays in an objective act like a large dimension."""
    return max(task.space.dim, task.objective.size // 4)


def execution(layout: str, platform: str, dim: int, width: int, functions: Sequence[Marked]) -> Execution:
    hosted = [function for function in functions if function.on_host]
    # A host function makes the device wait at every batch, whatever form the loops have.
    accelerator = not hosted and (layout == "wide" or (layout == "auto" and platform != "cpu"))
    if layout == "auto":
        if platform != "cpu" or any(function.vectorized or function.workers != 1 for function in hosted):
            layout = "wide"
        else:
            layout = "compact" if dim >= FULL_KERNEL else "wide" if hosted else "mixed"
    return Execution(layout, math.ceil(FULL_KERNEL / (width * dim)) if layout == "mixed" else 1, accelerator)


def place(
    task: Task,
    layout: str,
    functions: Sequence[Marked],
    runs: int,
    devices: Any = None,
    together: bool = False,
    threaded: bool = True,
    aux_bytes: int = 0,
) -> tuple[Task, Placement]:
    """Split `runs` into batches. `together` says that every run's state must be at hand throughout."""
    eager = threaded
    threaded = threaded and not task.objective.on_host  # a host function may not be safe on two threads
    offered = as_devices(devices)
    devices = offered[: runs if threaded else 1]
    work = _work(task, runs) if eager else 0
    evaluation_devices, short = _alternation(task, runs, work, offered) if eager else ((), False)
    devices = evaluation_devices[:1] or devices
    platform, dim = devices[0].platform, point_size(task)
    threads = min(cores(), runs) if threaded and platform == "cpu" and len(devices) == 1 else 1
    needs = memory.Needs.of(task, execution(layout, platform, dim, 1, functions).layout, aux_bytes)
    state_bytes = needs.state
    room = memory.check(task, needs, devices[0], math.ceil(runs / len(devices)), together)
    fitting = max(1, room // (2 * needs.working))
    threads = min(threads, fitting)
    widest = max(1, fitting // threads)
    if platform == "cpu" and not task.objective.on_host:
        widest = min(widest, math.ceil(FULL_KERNEL / dim), max(1, CPU_BATCH_BYTES // state_bytes))
        if task.method._separable:  # under vmap, every run would pay for every part
            widest = 1
    at_once = threads * len(devices)
    width = math.ceil(runs / (at_once * math.ceil(runs / (at_once * widest))))
    open_batches = (
        runs if together else max(threads, SIDE_BY_SIDE_BYTES // (state_bytes * width * len(devices)))
    )
    chosen = execution(layout, platform, dim, width, functions)
    is_fused_on_cpu = platform == "cpu" and not (evaluation_devices or task.objective.on_host)
    is_many = runs >= 8 * RUNS_IN_TURN and RUNS_IN_TURN * state_bytes <= CPU_BATCH_BYTES
    if task.method._separable and eager and is_fused_on_cpu and is_many and len(devices) == 1:
        width, chosen = RUNS_IN_TURN, dataclasses.replace(chosen, runs_in_turn=True)
        open_batches = max(open_batches // width, threads) if not together else open_batches
    placed = Placement(
        devices,
        width,
        threads,
        open_batches,
        evaluation_devices,
        short,
        _single_kernel(task, work, bool(evaluation_devices)),
    )
    return dataclasses.replace(task, execution=chosen), placed


def on_mesh(
    task: Task, layout: str, functions: Sequence[Marked], runs: int, mesh: Any
) -> tuple[Task, Placement]:
    """Place the runs on the user's mesh, a batch at a time: concurrent collectives could deadlock."""
    task, alone = place(task, layout, functions, runs, mesh.local_devices[0], together=True, threaded=False)
    return task, dataclasses.replace(alone, mesh=mesh)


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
    return plain and work >= LONG_WORK and task.objective.size <= SMALL_PRODUCT**2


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
    dim, short = task.space.dim, work <= SHORT_WORK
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
    valid = all(isinstance(d, jax.Device) and d.process_index == jax.process_index() for d in chosen)
    if not chosen or not valid or len(set(chosen)) < len(chosen):
        raise ValueError(f"devices must be different entries of jax.local_devices(), got {devices!r:.80}.")
    return chosen
