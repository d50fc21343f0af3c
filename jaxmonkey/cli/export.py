"""`jaxmonkey export`."""

from pathlib import Path

import click

from jaxmonkey import studies
from jaxmonkey.reports.outcome import describe


@click.command("export")
@click.argument("folder", type=Path)
@click.option("--format", default="ioh", show_default=True, help="ioh: IOHprofiler's JSON and data files.")
@click.option("--out", type=Path, required=True, metavar="DIR", help="The folder for the files.")
def command(folder: Path, format: str, out: Path) -> None:
    """Write the study in FOLDER for another tool to analyse."""
    study = studies.load(folder)
    studies.export(study, out, format)
    for place, error in study.failures.items():
        click.echo(f"Left out {describe(place)}: {error}", err=True)
    click.echo(f"Wrote {len(study):,} cells in {out}.")
