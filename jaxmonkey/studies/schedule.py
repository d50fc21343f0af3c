"""When a study's programs are compiled, and whether the study fits in memory at all."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax

from jaxmonkey.run import driver
from jaxmonkey.run.devices import hardware, memory, placement
from jaxmonkey.run.disk import compiling
from jaxmonkey.studies.cell import Cell
from jaxmonkey.studies.cell_identity import Identity

MOST_CELLS = 100_000
# A run's share of a cell's result, apart from its point; and its line of runs.csv.
RUN_BYTES = 2_000
# Cells have up to three programs each, and those compiled ahead must still be held when their turn comes.
MOST_AHEAD = compiling.MOST_HELD // 4
MOST_COMPILERS = 4


class Job(NamedTuple):
    cell: Cell
    identity: Identity


def check_size(cells: int, runs: int, coordinates: int) -> int:
    """The bytes of a study's results, if they fit. `coordinates` counts those of every run's point."""
    needed, available = 8 * coordinates + RUN_BYTES * runs, hardware.memory(jax.local_devices()[0])
    if cells > MOST_CELLS:
        raise memory.TooLarge(
            f"The study has {cells:,} cells, and the limit is {MOST_CELLS:,}. "
            "Use fewer methods, problems or dims, or split it."
        )
    if 2 * needed > available:
        raise memory.TooLarge(
            f"The results of the study's {runs:,} runs need about {2 * needed / 1e9:,.1f} GB, and "
            f"{available / 1e9:,.1f} GB of memory are available. Use fewer runs or smaller dims, or split it."
        )
    return 2 * needed


def check_memory(
    cells: Iterable[Cell], devices: tuple[Any, ...], fail: Callable[[Cell, Exception], None] = lambda *_: None
) -> int:
    """The working memory of the largest cell, in bytes. Refuse a study if one method's largest cannot fit."""
    rising, most = sorted(cells, key=lambda cell: (cell.problem.dim, cell.runs)), 0
    for cell in {jax.tree.structure(cell.method): cell for cell in rising}.values():
        try:
            request = cell._request()
            task, _ = request.task(cell.args)
            task, placed = placement.place(
                task, "auto", request.functions, cell.runs, devices[: cell.runs], False
            )
        except memory.TooLarge:
            raise
        except Exception as error:  # one cell's own fault, which a real run reports when its turn comes
            fail(cell, error)
            continue
        needs, at_once = memory.Needs.of(task, task.execution.layout), placed.batch * placed.threads
        open_runs = min(cell.runs, placed.batch * placed.open_batches)
        most = max(most, at_once * needs.working + open_runs * needs.state)
    return most


def compiled_ahead(jobs: Sequence[Job], devices: tuple[Any, ...]) -> Generator[Job, None, None]:
    """Yield the jobs, those that share a program together, while other threads compile the next ones."""
    groups: dict[Any, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.identity.program, []).append(job)
    x64, programs = jax.config.jax_enable_x64, iter(groups)  # type: ignore[attr-defined]

    def compile_for(job: Job) -> None:
        with jax.enable_x64(x64), contextlib.suppress(Exception):  # the real call will report it
            request, cell = job.cell._request(), job.cell
            task = request.task(cell.args)[0]
            driver.programs(
                *placement.place(task, request.layout, request.functions, cell.runs, devices[: cell.runs])
            )

    pool = ThreadPoolExecutor(min(placement.cores(), MOST_COMPILERS), thread_name_prefix="jaxmonkey-compile")
    try:
        while chapter := list(itertools.islice(programs, MOST_AHEAD)):
            ahead = {program: pool.submit(compile_for, groups[program][0]) for program in chapter}
            for program in chapter:
                wait([ahead[program]])
                yield from groups[program]
    finally:
        pool.shutdown(cancel_futures=True)
