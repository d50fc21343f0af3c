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
from jaxmonkey.run.devices import blas
from jaxmonkey.run.devices.alternation import alternating
from jaxmonkey.run.devices.batch import Length, Programs, fused, shardings
from jaxmonkey.run.devices.placement import Plan
from jaxmonkey.run.devices.spanning import spanning
from jaxmonkey.run.disk.compiling import state_shapes

# Long enough to hide the cost of a call, short enough to answer Ctrl-C at once.
SLICE_SECONDS = 0.2


def programs(task: Task, plan: Plan) -> Programs:
    """Compiled, or loaded."""
    if plan.mesh is not None:
        return spanning(task, plan.mesh, plan.batch)
    if plan.lanes:
        return alternating(task, plan.batch, plan.lanes, plan.short, plan.whole)
    return fused(task, plan.devices, plan.batch, plan.threads, plan.whole)


@dataclasses.dataclass
class Batch:
    numbers: np.ndarray  # of its runs; -1 pads the last batch
    state: State | None = None
    whole_state: State | None = None  # the last one that no halt cut short, from which it can resume
    running: bool = True
    left: np.ndarray | None = None  # for each run, the iterations that remain of this round


class Driver:
    def __init__(
        self, task: Task, plan: Plan, seed: Any, numbers: range, bindings: Sequence[Binding]
    ) -> None:
        self.task, self.seed = task, np.asarray(seed)
        self.plan, self.runs, self.bindings = plan, len(numbers), bindings
        self.batches = [Batch(batch) for batch in plan.batches(numbers)]
        self.stopped: Status | None = None
        self.evaluations = 1  # in the next slice; their cost varies less than that of iterations
        self.slice_seconds = SLICE_SECONDS
        self.time_used = 0.0  # share of max_time
        self._settings = debugging.carried()

    def resume(self, states: State) -> None:
        def part(leaf: np.ndarray, first: int) -> np.ndarray:
            return leaf[np.minimum(np.arange(first, first + self.plan.batch), self.runs - 1)]

        for index, batch in enumerate(self.batches):
            state = jax.tree.map(lambda leaf, first=index * self.plan.batch: part(leaf, first), states)
            state = state._replace(tally=state.tally._replace(halted=batch.numbers < 0))
            batch.state = batch.whole_state = jax.device_put(state, shardings(self.plan.devices)[1])

    def slices(
        self, max_time: float | None, round_length: int | None, keep_states: bool
    ) -> Generator[bool, None, None]:
        """Do the work, yielding after each slice whether all runs have just finished a round of iterations.

        Setting `stopped` ends it. Closing the iterator waits for the slices under way, and keeps their work.
        """
        self.programs, desk = programs(self.task, self.plan), CallerThread()  # before the clock starts
        self.slice_seconds = min(SLICE_SECONDS, (max_time or math.inf) / 20)
        began = time.monotonic()
        for binding in self.bindings:
            binding.deadline = began + (math.inf if max_time is None else max_time)
            binding.delegate = desk.hand_in
        unopened, ready = collections.deque(self.batches), collections.deque[Batch]()
        resting: list[Batch] = []
        busy: dict[Future, Batch] = {}
        pool = ThreadPoolExecutor(self.plan.threads, thread_name_prefix="jaxmonkey")
        limits = contextlib.ExitStack()
        if self.plan.threads > 1 or (self.plan.lanes and not self.bindings):
            limits.enter_context(blas.single_threaded())
        try:
            while self.stopped is None and (unopened or ready or busy):
                while len(busy) < self.plan.threads and (unopened or ready):
                    opens = unopened and (len(ready) + len(busy) < self.plan.open_batches or not ready)
                    batch = (unopened if opens else ready).popleft()
                    busy[desk.watch(pool.submit(self._advance, batch, round_length, keep_states))] = batch
                for future in desk.serve(busy, SLICE_SECONDS):
                    batch, rests = busy.pop(future), future.result()
                    if batch.running:
                        (resting if rests else ready).append(batch)
                self._raise_host_error()
                if max_time is not None:
                    self.time_used = (time.monotonic() - began) / max_time
                    if self.time_used >= 1 and (not unopened or self.bindings):
                        self.stopped = Status.MAX_TIME
                round_over = not (unopened or ready or busy)
                yield round_over
                if round_over:
                    ready, resting = collections.deque(resting), []
        finally:
            for binding in self.bindings:
                binding.deadline = -math.inf
            with limits, pool:
                desk.finish(busy)
            for binding in self.bindings:
                binding.delegate = operator.call

    def _advance(self, batch: Batch, round_length: int | None, keep_states: bool) -> bool:
        """One slice. Returns whether the batch has finished its round."""
        began, before, planned = time.monotonic(), batch.state, self.evaluations
        if batch.left is None:
            batch.left = np.full(self.plan.batch, round_length or count.BASE, np.int32)
        with self._settings():
            state, going = self._slice(batch, Length(batch.left, np.full_like(batch.left, planned)))
        going = np.asarray(going)
        batch.running, rests = bool(going.any()), False
        if before is not None and round_length:
            now, earlier = (count.value(np.asarray(s.tally.nit), np.int64) for s in (state, before))
            batch.left = (batch.left - (now - earlier)).astype(np.int32)
            if rests := not batch.left[going].any():
                batch.left = None
        if before is not None and batch.running:  # a slice that ended early says only that it was not slow
            pace = self.slice_seconds / max(time.monotonic() - began, 1e-6)
            self.evaluations = min(math.ceil(planned * min(pace, 1 if rests else 32)), count.BASE)
        batch.state = state if batch.running or keep_states else state._replace(method=None)
        if not (self.bindings and (np.asarray(state.tally.halted) & (batch.numbers >= 0)).any()):
            batch.whole_state = batch.state
        return rests

    def _slice(self, batch: Batch, length: Length) -> tuple[State, Any]:
        if batch.state is not None:
            return self.programs.advance(self.time_used, length, batch.state)
        state, going = self.programs.begin(self.seed, batch.numbers)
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
            blank = jax.vmap(blank_tally, (None, 0))(self.task, np.zeros(self.plan.batch, np.int32))
            if (groups := state_shapes(self.task).tally.groups) is not None:
                blank = blank._replace(groups=jax.numpy.full((self.plan.batch, *groups.shape), -1, np.int32))
            return self._gather([blank if state is None else state.tally for state in states])
        return self._gather([state.tally for state in states if state is not None])

    def whole_states(self) -> State | None:
        states = [batch.whole_state for batch in self.batches]
        return None if any(state is None for state in states) else self._gather(states)

    def _gather(self, parts: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.runs], *parts)
