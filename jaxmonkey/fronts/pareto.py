"""The one-call interface for several objectives."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core.binding import flat
from jaxmonkey.fronts.default import Default
from jaxmonkey.fronts.front import Front, summarise
from jaxmonkey.fronts.nsga2 import NSGA2
from jaxmonkey.objective.aliases import Bounds, Constraints, Devices, PyTree, Seed
from jaxmonkey.objective.arguments import as_tuple, at_row, with_rows
from jaxmonkey.objective.auxiliary import row_of
from jaxmonkey.objective.box import Box, as_box, first_point
from jaxmonkey.objective.checks import is_traced, known_name, unknown_keyword, whole_number
from jaxmonkey.objective.constraints import as_constraints
from jaxmonkey.objective.objectives import Objectives
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.traced import trace
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.wrappers import Marked, marked
from jaxmonkey.run.minimize import minimize
from jaxmonkey.run.optimize import SeveralObjectives, optimize

_METHODS = {"auto": Default, "nsga2": NSGA2}
_DEFAULTS = {name: each.default for name, each in inspect.signature(minimize).parameters.items()}
MOST_POINTS = 2000  # selection compares every pair


def pareto(
    fun: Callable[..., Any],
    bounds: Box | Bounds | None = None,
    *,
    size: int = 100,
    maximize: Any = False,
    method: str = "auto",
    args: PyTree = (),
    args_axes: PyTree = None,
    x0: PyTree | None = None,
    scale: PyTree | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    max_time: float | None = None,
    runs: int | range | None = None,
    seed: Seed = 0,
    constraints: Constraints = (),
    integrality: PyTree | None = None,
    progress: bool | None = None,
    callback: Callable[[Front], Any] | None = None,
    callback_every: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices | None = None,
    execution: str = "auto",
    **refused: Any,
) -> Front:
    """Search a box for the Pareto front of two to five objectives, `fun(x, *args)`.

    Args:
        fun: Takes one point, and returns a vector of objectives, or a mapping of them by name. A point at
            which one is not finite fails. A `host` function is called once first, to learn their number.
        bounds: A `Box`, SciPy's `Bounds`, a (low, high) pair per coordinate, or pairs and choices by name.
        size: The most points of the front.
        maximize: Whether to seek maxima: one flag, or one for each objective, in order or by name.
        method: "auto", or "nsga2" with a population of `size`.
        args: Data for `fun` and the constraints. New values do not compile again.
        args_axes: As `vmap`'s `in_axes`: each run gets its own row of these `args`. It sets `runs`.
        x0: A point, or a population, to start from.
        scale: The spread of the first points about `x0`. With it, the bounds may be infinite, or left out.
        max_evals: The most evaluations of a run. The first limit that is met stops it. Without `max_iters` or
            `max_time`, the default is 10,000 plus 1,000 per dimension.
        max_iters: The most generations of a run.
        max_time: The most seconds for the whole call, compilation apart.
        runs: A number of independent runs, or a `range` of run numbers. Adds an axis to the result.
        seed: An int or a JAX key. Run `i` depends on the seed and `i` alone.
        constraints: Functions `g(x, *args)` that are <= 0 where feasible, or SciPy's constraints.
        integrality: A mask of the integer variables.
        progress: Whether to show a bar. By default, on a terminal when the work is long.
        callback: Gets the `Front` so far every `callback_every` generations; returning True stops the work.
        callback_every: The generations between two calls of `callback`.
        checkpoint: A file that is saved as the work goes, and resumed from if it exists.
        devices: JAX devices to spread the runs over. By default all local ones, and all cores of a CPU.
        execution: "compact" never evaluates a point that does not count; "wide" suits accelerators.
        refused: Any other argument, such as `minimize`'s `target`, is an error.

    Returns:
        A `Front`, with the points `x`, their objectives `fun`, and their `count`.

    Example:
        >>> import jaxmonkey as jm
        >>> def beam(p):
        ...     return {"mass": p["depth"], "sag": 1 / p["depth"] ** 3}
        >>> front = jm.pareto(beam, {"depth": (1, 2)}, size=10, method="nsga2", max_evals=1000)
        >>> front.x["depth"].shape, round(float(front.fun["mass"][0]), 1)
        ((10,), 1.0)

    References:
        Deb and others, A fast and elitist multiobjective genetic algorithm: NSGA-II, 2002.
        Beume, Naujoks and Emmerich, SMS-EMOA: multiobjective selection based on dominated hypervolume, 2007.
    """
    arguments = _DEFAULTS | locals()
    for name in refused:
        if name in _DEFAULTS:
            raise TypeError(f"{name} is an argument of minimize that pareto does not take: leave it out.")
        raise unknown_keyword("argument of pareto", name, inspect.signature(pareto).parameters)
    size = whole_number("size", size, 2, MOST_POINTS)
    arguments["method"] = _METHODS[known_name("method of pareto", method, _METHODS)](size)
    function = marked(fun.fun if isinstance(fun, Problem) else fun)
    if function.noisy:
        raise ValueError("fun is noisy, but a front needs exact values: pass a fixed key in args.")
    box = as_box(fun.box if isinstance(fun, Problem) and bounds is None else bounds, x0, finite=scale is None)
    own_args = as_tuple(args if args_axes is None else at_row(with_rows(args, args_axes)[0], 0))
    calls = 0
    if not function.on_host:
        output = _traced_output(function, box, own_args)
    elif is_traced((box, x0, own_args)) or any(np.any(rule.kept) for rule in as_constraints(constraints)):
        output = _output_like(maximize)
    else:
        output, calls = _host_output(function, first_point(box, x0, integrality), own_args), 1
    objectives = Objectives.of(output, maximize)
    report = functools.partial(summarise, objectives, size, function.on_host)
    return optimize(arguments, several=SeveralObjectives(objectives, report, calls))  # type: ignore[return-value]


def _traced_output(function: Marked, box: Box, args: tuple) -> Any:
    """Zeros in the shape of what it returns for one point, with any names in the user's own order."""
    outputs, shapes = [], []

    def watched(*arguments: Any) -> Any:
        outputs.append(plain(function.fn(*arguments)))
        return outputs[-1]

    def note(output: Any) -> Any:
        shapes.append(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), jnp.result_type(leaf)), output))
        return 0.0

    call = flat("fun", dataclasses.replace(function, fn=watched), box._variables, note)
    trace("fun", call, jax.ShapeDtypeStruct((box.size,), box.dtype), args, function.vectorized)
    return {name: shapes[0][name] for name in outputs[0]} if isinstance(shapes[0], dict) else shapes[0]


def _host_output(function: Marked, point: Any, args: tuple) -> Any:
    if not function.vectorized:
        return plain(function.fn(row_of(point, 0), *args))
    output = plain(function.fn(point, *args))
    if isinstance(output, dict):
        return {name: np.asarray(values)[0] for name, values in output.items()}
    return output[0] if type(output) is list else row_of(output, 0)


def _output_like(maximize: Any) -> Any:
    if isinstance(maximize, bool | np.bool_):
        raise ValueError(
            "With traced input or keep_feasible, a jm.host function cannot be called first to count its "
            "objectives: give maximize a flag for each, in a dict if it returns one."
        )
    return dict.fromkeys(maximize, 0.0) if isinstance(maximize, Mapping) else np.zeros(len(maximize))
