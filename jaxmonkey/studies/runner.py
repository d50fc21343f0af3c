"""Runs a list of cells, saving each as it ends."""

import collections
import contextlib
import os
import time
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxmonkey.core.tally import Status
from jaxmonkey.reports.outcome import Outcome, Place, describe
from jaxmonkey.reports.study import Study
from jaxmonkey.run.devices import placement, processes
from jaxmonkey.run.minimize import minimize
from jaxmonkey.run.progress import Bar
from jaxmonkey.studies import schedule
from jaxmonkey.studies.cell import Cell, label
from jaxmonkey.studies.cell_identity import Identity
from jaxmonkey.studies.placing import Wrapped
from jaxmonkey.studies.schedule import Job
from jaxmonkey.studies.store import Damaged, Store, described, plain, versions
from jaxmonkey.studies.team import Team


class CellFailed(UserWarning):
    """A cell raised an exception. The study goes on, and lists it in `failures`."""


def run(
    cells: Iterable[Cell],
    out: str | os.PathLike[str] | None = None,
    *,
    title: str = "Study",
    progress: bool | None = None,
    devices: Any = None,
) -> Study:
    """Run the cells that the folder `out` does not hold yet, and write `out/runs.csv`.

    A cell that raises is listed in the study's `failures`, with a warning, and is tried again next time.
    Ctrl-C raises KeyboardInterrupt, and keeps the finished cells.

    Args:
        cells: The cells, as from `grid`.
        out: The folder, or None to keep nothing.
        title: The title of the study.
        progress, devices: As in `minimize`.

    Returns:
        The `Study`.

    Example:
        >>> from jaxmonkey import studies
        >>> len(studies.run(studies.grid(["de"], ["sphere"], 3, runs=3, max_evals=5000)))
        1
    """
    work = _Work(cells, title, out, devices)
    missing = work.missing()
    schedule.check_memory([job.cell for job in missing], work.devices)
    if work.store is not None:
        work.store.create()
    team = Team(work.jobs, work.store)
    keeps_records = team.rank == 0
    own, others = [job for job in missing if team.owns(job)], [job for job in missing if not team.owns(job)]
    try:
        if keeps_records:
            work.write_index()
        with (
            Bar(progress if keeps_records else False, work.title) as bar,
            contextlib.closing(schedule.compiled_ahead(own, work.devices)) as ready,
        ):
            for jobs in (ready, team.awaited(others)):
                for job in jobs:
                    bar.update(work.progress)
                    if not work.finish(job):
                        team.give_up(job)
            bar.update(work.progress, final=True)
    finally:
        if keeps_records and work.store is not None:
            work.write_index()
            work.store.write_runs(work.study())
    for place, error in work.failures.items():
        warnings.warn(f"{describe(place)} failed: {error}", CellFailed, stacklevel=2)
    return work.study()


def rehearse(cells: Sequence[Cell], out: Any, title: str) -> tuple[int, dict[Place, str]]:
    """Make the checks of `run`, and change no file. Return the bytes needed, and the cells that must fail."""
    work = _Work(cells, title, out, None)
    missing = [cell for cell, known in work.jobs if not (work.store and work.store.path(known.key).exists())]
    return _results_bytes(cells) + schedule.check_memory(missing, work.devices, work.fail), work.failures


def _checked(cells: Iterable[Cell]) -> Sequence[Cell]:
    """The cells, if each has its own place and their results fit in memory."""
    cells = list(cells)
    if not cells or not all(isinstance(cell, Cell) for cell in cells):
        raise ValueError(f"cells must be a list of one Cell or more, got {cells!r:.80}.")
    place, times = collections.Counter(cell._place for cell in cells).most_common(1)[0]
    if times > 1:
        raise ValueError(f"The study has {describe(place)} {times} times. Give each its own label.")
    _results_bytes(cells)
    return cells


def _results_bytes(cells: Sequence[Cell]) -> int:
    runs, coordinates = sum(cell.runs for cell in cells), sum(cell.runs * cell.problem.dim for cell in cells)
    return schedule.check_size(len(cells), runs, coordinates)


class _Work:
    """A study under way."""

    def __init__(self, cells: Iterable[Cell], title: str, out: Any, devices: Any) -> None:
        self.cells, self.title = _checked(cells), label(title or "Study")
        self.store = None if out is None else Store(out)
        if self.store is not None:
            self.store.check()
        self.devices = placement.as_devices(devices)
        if processes.is_spanned(self.devices):
            raise ValueError(
                "devices has those of other processes, but a study deals them whole cells: leave it out."
            )
        self.done: dict[str, Outcome] = {}  # by key: cells that differ only in their labels run once
        self.failures: dict[Place, str] = {}
        self.jobs: list[Job] = []
        for cell in self.cells:
            try:
                self.jobs.append(Job(cell, Identity(cell)))
            except Exception as error:
                self.fail(cell, error)

    def missing(self) -> list[Job]:
        return [job for job in self.jobs if not self._recall(job)]

    def finish(self, job: Job) -> bool:
        """Get the job's outcome, and tell whether that worked."""
        if self._recall(job):
            return True
        cell, began = job.cell, time.monotonic()
        try:
            devices = self.devices[
                : cell.runs
            ]  # more would share the rows, which is slow for a cheap function
            found = minimize(cell.problem, **cell._options, progress=False, devices=devices)
            result = plain(found, cell.problem.box)
        except Exception as error:
            self.fail(cell, error)
            return False
        if np.any(result.status == Status.INTERRUPTED):
            raise KeyboardInterrupt
        made_with = versions() | {"device": self.devices[0].device_kind}
        seconds = time.monotonic() - began
        outcome = Outcome(*cell._place, _f_min(cell), result, job.identity.settings, made_with, seconds)
        if self.store is not None:
            self.store.save(job.identity.key, outcome)
        self.done[job.identity.key] = outcome
        return True

    def _recall(self, job: Job) -> bool:
        if job.identity.key not in self.done and (saved := job.identity.recall(self._read)):
            self.done[job.identity.key] = saved
        return job.identity.key in self.done

    def _read(self, key: str) -> Outcome | None:
        if self.store is None:
            return None
        try:
            return self.store.read(key)
        except Damaged:
            warnings.warn(f"{self.store.path(key)} is damaged, so that cell runs again.", stacklevel=2)
            with contextlib.suppress(FileNotFoundError):  # another process was first
                self.store.path(key).replace(self.store.path(key).with_suffix(".damaged"))
            return None

    def fail(self, cell: Cell, error: Exception) -> None:
        self.failures[cell._place] = f"{type(error).__name__}: {error}"

    def progress(self) -> tuple[float, str]:
        """The share that is done. A cell weighs its runs times its dimension, plus some for compiling."""
        ended = np.array(
            [job.identity.key in self.done or job.cell._place in self.failures for job in self.jobs]
        )
        costs = np.array([10_000 + job.cell.runs * job.cell.problem.dim for job in self.jobs])
        share = costs[ended].sum() / costs.sum() if self.jobs else 1
        return float(share), f"{ended.sum()} of {len(self.jobs)} cells"

    def study(self) -> Study:
        outcomes: dict[Place, Outcome | None] = dict.fromkeys(cell._place for cell in self.cells)
        for cell, identity in self.jobs:
            if identity.key in self.done:
                outcomes[cell._place] = described(self.done[identity.key], _entry(cell))
        return Study._of(outcomes, self.failures, self.title)

    def write_index(self) -> None:
        keys = {cell._place: identity.key for cell, identity in self.jobs}
        entries = (
            _entry(cell) | {"key": keys.get(cell._place), "error": self.failures.get(cell._place)}
            for cell in self.cells
        )
        if self.store is not None:
            self.store.write_index(self.title, entries)


def _entry(cell: Cell) -> dict[str, Any]:
    """How the index describes a cell. None of it is part of the cell's key."""
    labels = zip(("method", "problem", "dim", "f_min"), (*cell._place, _f_min(cell)), strict=True)
    wrapped = {"wrapped": True} if isinstance(cell.problem, Wrapped) else {}
    return dict(labels) | cell._placement | wrapped


def _f_min(cell: Cell) -> float | None:
    return None if cell.problem.f_min is None else float(cell.problem.f_min)
