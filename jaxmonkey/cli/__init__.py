"""The `jaxmonkey` command: parsing and printing only."""

import gc
import importlib
import os
from collections.abc import Sequence

import click
import jax

from jaxmonkey._version import __version__
from jaxmonkey.objective.checks import known_name

# Each is the `command` of its module, imported when it is asked for.
COMMANDS = {"run": "run", "list": "listing"} | {
    name: name for name in ("study", "export", "reproduce", "audit", "bench")
}
INTERRUPTED = 130


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        module = COMMANDS[known_name("command", cmd_name, COMMANDS)]
        return importlib.import_module(f"jaxmonkey.cli.{module}").command


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxmonkey")
def group() -> None:
    """Global optimisation on JAX.

    Work is in float64 unless JAX_ENABLE_X64=0. Set JAXMONKEY_TRACEBACK=1 to see where an error came from.
    """
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error is one line on standard error."""
    ours = arguments is None  # the process ends with the command
    if ours:  # spare the collector JAX's modules, above all on exit
        gc.freeze()
    try:
        return group.main(arguments, prog_name="jaxmonkey", standalone_mode=False, obj=ours) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        return _fail("Interrupted.", INTERRUPTED)
    except Exception as error:
        if os.environ.get("JAXMONKEY_TRACEBACK"):
            raise
        explained = isinstance(error, ValueError | TypeError | OSError | MemoryError)
        return _fail(str(error) if explained else f"{type(error).__name__}: {error}", 1)


def _fail(message: str, status: int) -> int:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    return status
