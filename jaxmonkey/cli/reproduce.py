"""`jaxmonkey reproduce`."""

import warnings
from pathlib import Path

import click

from jaxmonkey import papers, studies
from jaxmonkey.cli.study import raise_failures
from jaxmonkey.papers.reproduction import table_names


def _listing(paper: str) -> str:
    names = (name + "*" * experiment.on_request for name, experiment in table_names(paper).items())
    return f"  {paper:<7}{', '.join(names)}"


_TABLES = "\n".join(
    ["\b\nPapers and tables (* is long, and runs only when named):", *map(_listing, papers.PAPERS)]
)


@click.command("reproduce", epilog=_TABLES)
@click.argument("paper")
@click.option("--out", type=Path, metavar="DIR", help="The folder for the results. Use it again to resume.")
@click.option("--table", multiple=True, metavar="NAME", help="Only this table. May be repeated.")
@click.option("--quick", is_flag=True, help="Four runs, and only some lines of the costly tables.")
@click.option(
    "--runs", type=float, metavar="N", help="Runs of every cell. [default: the paper's, where cheap]"
)
@click.option("--progress/--no-progress", default=None, help="[default: on a terminal]")
def command(
    paper: str,
    out: Path | None,
    table: tuple[str, ...],
    quick: bool,
    runs: float | None,
    progress: bool | None,
) -> None:
    """Repeat a paper's experiments, and show its figures beside ours."""
    if out is None:
        raise click.UsageError("Add --out DIR, the folder for the results.")
    with warnings.catch_warnings(action="ignore", category=studies.CellFailed):
        result = papers.reproduce(paper, out, table=table, quick=quick, runs=runs, progress=progress)
    click.echo(f"{result}\n\nWrote report.html, tables.md and runs.csv in {out}.")
    raise_failures(result.study)
