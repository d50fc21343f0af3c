"""`jaxmonkey study`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import click
import jax

from jaxmonkey import studies
from jaxmonkey.reports.outcome import Place, describe
from jaxmonkey.studies import study_file
from jaxmonkey.studies.runner import rehearse


@click.command("study")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=Path, metavar="DIR", help="The folder for the results. Use it again to resume.")
@click.option(
    "--dry-run", is_flag=True, help="Make every check, list the cells and the memory, but run nothing."
)
@click.option("--distributed", is_flag=True, help="Share the work among the processes of a Slurm or MPI job.")
@click.option("--progress/--no-progress", default=None, help="[default: on a terminal]")
def command(file: Path, out: Path | None, dry_run: bool, distributed: bool, progress: bool | None) -> None:
    """Run the methods x problems x dimensions of a TOML file, and write a report."""
    if out is None and not dry_run:
        raise click.UsageError("Add --out DIR, the folder for the results.")
    if distributed:
        # Results travel through the folder, so the sockets for collective operations can stay closed.
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize()
    keywords = study_file.read(file)
    if dry_run:
        title, cells = keywords.pop("title", ""), studies.grid(**keywords)
        needed, failures = rehearse(cells, out, title)
        click.echo(f"{title or 'Study'}\n{_listing(cells)}")
        click.echo(
            f"The study needs about {math.ceil(needed / 1e6):,} MB of memory, beside JAX and its programs."
        )
        _fail(failures, f"of {len(cells)} cells cannot run.")
        return
    with warnings.catch_warnings(action="ignore", category=studies.CellFailed):
        study = studies.study(**keywords, out=out, progress=progress)
    if jax.process_index() == 0:
        click.echo(f"{studies.tables.summary(study)}\nWrote report.html and runs.csv in {out}.")
    raise_failures(study)


def raise_failures(study: studies.Study) -> None:
    _fail(study.failures, f"of {len(study) + len(study.failures)} cells failed. The others are finished.")


def _fail(failures: Mapping[Place, str], of_all: str) -> None:
    """List the cells that failed on standard error, and end the command with a status of 1."""
    for place, error in failures.items():
        click.echo(f"{describe(place)} failed: {error}", err=True)
    if failures:
        raise click.ClickException(f"{len(failures)} {of_all}")


def _listing(cells: Sequence[studies.Cell]) -> studies.Table:
    names = ["runs", "seed", "max_evals", "max_iters", "target"]
    names += [name for name in ("tol", "patience") if any(getattr(cell, name) is not None for cell in cells)]
    rows = [
        [*cell._place, *(getattr(cell, name) for name in names), *map(str, cell._placement.values())]
        for cell in cells
    ]
    columns = ["method", "problem", "n", *names, *cells[0]._placement]
    return studies.Table("Cells", columns, rows, f"{len(cells):,} cells.", 10)
