"""Advances batches of runs in short slices on a pool of threads, so that the main thread can stop them."""

import collections
import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxmonkey.core import count, engine
from jaxmonkey.core.engine import State, Task, state_shapes
from jaxmonkey.core.tally import Status, Tally
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.run.devices import blas
from jaxmonkey.run.devices.batch import programs
from jaxmonkey.run.devices.placement import Plan

# Long enough to hide the cost of a call, short enough to answer Ctrl-C at once.
SLICE_SECONDS = 0.2

# A stale entry does no harm: the program then compiles in its first slice.
_compiled: set[int] = set()


@dataclasses.dataclass
class Batch:
    numbers: np.ndarray  # of its runs; -1 pads the last batch
    state: State | None = None
    whole_state: State | None = None  # the last one that no halt cut short, from which it can resume
    running: bool = True


class Driver:
    def __init__(
        self, task: Task, plan: Plan, seed: Any, numbers: range, bindings: Sequence[Binding]
    ) -> None:
        self.programs = programs(plan.devices, plan.threads)
        self.task, self.seed = jax.device_put((task, seed), self.programs.shared)
        self.plan, self.runs, self.bindings = plan, len(numbers), bindings
        self.batches = [Batch(batch) for batch in plan.batches(numbers)]
        self.stopped: Status | None = None
        self.evaluations = 1  # in the next slice; their cost varies less than that of iterations
        self.slice_seconds = SLICE_SECONDS
        self.time_used = 0.0  # share of max_time
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def resume(self, states: State) -> None:
        def part(leaf: np.ndarray, first: int) -> np.ndarray:
            return leaf[np.minimum(np.arange(first, first + self.plan.batch), self.runs - 1)]

        for index, batch in enumerate(self.batches):
            state = jax.tree.map(lambda leaf, first=index * self.plan.batch: part(leaf, first), states)
            state = state._replace(tally=state.tally._replace(halted=batch.numbers < 0))
            batch.state = batch.whole_state = jax.device_put(state, self.programs.split)

    def slices(
        self, max_time: float | None, round_length: int | None, keep_states: bool
    ) -> Generator[bool, None, None]:
        """Do the work, yielding after each slice whether all runs have just finished a round of iterations.

        Setting `stopped` ends it. Closing the iterator waits for the slices under way, and keeps their work.
        """
        self._compile()
        self.slice_seconds = min(SLICE_SECONDS, (max_time or math.inf) / 20)
        began = time.monotonic()
        for binding in self.bindings:
            binding.deadline = began + (math.inf if max_time is None else max_time)
        unopened, ready = collections.deque(self.batches), collections.deque[Batch]()
        resting: list[Batch] = []
        busy: dict[Future, Batch] = {}
        pool = ThreadPoolExecutor(self.plan.threads, thread_name_prefix="jaxmonkey")
        limits = contextlib.ExitStack()
        if self.plan.threads > 1:
            limits.enter_context(blas.single_threaded())
        try:
            while self.stopped is None and (unopened or ready or busy):
                while len(busy) < self.plan.threads and (unopened or ready):
                    opens = unopened and (len(ready) + len(busy) < self.plan.open_batches or not ready)
                    batch = (unopened if opens else ready).popleft()
                    busy[pool.submit(self._advance, batch, round_length, keep_states)] = batch
                for future in wait(busy, SLICE_SECONDS, FIRST_COMPLETED).done:
                    batch, iterated = busy.pop(future), future.result()
                    if batch.running:
                        (resting if round_length and iterated else ready).append(batch)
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
            with limits:
                pool.shutdown()

    def _compile(self) -> None:
        """Compile before the clock starts, on runs that evaluate nothing."""
        leaves, structure = jax.tree.flatten(self.task)
        signature = hash((structure, *map(jax.typeof, leaves), self.plan.batch, self.programs, self._x64))
        if signature in _compiled:
            return
        size, shapes = self.plan.batch, state_shapes(self.task)
        state = jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape), leaf.dtype), shapes)
        padding = np.full(size, -1, np.int32)
        idle = self._task_now(), (np.int32(0),) * 2, jax.device_put(state, self.programs.split)
        self.programs.advance.lower(*idle)  # type: ignore[attr-defined]
        with ThreadPoolExecutor(1) as pool:  # the smaller program is made while XLA compiles the larger
            first = pool.submit(self._call, self.programs.init, self.task, self.seed, padding)
            jax.block_until_ready((self.programs.advance(*idle), first.result()))
        _compiled.add(signature)

    def _call(self, program: Callable[..., tuple[State, Any]], *arguments: Any) -> tuple[State, Any]:
        with jax.enable_x64(self._x64):  # the caller's setting may be local to its thread
            return program(*arguments)

    def _task_now(self) -> Task:
        limits = self.task.limits._replace(time_used=self.task.space.dtype.type(self.time_used))
        return dataclasses.replace(self.task, limits=limits)

    def _advance(self, batch: Batch, round_length: int | None, keep_states: bool) -> bool:
        began, iterates, planned = time.monotonic(), batch.state is not None, self.evaluations
        if iterates:
            lengths = (round_length, count.BASE) if round_length else (count.BASE, planned)
            arguments = self._task_now(), tuple(map(np.int32, lengths)), batch.state
            state, going = self._call(self.programs.advance, *arguments)
        else:
            state, going = self._call(self.programs.init, self.task, self.seed, batch.numbers)
        batch.running = bool(np.asarray(going).any())
        if iterates and batch.running:  # a slice that ended early says nothing of the pace
            pace = self.slice_seconds / max(time.monotonic() - began, 1e-6)
            self.evaluations = min(math.ceil(planned * min(pace, 32)), count.BASE)
        batch.state = state if batch.running or keep_states else state._replace(method=None)
        if not (self.bindings and (np.asarray(state.tally.halted) & (batch.numbers >= 0)).any()):
            batch.whole_state = batch.state
        return iterates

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
            blank = jax.vmap(engine.blank_tally, (None, 0))(self.task, np.zeros(self.plan.batch, np.int32))
            return self._gather([blank if state is None else state.tally for state in states])
        return self._gather([state.tally for state in states if state is not None])

    def whole_states(self) -> State | None:
        states = [batch.whole_state for batch in self.batches]
        return None if any(state is None for state in states) else self._gather(states)

    def _gather(self, parts: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.runs], *parts)
