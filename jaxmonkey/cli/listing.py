"""`jaxmonkey list`."""

import inspect

import click

from jaxmonkey import problems
from jaxmonkey.core.method import fields
from jaxmonkey.methods import METHODS, as_method


@click.command("list")
@click.argument("method", required=False)
def command(method: str | None) -> None:
    """List the methods and problems, or one method's fields."""
    page = click.HelpFormatter(max_width=110)
    if method is not None:
        chosen = as_method(method)
        page.write(f"{inspect.getdoc(chosen)}\n")
        with page.section("Defaults, to change with --set FIELD=VALUE"):
            page.write_dl([(field.name, repr(field.default)) for field in fields(chosen)])
    else:
        with page.section("Methods"):
            page.write_dl([(name, (cls.__doc__ or "").splitlines()[0]) for name, cls in METHODS.items()])
        with page.section("Problems"):
            page.write_text(", ".join(problems.names()))
            page.write_paragraph()
            page.write_text("A paper's own setting of a problem has a name such as maga/f3 or smo/f20.")
    click.echo(page.getvalue(), nl=False)
