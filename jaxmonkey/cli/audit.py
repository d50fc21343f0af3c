"""`jaxmonkey audit`."""

import warnings
from pathlib import Path
from typing import Any

import click

from jaxmonkey import studies
from jaxmonkey.cli.run import parse_setting
from jaxmonkey.cli.study import raise_failures
from jaxmonkey.methods import METHODS
from jaxmonkey.run.loading import configured


@click.command("audit")
@click.argument("methods", nargs=-1, required=True, metavar="METHOD...")
@click.option("--set", "settings", multiple=True, metavar="FIELD=VALUE", help="Set a field of the method.")
@click.option("--dim", type=float, default=30, metavar="N", help="The number of dimensions.  [default: 30]")
@click.option("--runs", type=float, default=10, metavar="N", help="Independent runs.  [default: 10]")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--max-evals", type=float, metavar="N", help="[default: 10,000 plus 1,000 per dimension]")
@click.option("--tolerance", type=float, default=1e-8, show_default=True, help="The error that ends a run.")
@click.option("--shift", type=int, default=0, metavar="SEED", help="Another scattered optimum.")
@click.option("--rotate", type=int, default=0, metavar="SEED", help="Another rotation.")
@click.option("--out", type=Path, metavar="DIR", help="Keep the runs here. Use it again to resume.")
@click.option("--markdown", is_flag=True, help="Print the table as Markdown.")
@click.option("--progress/--no-progress", default=None, help="[default: on a terminal]")
def command(methods: tuple[str, ...], settings: tuple[str, ...], markdown: bool, **options: Any) -> None:
    """Show how far a method relies on where the optimum is.

    METHOD is a name, your own as FILE.py:CLASS, or `all`.
    """
    names = [name for given in methods for name in (METHODS if given.lower() == "all" else [given])]
    chosen = [configured(name, dict(map(parse_setting, settings))) for name in dict.fromkeys(names)]
    with warnings.catch_warnings(action="ignore", category=studies.CellFailed):
        audit = studies.audit(chosen, **options)
    click.echo(audit.table().markdown() if markdown else audit.table().text())
    raise_failures(audit.study)
