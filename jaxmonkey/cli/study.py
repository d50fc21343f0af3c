"""`jaxmonkey study`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import click
import jax

from jaxmonkey import studies
from jaxmonkey.reports.outcome import describe
from jaxmonkey.studies import study_file
from jaxmonkey.studies.runner import checked


@click.command("study")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=Path, metavar="DIR", help="The folder for the results. Use it again to resume.")
@click.option("--dry-run", is_flag=True, help="Check the file and list its cells, but run nothing.")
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
        title = keywords.pop("title", None) or "Study"
        click.echo(f"{title}\n{_listing(checked(studies.grid(**keywords)))}")
        return
    with warnings.catch_warnings(action="ignore", category=studies.CellFailed):
        study = studies.study(**keywords, out=out, progress=progress)
    if jax.process_index() == 0:
        click.echo(f"{studies.tables.summary(study)}\nWrote report.html and runs.csv in {out}.")
    raise_failures(study)


def raise_failures(study: studies.Study) -> None:
    """List the cells that failed on standard error, and end the command with a status of 1."""
    for place, error in study.failures.items():
        click.echo(f"{describe(place)} failed: {error}", err=True)
    if study.failures:
        total = len(study) + len(study.failures)
        raise click.ClickException(f"{len(study.failures)} of {total} cells failed. The others are finished.")


def _listing(cells: Sequence[studies.Cell]) -> studies.Table:
    names = "runs", "seed", "max_evals", "max_iters", "target"
    rows = [[*cell._place, *(getattr(cell, name) for name in names)] for cell in cells]
    return studies.Table("Cells", ["method", "problem", "n", *names], rows, f"{len(cells):,} cells.", 10)
