"""`jaxmonkey bench`."""

import platform

import click
import jax

from jaxmonkey._version import __version__
from jaxmonkey.methods import METHODS
from jaxmonkey.objective.checks import known_name, whole_number
from jaxmonkey.reports.typeset import Table
from jaxmonkey.run.devices.hardware import cores
from jaxmonkey.studies import speed

USUAL_METHODS = "auto", "ma", "maga", "smo", "kh", "makha", "gea"
CPU_EVALUATIONS, ACCELERATOR_EVALUATIONS = 3000, 20_000
COLUMNS = "method", "first call, s", "later call, s", "ns a coordinate", "times the floor", "runs as on CPU"


@click.command("bench")
@click.argument("methods", nargs=-1, metavar="[METHOD]...")
@click.option("--dim", type=float, default=10_000, metavar="N", help="Dimensions.  [default: 10,000]")
@click.option("--runs", type=float, default=8, metavar="N", help="Independent runs.  [default: 8]")
@click.option("--max-evals", type=float, metavar="N", help="[default: 20,000, or 3,000 on a CPU]")
def command(methods: tuple[str, ...], dim: float, runs: float, max_evals: float | None) -> None:
    """Time methods on JAX's device, and check them against the CPU.

    By default they are the five papers' methods, Krill Herd and the library's default. The table is Markdown.
    """
    names = list(dict.fromkeys(known_name("method", name, METHODS) for name in methods or USUAL_METHODS))
    if max_evals is None:
        max_evals = CPU_EVALUATIONS if jax.default_backend() == "cpu" else ACCELERATOR_EVALUATIONS
    dim, runs = whole_number("--dim", dim, 1), whole_number("--runs", runs, 1)
    max_evals = whole_number("--max-evals", max_evals, 1)
    _require_cpu()

    measurements = {}
    for name in names:
        click.echo(f"Timing {name}", err=True)
        measurements[name] = speed.measure(name, dim, runs, max_evals)
    floor, _ = speed.floor(dim)

    rows: list[list] = [["the objective alone", None, None, 1e9 * floor / dim, 1.0, None]]
    for name, (first_call, seconds, evaluations, matching) in measurements.items():
        each = seconds / evaluations
        rows.append([name, first_call, seconds, 1e9 * each / dim, each / floor, f"{matching} of {runs}"])
    title = f"Shifted Rastrigin, n = {dim:,}, {runs:,} runs of {max_evals:,} evaluations"
    click.echo(Table(title, COLUMNS, rows, _machine(), digits=3).markdown())

    # Rounding may send the odd run another way, but not most of them.
    if differing := [name for name, measured in measurements.items() if 2 * measured.matching < runs]:
        raise click.ClickException(f"Most runs differ from the CPU's for: {', '.join(differing)}.")


def _require_cpu() -> None:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise ValueError(
            "The check needs JAX's CPU backend: add cpu to JAX_PLATFORMS, or unset it."
        ) from None


def _machine() -> str:
    bits = 8 * jax.dtypes.canonicalize_dtype(float).itemsize
    return (
        f"Device: {jax.local_devices()[0].device_kind}, in float{bits}. "
        f"Host: {platform.system()} {platform.machine()}, {cores()} cores. "
        f"jaxmonkey {__version__}, JAX {jax.__version__}, Python {platform.python_version()}."
    )
