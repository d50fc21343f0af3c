"""Advances batches of runs in short slices on a pool of threads, so that the main thread can stop them."""

import collections
import contextlib
import dataclasses
import math
import operator
import time
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmonkey.core import count
from jaxmonkey.core.tally import Status, Tally
from jaxmonkey.core.task import State, Task, blank_tally
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.run import debugging
from jaxmonkey.run.caller_thread import CallerThread
from jaxmonkey.run.devices import blas, cost, processes
from jaxmonkey.run.devices.alternation import alternating
from jaxmonkey.run.devices.batch import Length, Programs, fused, shardings
from jaxmonkey.run.devices.placement import Placement
from jaxmonkey.run.devices.spanning import spanning
from jaxmonkey.run.disk.compiling import state_shapes

# Long enough to hide the cost of a call, short enough to answer Ctrl-C at once.
SLICE_SECONDS = 0.2
FIRST_SHORT_SLICE = 2000  # evaluations, where both they and the method are known to be quick


def programs(task: Task, placement: Placement) -> Programs:
    """The programs that start and advance a batch of runs, compiled or loaded from the disk cache."""
    if placement.mesh is not None:
        return spanning(task, placement.mesh, placement.batch)
    if placement.evaluation_devices:
        return alternating(
            task, placement.batch, placement.evaluation_devices, placement.short, placement.single_kernel
        )
    return fused(task, placement.devices, placement.batch, placement.threads, placement.single_kernel)


@dataclasses.dataclass
class Batch:
    """Runs that advance together, in one call of a compiled program."""

    numbers: np.ndarray  # of its runs; -1 pads the last batch
    state: State | None = None
    resumable_state: State | None = None  # the last state that no host function interrupted mid-batch
    running: bool = True
    left: np.ndarray | None = None  # for each run, the iterations that remain of this round


class Driver:
    """Schedules the batches of one call.

    A slice is one call of the compiled loop, sized to take about `SLICE_SECONDS`. A round is the
    iterations between two calls of the user's callback.
    """

    def __init__(
        self, task: Task, placement: Placement, seed: Any, numbers: range, bindings: Sequence[Binding]
    ) -> None:
        self.task, self.seed = task, np.asarray(seed)
        self.placement, self.runs, self.bindings = placement, len(numbers), bindings
        self.batches = [Batch(batch) for batch in placement.batches(numbers)]
        self.stopped: Status | None = None
        # In the next slice. Their cost varies less than that of iterations.
        self.evaluations = FIRST_SHORT_SLICE if placement.short and cost.is_cheap(task.objective) else 1
        self.slice_seconds = SLICE_SECONDS
        self.is_compiling = True
        self.time_used = 0.0  # share of max_time
        self._settings = debugging.thread_settings()
        self._has_peers = processes.is_spanned(placement.devices)  # other processes, that have not stopped

    def resume(self, states: State) -> None:
        def part(leaf: np.ndarray, first: int) -> np.ndarray:
            return leaf[np.minimum(np.arange(first, first + self.placement.batch), self.runs - 1)]

        for index, batch in enumerate(self.batches):
            state = jax.tree.map(lambda leaf, first=index * self.placement.batch: part(leaf, first), states)
            state = state._replace(tally=state.tally._replace(halted=batch.numbers < 0))
            _, sharding = shardings(self.placement.devices, self.placement.shares_rows)
            batch.state = batch.resumable_state = jax.device_put(state, sharding)

    def slices(
        self, max_time: float | None, round_length: int | None, keep_states: bool
    ) -> Generator[bool, None, None]:
        """Do the work, yielding after each slice whether all runs have just finished a round of iterations.

        Setting `stopped` ends it. Closing the iterator waits for the slices under way, and keeps their work.
        """
        self.programs, caller = programs(self.task, self.placement), CallerThread()  # before the clock starts
        self.is_compiling = False
        self.slice_seconds = min(SLICE_SECONDS, (max_time or math.inf) / 20)
        began = time.monotonic()
        for binding in self.bindings:
            binding.deadline = began + (math.inf if max_time is None else max_time)
            binding.delegate = caller.submit
        unstarted, ready = collections.deque(self.batches), collections.deque[Batch]()
        waiting: list[Batch] = []
        busy: dict[Future, Batch] = {}
        pool = ThreadPoolExecutor(self.placement.threads, thread_name_prefix="jaxmonkey")
        limits = contextlib.ExitStack()
        if self.placement.threads > 1 or (self.placement.evaluation_devices and not self.bindings):
            limits.enter_context(blas.single_threaded())
        try:
            while self.stopped is None and (unstarted or ready or busy):
                while len(busy) < self.placement.threads and (unstarted or ready):
                    starts = unstarted and (len(ready) + len(busy) < self.placement.open_batches or not ready)
                    batch = (unstarted if starts else ready).popleft()
                    busy[caller.watch(pool.submit(self._advance, batch, round_length, keep_states))] = batch
                for future in caller.serve(busy, SLICE_SECONDS):
                    batch, round_done = busy.pop(future), future.result()
                    if batch.running:
                        (waiting if round_done else ready).append(batch)
                self._raise_host_error()
                if max_time is not None:
                    self.time_used = (time.monotonic() - began) / max_time
                    if self.time_used >= 1 and (not unstarted or self.bindings):
                        self.stopped = Status.MAX_TIME
                round_over = not (unstarted or ready or busy)
                yield round_over
                if round_over:
                    ready, waiting = collections.deque(waiting), []
        finally:
            for binding in self.bindings:
                binding.deadline = -math.inf
            with limits, pool:
                caller.finish(busy)
            for binding in self.bindings:
                binding.delegate = operator.call
            self._pace(is_leaving=True)

    def _pace(self, is_leaving: bool = False) -> processes.Pace:
        """That of the next slice. Whatever makes one process leave, such as Ctrl-C, stops the others."""
        own = processes.Pace(self.evaluations, self.time_used, None)
        if not self._has_peers:
            return own
        if is_leaving and any(batch.running for batch in self.batches):
            own = own._replace(stopped=self.stopped or Status.INTERRUPTED)
        pace = processes.agreed(self.placement.devices, own)
        if pace.stopped is not None:
            self.stopped, self._has_peers = pace.stopped, False
        return pace

    def _advance(self, batch: Batch, round_length: int | None, keep_states: bool) -> bool:
        """One slice. Returns whether the batch has finished its round."""
        planned, time_used, stopped = self._pace()
        if stopped is not None:
            return False
        began, before = time.monotonic(), batch.state
        if batch.left is None:
            batch.left = np.full(self.placement.batch, round_length or count.BASE, np.int32)
        with self._settings():
            # A checkpoint may be written from the last state while this slice overwrites it.
            start = self._copied(before) if keep_states else before
            length = Length(batch.left, np.full_like(batch.left, planned))
            state, going = self._slice(batch.numbers, start, length, time_used)
        going = np.asarray(going)
        batch.running, round_done = bool(going.any()), False
        if before is not None and round_length:
            now, earlier = (count.value(np.asarray(s.tally.nit), np.int64) for s in (state, before))
            batch.left = (batch.left - (now - earlier)).astype(np.int32)
            if round_done := not batch.left[going].any():
                batch.left = None
        if (
            before is not None and batch.running
        ):  # size the next slice; one cut short by its round may not grow it
            pace = self.slice_seconds / max(time.monotonic() - began, 1e-6)
            self.evaluations = min(math.ceil(planned * min(pace, 1 if round_done else 32)), count.BASE)
        batch.state = state if batch.running or keep_states else state._replace(method=None)
        if not (self.bindings and (np.asarray(state.tally.halted) & (batch.numbers >= 0)).any()):
            batch.resumable_state = batch.state
        return round_done

    def _copied(self, state: State | None) -> State | None:
        if processes.is_spanned(self.placement.devices):  # `device_put` cannot copy what others hold too
            return jax.tree.map(jax.numpy.copy, state)
        return jax.device_put(state, may_alias=False)

    def _slice(
        self, numbers: np.ndarray, state: State | None, length: Length, time_used: float
    ) -> tuple[State, Any]:
        if state is not None:
            return self.programs.advance(time_used, length, state)
        state, going = self.programs.begin(self.seed, numbers)
        if self.task.method._separable:  # its first population is yet to be evaluated
            return self.programs.advance(0.0, length._replace(iterations=0 * length.iterations), state)
        return state, going

    def _raise_host_error(self) -> None:
        for binding in self.bindings:
            if binding.error is not None:
                raise binding.error

    def progress(self) -> tuple[float, np.ndarray]:
        """The share of the work that is done, and the best scores so far."""
        limits, shares, scores = jax.device_get(self.task.limits), [], [np.full(1, np.inf)]
        for batch in self.batches:
            if batch.state is None:
                shares.append(0.0)
                continue
            tally = jax.device_get(batch.state.tally)
            pairs = (tally.nfev, limits.max_evals), (tally.nit, limits.max_iters)
            used = np.maximum(*(count.value(a, float) / max(count.value(b, float), 1) for a, b in pairs))
            shares.append(np.where(tally.status(limits) == Status.RUNNING, used, 1).mean())
            scores.append(tally.answer_score)
        return max(float(np.mean(shares)), min(self.time_used, 1)), np.concatenate(scores)

    def tallies(self) -> Tally:
        """Every run's tally. A run that was never started has a blank one."""
        states = [batch.state for batch in self.batches]
        if any(state is None for state in states):
            blank = jax.vmap(blank_tally, (None, 0))(self.task, np.zeros(self.placement.batch, np.int32))
            shapes = state_shapes(self.task).tally

            def unused(shape: Any) -> np.ndarray:
                nothing = np.inf if shape.dtype.kind == "f" else -1
                return np.full((self.placement.batch, *shape.shape), nothing, shape.dtype)

            reports = {name: getattr(shapes, name) for name in ("groups", "evidence", "front")}
            blank = blank._replace(**jax.tree.map(unused, reports))
            return self._gather([blank if state is None else state.tally for state in states])
        return self._gather([state.tally for state in states if state is not None])

    def resumable_states(self) -> State | None:
        states = [batch.resumable_state for batch in self.batches]
        return None if any(state is None for state in states) else self._gather(states)

    def _gather(self, parts: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.runs], *parts)
