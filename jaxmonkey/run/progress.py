"""A progress bar on standard error that appears only when the work turns out to be long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

QUIET_SECONDS, REFRESH_SECONDS = 1.0, 0.2


class Bar:
    """`wanted` is True, False, or None for "on a terminal, after a second"."""

    def __init__(self, wanted: bool | None, label: str) -> None:
        self._label, self._display = label, None
        self._enabled = wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())
        self._transient = wanted is None
        self._due = time.monotonic() + (0 if wanted else QUIET_SECONDS)

    def update(self, measure: Callable[[], tuple[float, str]], final: bool = False) -> None:
        """Show the share that is done and a note. `measure` is called only when the bar needs them."""
        if not self._enabled or not (time.monotonic() >= self._due or (final and self._display)):
            return
        self._due = time.monotonic() + REFRESH_SECONDS
        display: Any = self._display or self._open()
        share, note = measure()
        display.update(display.task_ids[0], completed=share, note=note, refresh=True)

    @contextlib.contextmanager
    def announcing(self, is_compiling: Callable[[], bool]) -> Iterator[None]:
        """Say so if compilation is still going on after a while, since the bar cannot move until it ends."""

        def announce() -> None:
            if is_compiling():
                print(f"Compiling {self._label} for this problem. An equal call reuses it.", file=sys.stderr)

        timer = threading.Timer(QUIET_SECONDS, announce)
        if self._enabled:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _open(self) -> Any:
        from rich import progress
        from rich.console import Console

        display: Any = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("left"),
            progress.TimeRemainingColumn(),
            progress.TextColumn("{task.fields[note]}", markup=False),
            console=Console(stderr=True),
            transient=self._transient,
            redirect_stdout=False,
            speed_estimate_period=600,
        )
        display.add_task(self._label, total=1, note="")
        display.start()
        self._display = display
        return display

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._display is not None:
            self._display.stop()
