"""A stepwise method and its objective as separate programs, which Python calls in turn.

The method's programs depend on shapes alone, so a new objective compiles only itself.
"""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmonkey.core import count, engine
from jaxmonkey.core.execution import FULL_KERNEL
from jaxmonkey.core.stepwise import ask_tell
from jaxmonkey.core.stepwise.job import Job, Reply, perform, performed_on_host
from jaxmonkey.core.task import State, Task
from jaxmonkey.core.xla.control_flow import if_any
from jaxmonkey.core.xla.kernels import computed_once
from jaxmonkey.core.xla.options import compiler_options
from jaxmonkey.run import debugging
from jaxmonkey.run.devices import batch, blas, cost
from jaxmonkey.run.devices.batch import Length, Programs, over_runs
from jaxmonkey.run.devices.packing import Packing
from jaxmonkey.run.disk import compiling

# With a cheap objective, Python queues this many turns ahead, and so never waits for one. Those beyond the
# end of a slice change nothing.
RUN_AHEAD = 2


class _Run(NamedTuple):
    state: State
    goal: ask_tell.Pause
    asked: Any  # whether it awaits a reply
    going: Any


def alternating(task: Task, size: int, devices: Sequence[Any], hasty: bool, whole: bool) -> Programs:
    """Each batch of points is split among `devices`. The first also has the method."""
    place = batch.shardings((devices[0],))[0]
    outline = jax.device_put(engine.outline(task), place)
    options = compiler_options(devices[0].platform, True, whole, fast_compile=hasty)
    seed, counts = np.zeros(2, np.uint32), np.zeros(2, np.int32)
    run = _Run(compiling.state_shapes(task), ask_tell.Pause(counts, counts), np.False_, np.False_)
    numbers, runs = batch.batched((np.int32(0), run), size, place)
    jobs = batch.batched(compiling.shapes(ask_tell.idle_job, (outline, seed)), size, place)
    idle = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jobs)
    nothing, packing = Reply.blank(idle, task.objective), Packing.of(runs)
    bare = dataclasses.replace(task, method=None, limits=None, start=None)  # type: ignore[arg-type]
    measure, objectives = _measure(bare, jobs, devices)  # they compile while the method loads
    programs = (
        compiling.compiled(batch.begun, (outline, seed, numbers), options),
        compiling.compiled(
            _turn, (outline, packing, nothing, packing.shapes()), options, len(packing.shapes())
        ),
    )
    begin, turn, *_ = compiling.wait(*programs, *objectives)
    # A host function keeps its own threads. For others, the driver holds the limit throughout.
    limits_blas = task.objective.on_host and programs[1].calls_lapack
    limit: Any = blas.single_threaded if limits_blas else contextlib.nullcontext
    lead = RUN_AHEAD if cost.is_cheap(task.objective) else 0

    def advance(time_used: float, length: Length, states: State) -> tuple[State, Any]:
        shared = jax.tree.leaves(batch.at_time(outline, time_used) if time_used else outline)
        states, no = jax.tree.map(np.asarray, states), np.zeros(size, bool)
        goals = ask_tell.Pause(*map(_ahead, (states.tally.nit, states.tally.nfev), length))
        # A copy, since each turn overwrites the last.
        vectors, reply = jax.tree.map(np.array, packing.pack(_Run(states, goals, no, no))), nothing
        unread: collections.deque[Any] = collections.deque()  # for each turn, whether it asked for a batch
        while True:
            with limit():
                vectors, jobs, active = turn(*shared, *jax.tree.leaves((reply, vectors)))
                unread.append(active)
                if len(unread) > lead and not np.asarray(unread.popleft()):
                    runs = packing.unpack(jax.tree.map(np.asarray, vectors))
                    return runs.state, runs.going
            reply = measure(jobs)

    return Programs(lambda seed, numbers: begin(*jax.tree.leaves(outline), seed, numbers), advance)


def _ahead(counts: np.ndarray, more: np.ndarray) -> np.ndarray:
    return np.stack(divmod(count.value(counts, np.int64) + more, count.BASE), -1).astype(np.int32)


def _turn(task: Task, packing: Packing, replies: Reply, vectors: Any) -> tuple[Any, Job, Any]:
    """Tell the runs their replies, and ask for their next jobs. Also whether there is any."""

    def turn(pair: tuple[_Run, Reply]) -> tuple[_Run, Job]:
        run, reply = pair
        state = ask_tell.tell(task, run.state, reply, run.asked)
        active, going = ask_tell.has_batch(task, state, run.goal), engine.is_running(task, state)
        state, job = ask_tell.ask(task, state, active)
        return _Run(state, run.goal, active, going), job._replace(points=task.space.round(job.points))

    def turns(carry: tuple[Any, Job, Any]) -> tuple[Any, Job, Any]:
        runs, jobs = over_runs(turn, (packing.unpack(carry[0]), replies))
        return packing.pack(runs), jobs, runs.asked.any()

    # Always so, but XLA cannot know: it makes one kernel of a loop.
    always, runs = computed_once(jax.numpy.array(True)), packing.unpack(vectors)
    idle = over_runs(lambda key: ask_tell.idle_job(task, key), runs.state.key)
    return if_any(always, turns, (vectors, idle, always))


def _performed(task: Task, jobs: Job) -> Reply:
    return over_runs(lambda job: perform(task.objective, task.space, task.execution, job), jobs)


def _measure(task: Task, jobs: Job, devices: Sequence[Any]) -> tuple[Callable[[Job], Reply], list[Any]]:
    """Device k takes rows k, k + len(devices), ..., so that each has a like share of the live ones."""
    objective, rows = task.objective, jobs.live.shape[1]
    if objective.on_host and not (objective.constraints or objective.function.args):  # type: ignore[union-attr]
        plain = jax.device_get(objective)

        def on_host(job: Job) -> Reply:
            fields: list[Any] = [field if field is None else np.asarray(field) for field in job]
            return performed_on_host(plain, Job(*fields))

        return on_host, []
    devices = devices[:rows]
    options = compiler_options(devices[0].platform, len(devices) > 1 or task.objective.size < FULL_KERNEL)
    objectives = []

    def program_on(device: Any) -> Callable[[Job], Reply]:
        place = batch.shardings((device,))[0]
        own = jax.device_put(task, place)

        def share_of(field: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            runs, rows, *rest = field.shape
            return field.update(shape=(runs, math.ceil(rows / len(devices)), *rest), sharding=place)

        program = compiling.compiled(_performed, (own, jax.tree.map(share_of, jobs)), options)
        objectives.append(program)
        leaves = jax.tree.leaves(own)
        return lambda job: program.flat(*leaves, *jax.tree.leaves(job))

    programs = [program_on(device) for device in devices]
    if len(devices) == 1:
        return programs[0], objectives
    pool = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxmonkey-device")
    settings = debugging.thread_settings()

    def work(number: int, job: Job) -> Reply:
        piece = jax.tree.map(functools.partial(_every_nth_row, number, len(devices)), job)
        if not piece.live.any():
            return Reply.blank(piece, task.objective)
        with settings():
            return jax.device_get(programs[number](piece))

    def measure(job: Job) -> Reply:
        job = jax.device_get(job)
        replies = list(pool.map(functools.partial(work, job=job), range(len(devices))))
        return _interleaved(replies, Reply.blank(job, task.objective))

    return measure, objectives


def _every_nth_row(first: int, step: int, field: np.ndarray) -> np.ndarray:
    """The pieces are equally long. One that lacks a row repeats the last, which no mask then marks."""
    rows = field.shape[1]
    numbers = first + step * np.arange(math.ceil(rows / step))
    piece = field[:, np.minimum(numbers, rows - 1)]
    return piece & (numbers < rows) if field.dtype == bool else piece


def _interleaved(replies: list[Reply], blank: Reply) -> Reply:
    """The reply to a whole job, from those to its pieces."""

    def joined(whole: np.ndarray, *pieces: np.ndarray) -> np.ndarray:
        return np.stack(pieces, axis=2).reshape(len(whole), -1, *whole.shape[2:])[:, : whole.shape[1]]

    by_row = jax.tree.map(joined, *(reply.by_row() for reply in (blank, *replies)))
    # Only the piece that has the Jacobian's row gives one. Those of the others are zeros.
    gradients, jacobian = jax.tree.map(
        lambda *terms: functools.reduce(np.add, terms), *((each.gradients, each.jacobian) for each in replies)
    )
    return by_row._replace(halted=replies[0].halted, gradients=gradients, jacobian=jacobian)
