"""Runs work from other threads on the caller's thread, to which a host function may be tied."""

import contextlib
import queue
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future


class CallerThread:
    def __init__(self) -> None:
        self._inbox: queue.SimpleQueue[tuple[Callable[[], None], Future] | None] = queue.SimpleQueue()
        self._serving: Future | None = None

    def submit(self, work: Callable[[], None]) -> None:
        """Wait until the serving thread has done `work`, and raise what that raised."""
        outcome: Future = Future()
        self._inbox.put((work, outcome))
        outcome.result()

    def watch(self, future: Future) -> Future:
        future.add_done_callback(lambda _: self._inbox.put(None))
        return future

    def serve(self, watched: Collection[Future], seconds: float) -> list[Future]:
        """Do what is submitted, until some watched futures are done or the time is up. Returns those."""
        if self._serving is not None and not self._serving.done():  # Ctrl-C came between two calls
            self._serving.set_exception(KeyboardInterrupt())
        deadline = time.monotonic() + seconds
        while not any(future.done() for future in watched) and (left := deadline - time.monotonic()) > 0:
            with contextlib.suppress(queue.Empty):
                if (item := self._inbox.get(timeout=left)) is not None:
                    work, self._serving = item
                    self._do(work, self._serving)
        return [future for future in watched if future.done()]

    def finish(self, watched: Collection[Future]) -> None:
        """Serve until all are done, since they would wait for ever. A Ctrl-C is raised after that."""
        interruption = None
        while pending := [future for future in watched if not future.done()]:
            try:
                self.serve(pending, 0.2)
            except KeyboardInterrupt as error:
                interruption = error
        if interruption is not None:
            raise interruption

    @staticmethod
    def _do(work: Callable[[], None], outcome: Future) -> None:
        try:
            work()
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)
