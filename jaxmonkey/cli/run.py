"""`jaxmonkey run`."""

import contextlib
import ctypes
import dataclasses
import functools
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxmonkey import problems
from jaxmonkey.cli import INTERRUPTED
from jaxmonkey.core.tally import Status
from jaxmonkey.objective import identity
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import host
from jaxmonkey.reports.files import write_csv, writing
from jaxmonkey.run.fitting.least_squares import least_squares
from jaxmonkey.run.loading import configured, is_reference, load_object
from jaxmonkey.run.minimize import maximize, minimize
from jaxmonkey.run.result import Result

PICTURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


@click.command("run")
@click.option(
    "--problem", required=True, help="A name from `jaxmonkey list`, or your own as FILE.py:FUNCTION."
)
@click.option("--method", default="auto", show_default=True, help="A name, or your own as FILE.py:CLASS.")
@click.option("--set", "settings", multiple=True, metavar="FIELD=VALUE", help="Set a field of the method.")
@click.option("--dim", type=float, metavar="N", help="The number of dimensions.")
@click.option("--bounds", nargs=2, type=float, metavar="LOW HIGH", help="The range of every coordinate.")
@click.option("--shift", type=int, metavar="SEED", help="Move each coordinate of the optimum at random.")
@click.option("--rotate", type=int, metavar="SEED", help="Rotate the function about its optimum.")
@click.option("--runs", type=float, default=1, metavar="N", help="Independent runs.  [default: 1]")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--target", type=float, help="Stop a run at this value.")
@click.option("--max-evals", type=float, metavar="N", help="[default: 10,000 plus 1,000 per dimension]")
@click.option("--max-iters", type=float, metavar="N")
@click.option("--max-time", type=float, metavar="SECONDS")
@click.option("--tol", type=float, help="Stop a run once it gains no more than this share of its value.")
@click.option(
    "--patience", type=float, metavar="N", help="The evaluations to wait for a gain. Alone, it means --tol 0."
)
@click.option("--minima", type=float, metavar="K", help="Also report the K best distinct local minima.")
@click.option("--maximize", "maximizing", is_flag=True, help="Seek the maximum.")
@click.option(
    "--least-squares",
    "fitting",
    is_flag=True,
    help="Your function returns residuals: fit them, and report the errors. --tol is then 1e-8 by default.",
)
@click.option(
    "--absolute-sigma", is_flag=True, help="The residuals are divided by their true standard deviations."
)
@click.option("--loss", metavar="NAME", help="Of a fit: linear, soft_l1, huber, cauchy or arctan.")
@click.option("--f-scale", type=float, help="The size of a residual at which a robust loss sets in.")
@click.option(
    "--host", "on_host", is_flag=True, help="Call your function as plain Python, with NumPy arrays."
)
@click.option("--checkpoint", type=Path, metavar="FILE", help="Save as the work goes, and resume from it.")
@click.option("--progress/--no-progress", default=None, help="[default: on a terminal]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else, on standard output.")
@click.option("--record", type=Path, metavar="FILE", help="Write every evaluation to a .csv file.")
@click.option("--plot", type=Path, metavar="FILE", help="Draw the convergence to a .png, .pdf or .svg file.")
@click.pass_context
def command(
    context: click.Context,
    problem: str,
    method: str,
    settings: tuple[str, ...],
    dim: Any,
    bounds: tuple[float, float] | None,
    shift: int | None,
    rotate: int | None,
    maximizing: bool,
    fitting: bool,
    on_host: bool,
    as_json: bool,
    record: Path | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Minimise a test problem or your own function."""
    of_fits = {name: options.pop(name) for name in ("absolute_sigma", "loss", "f_scale")}
    given = {name: value for name, value in of_fits.items() if value is not None and value is not False}
    search = _search(problem, maximizing, fitting, given)
    if options["tol"] is None:  # a fit has a default of its own
        del options["tol"]
    if plot is not None:
        _check_path("--plot", plot, PICTURE_TYPES)
    if record is not None:
        if fitting:
            raise ValueError("--record keeps the points of a plain search: leave it or --least-squares out.")
        _check_path("--record", record, (".csv",))
        options["record"] = True
    with _output_to_standard_error() if as_json else contextlib.nullcontext():
        chosen = configured(method, dict(map(parse_setting, settings)))
        goal = _problem(problem, dim, bounds, shift, rotate)
        goal = dataclasses.replace(goal, fun=host(goal.fun)) if on_host else goal
        began = time.perf_counter()
        result = jax.device_get(search(goal, method=chosen, **options))
        seconds = time.perf_counter() - began
    if record is not None:
        rows = result.evaluations.rows()
        write_csv(record, rows[0] if rows else (), (row.values() for row in rows), quotes_text=True)
    if as_json:
        about = {"method": identity.settings(chosen), "problem": problem, "dim": goal.dim, "seconds": seconds}
        click.echo(json.dumps(about | _as_lists(result), allow_nan=False, default=str))
        if context.obj:  # the process is ours, and C++ and Fortran empty their buffers only as it ends
            os.dup2(2, 1)
    else:
        click.echo(
            f"{type(chosen).__name__} on {problem} in {goal.dim:,} dimensions, {seconds:.1f} s\n{result}"
        )
        for number, values in enumerate(() if result.minima is None else result.minima.fun):
            found = ", ".join(f"{value:.10g}" for value in values if math.isfinite(value))
            click.echo(f"Local {'maxima' if maximizing else 'minima'} of run {number}: {found or 'none'}")
    if plot is not None:
        f_min = None if maximizing or bounds else goal.f_min
        with writing(plot):
            result.plot(f_min=f_min, label=type(chosen).__name__).savefig(plot, dpi=150)
    if (result.status == Status.INTERRUPTED).any():
        context.exit(INTERRUPTED)


def _search(problem: str, maximizing: bool, fitting: bool, of_fits: dict[str, Any]) -> Callable[..., Result]:
    if not fitting:
        for name in of_fits:
            raise ValueError(f"--{name.replace('_', '-')} is an option of a fit: add --least-squares.")
        return maximize if maximizing else minimize
    if maximizing:
        raise ValueError("--least-squares seeks the least sum of squares: leave --maximize out.")
    if not is_reference(problem):
        raise ValueError(
            f"--least-squares needs residuals, which a built-in problem does not return, got {problem!r}: "
            "give your own function as FILE.py:FUNCTION."
        )
    return functools.partial(least_squares, **of_fits)


@contextlib.contextmanager
def _output_to_standard_error() -> Iterator[None]:
    """What the user's code prints, and what any program that it starts prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)  # C has a buffer of its own
        os.dup2(saved, 1)
        os.close(saved)


def parse_setting(text: str) -> tuple[str, str]:
    field, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes FIELD=VALUE, got {text!r}.")
    return field, value


def _problem(name: str, dim: Any, bounds: Any, shift: int | None, rotate: int | None) -> Problem:
    if not is_reference(name):
        problem = problems.get(name, dim, shift, rotate)
    elif shift is not None or rotate is not None:
        raise ValueError("--shift and --rotate apply to the built-in problems only: leave them out.")
    elif not isinstance(problem := load_object(name), Problem):
        if dim is None or bounds is None:
            raise ValueError(f"{name} needs --dim N and --bounds LOW HIGH.")
        return Problem(problem, Box(*bounds, shape=dim), name)
    elif dim not in (None, problem.dim):
        raise ValueError(f"--dim is {dim:g}, but {name} has {problem.dim} dimensions: leave it out.")
    if bounds is not None and problem.box._variables.chosen:
        raise ValueError(f"--bounds gives one range to all variables, but {name} has choices: leave it out.")
    return (
        problem if bounds is None else dataclasses.replace(problem, box=Box(*bounds, like=problem.box.lower))
    )


def _check_path(flag: str, path: Path, types: tuple[str, ...]) -> None:
    """Fail before the search, not after it."""
    if path.suffix.lower() not in types or path.is_dir():
        raise ValueError(f"{flag} {str(path)!r} must be a file that ends in one of {', '.join(types)}.")
    path.parent.mkdir(parents=True, exist_ok=True)


def _as_lists(result: Result) -> dict[str, Any]:
    """Each field as a list over runs. JSON has no infinity, so a value that is not finite is null."""

    def numbers(values: Any) -> list[Any]:
        return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()

    def flattened(x: Any, leading: tuple[int, ...]) -> np.ndarray:
        arrays = [leaf for leaf in jax.tree.leaves(x) if hasattr(leaf, "shape")]
        return np.concatenate([array.reshape(*leading, -1) for array in arrays], axis=-1)

    lists: dict[str, Any] = {
        "fun": numbers(result.fun),
        **{name: getattr(result, name).tolist() for name in ("nfev", "ngev", "nit", "success", "feasible")},
        "violation": numbers(result.violation),
        "status": [Status(int(status)).name.lower() for status in result.status],
        "message": result.message.tolist(),
        "x": flattened(result.x, result.fun.shape).tolist(),
    }
    if result.stderr is not None:
        errors = flattened(result.stderr, result.fun.shape)
        lists["stderr"] = numbers(errors)
        lists["undetermined"] = np.isinf(errors).tolist()  # tells an infinite error from a NaN
        lists["covariance"] = numbers(result.covariance)
        lists["dof"] = np.asarray(result.dof).tolist()
    if result.minima is not None:  # without the unused places
        values = np.asarray(result.minima.fun)
        runs = zip(flattened(result.minima.x, values.shape), values, np.isfinite(values), strict=True)
        lists["minima"] = [{"fun": fun[used].tolist(), "x": x[used].tolist()} for x, fun, used in runs]
    return lists
