"""What the caller's thread does while a search runs: callbacks, checkpoints, progress and Ctrl-C."""

import contextlib
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from jaxmonkey.core.tally import Status
from jaxmonkey.run.answer import Aux
from jaxmonkey.run.checkpoint import Checkpoint
from jaxmonkey.run.driver import Driver
from jaxmonkey.run.progress import Bar
from jaxmonkey.run.result import Result


def monitor(
    driver: Driver,
    slices: Generator[bool, None, None],
    report: Callable[..., Result],
    aux: Aux,
    callback: Callable[[Result], Any] | None,
    file: Checkpoint | None,
    progress: bool | None,
) -> Result:
    """Run the slices to their end. Between two, update the bar, call the callback and save the checkpoint."""

    def measure() -> tuple[float, str]:
        share, scores = driver.progress()
        if driver.task.objective.objectives:  # no one value is best
            return share, ""
        return share, f"best {driver.task.objective.sign * scores.min():.6g}"

    try:
        with (
            Bar(progress, driver.task.method._name) as bar,
            bar.announcing(lambda: driver.is_compiling),
            contextlib.closing(slices),
        ):
            for round_over in slices:
                bar.update(measure)
                aux.prune(driver.tallies)
                if callback is not None and round_over and _asks_to_stop(callback, report(driver.tallies())):
                    driver.stopped = driver.stopped or Status.CALLBACK
                if file is not None and file.due:
                    file.save(driver.resumable_states())
            bar.update(measure, final=True)
    except KeyboardInterrupt:
        if all(batch.state is None for batch in driver.batches):
            raise
        driver.stopped = Status.INTERRUPTED
    except Exception as error:
        if any(error is binding.error for binding in driver.bindings):
            with contextlib.suppress(AttributeError):  # an exception may refuse new attributes
                error.jaxmonkey_result = report(driver.tallies())  # type: ignore[attr-defined]
        raise
    finally:
        if file is not None:
            file.save(driver.resumable_states(), last=True)
    return report(driver.tallies(), driver.stopped)


def _asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:  # SciPy's other way to stop
        return True
    # Not any true value: a callback that logs may well return the count of characters written.
    return getattr(answer, "dtype", type(answer)) in (bool, np.bool_) and bool(np.all(answer))
