"""The work behind `minimize` and its kin: check the arguments, place the runs, and drive them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmonkey.core import count
from jaxmonkey.core.implicit.unknown import with_unknown_derivatives
from jaxmonkey.core.meshes import ambient, varying
from jaxmonkey.core.tally import Status, Tally
from jaxmonkey.core.task import Task
from jaxmonkey.objective.arguments import with_rows
from jaxmonkey.objective.checks import (
    caller_level,
    is_traced,
    real_number,
    takes_one,
    true_or_false,
    whole_number,
)
from jaxmonkey.objective.objectives import Objectives
from jaxmonkey.objective.variables import Variables
from jaxmonkey.run import debugging
from jaxmonkey.run.answer import Aux, with_derivatives
from jaxmonkey.run.checkpoint import Checkpoint
from jaxmonkey.run.devices import placement, processes
from jaxmonkey.run.devices.staged import refuse_host_options, run_traced
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.driver import Driver
from jaxmonkey.run.fit import Fit, FitOptions
from jaxmonkey.run.monitoring import monitor
from jaxmonkey.run.request import Request, seed_words
from jaxmonkey.run.result import GRADIENT_FAILED, Result, in_first_run
from jaxmonkey.run.start_values import with_known

# The arguments that go to `Request.read` as they are.
_PROBLEM_ARGUMENTS = (
    *("fun", "bounds", "method", "x0", "fun0", "scale", "max_iters", "target"),
    *("constraints", "integrality", "execution", "has_aux", "tol", "patience", "minima"),
)


class SeveralObjectives(NamedTuple):
    objectives: Objectives
    report: Callable[[Variables, Result, Tally], Any]  # makes what is returned in place of the `Result`
    calls_made: int  # of a host function before the search, which the first run pays for


@debugging.suspended()
def optimize(
    arguments: Mapping[str, Any],
    *,
    maximize: bool = False,
    fitting: FitOptions | None = None,
    several: SeveralObjectives | None = None,
) -> Result:
    """Run the search that `arguments` describes: every argument of `minimize`, by name."""
    args, args_axes, runs = arguments["args"], arguments["args_axes"], arguments["runs"]
    max_evals, max_time = arguments["max_evals"], arguments["max_time"]
    callback, callback_every = arguments["callback"], arguments["callback_every"]
    checkpoint, progress = arguments["checkpoint"], arguments["progress"]
    devices, implicit_diff = arguments["devices"], arguments["implicit_diff"]

    if max_time is not None:
        max_time = max(real_number("max_time", max_time, 0), 1e-9) if not is_traced(max_time) else max_time
        max_evals = count.UNLIMITED if max_evals is None else max_evals
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the Result so far, got {callback!r:.80}.")
    if callback is not None and not takes_one(callback):
        raise TypeError(
            "callback gets one argument, the Result so far. In place of SciPy's callback(xk, convergence), "
            "write `lambda result: callback(result.x, None)`, or use jm.scipy_method."
        )
    round_length = min(whole_number("callback_every", callback_every), count.BASE) if callback else None
    if args_axes is not None:
        if arguments["fun0"] is not None:
            raise ValueError("fun0 holds for one set of args, but args_axes gives several: leave one out.")
        args, rows = with_rows(args, args_axes)
        runs = _runs_for_rows(runs, rows)
    numbers, words = _run_numbers(runs), seed_words(arguments["seed"])
    problem = {name: arguments[name] for name in _PROBLEM_ARGUMENTS}
    loss = None if fitting is None else fitting.loss
    problem["record"] = arguments.get("record", False)  # which a fit lacks
    request = Request.read(**problem, max_evals=max_evals, maximize=maximize, loss=loss)
    if true_or_false("implicit_diff", implicit_diff):
        _check_differentiable(request)
    request, fit = request.instrumented(), None
    if several is not None:
        request = dataclasses.replace(request, objectives=several.objectives).without(several.calls_made)
    if fitting is not None:
        fit = Fit.planned(request, fitting, implicit_diff)
        request = fit.request
    task, bindings = request.task(args)
    task = with_known(task, request.fun0, bindings)
    if args_axes is not None:
        task = dataclasses.replace(task, numbering=np.array([numbers.start, numbers.step], np.int32))
    aux = Aux(request, args)

    def as_requested(tally: Any) -> Any:
        """Without the axis of runs, unless the caller asked for `runs`."""
        return jax.tree.map(lambda leaf: leaf[0], tally) if runs is None else tally

    def report(tally: Any, stopped: Status | None = None) -> Result:
        tally = as_requested(tally)
        auxiliary = _if_it_fits("aux", lambda: aux.of(tally, implicit_diff))
        result = request.result(tally, task.limits, stopped, auxiliary)
        if several is None:
            return result
        result = result._with_calls(in_first_run(several.calls_made, np.shape(result.nfev)))
        return several.report(request.box._variables, result, tally)

    staged = compiling.is_staged((task, words))
    if staged and fit is not None and request.fun.on_host:
        raise ValueError(
            "A fit of a jm.host function cannot be traced, since the number of its residuals is unknown: "
            "call it outside jit and vmap, and use args_axes for many fits."
        )
    with ambient.entered(ambient.missing(task), staged):
        if staged:
            options = {"max_time": max_time, "callback": callback, "checkpoint": checkpoint}
            refuse_host_options(options | {"devices": devices, "progress": progress or None})
            axes = varying.axes_of((task, words))
            if axes and implicit_diff:
                raise ValueError(
                    "implicit_diff inside shard_map needs check_vma=False: pass it to shard_map."
                )
            tally = run_traced(request, varying.retyped(task), bindings, varying.retyped(words), numbers)
            tally = with_derivatives(request, task, args, tally) if implicit_diff else tally
            result = report(tally)
            if fit is not None:
                result = fit.completed(result, task, bindings, as_requested(tally))
            if implicit_diff:
                result = _with_unknown_derivatives(result, task)
            return varying.restored(result, axes)

        together = any(option is not None for option in (max_time, callback, checkpoint))
        placed_task, placed = _place(request, task, len(numbers), devices, together, aux.bytes)
        task = dataclasses.replace(placed_task, objective=task.objective)  # for use on one device
        driver, file = Driver(placed_task, placed, words, numbers, bindings), None
        if checkpoint is not None:
            kept_calls = 0 if fit is None else fit.host_calls
            file = Checkpoint(checkpoint, request, task, bindings, args, words, numbers, kept_calls)
            if (saved := file.load()) is not None:
                driver.resume(saved)
            file = file if processes.is_first(placed.devices) else None
        slices = driver.slices(max_time, round_length, checkpoint is not None)
        result = monitor(driver, slices, report, aux, callback, file, progress)
        if several is None and np.asarray(result._gradient_failed).any():
            warnings.warn(GRADIENT_FAILED, RuntimeWarning, stacklevel=caller_level())
        if fit is None:
            return result
        complete = functools.partial(fit.completed, result, task, bindings, as_requested(driver.tallies()))
        return _if_it_fits("residuals or errors", complete) or result


def _if_it_fits(what: str, make: Callable[[], Any]) -> Any:
    """`make()`, or None if memory runs out: a search that may have taken hours keeps its answers."""
    try:
        return jax.block_until_ready(make())
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
    warnings.warn(f"Memory ran out, so the result has no {what}.", RuntimeWarning, stacklevel=caller_level())
    return None


def _with_unknown_derivatives(result: Result, task: Task) -> Result:
    """Only the answer has derivatives. The other real fields would seem to have ones of 0."""
    others = {name: getattr(result, name) for name in ("minima", "history", "covariance", "stderr")}
    return dataclasses.replace(result, **with_unknown_derivatives(others, task))


def _place(
    request: Request, task: Task, runs: int, devices: Any, together: bool, aux_bytes: int
) -> tuple[Task, placement.Placement]:
    if (mesh := ambient.current()) is None:
        return placement.place(
            task, request.layout, request.functions, runs, devices, together, aux_bytes=aux_bytes
        )
    if devices is not None:
        raise ValueError("devices is given, but a mesh is set or the data is sharded: leave devices out.")
    return placement.on_mesh(task, request.layout, request.functions, runs, mesh)


def _run_numbers(runs: Any) -> range:
    numbers = runs if isinstance(runs, range) else range(1 if runs is None else whole_number("runs", runs))
    if not numbers or min(numbers[0], numbers[-1]) < 0 or max(numbers[0], numbers[-1]) >= 2**31:
        raise ValueError(f"runs must number at least one run, from 0 to 2^31 - 1, got {runs!r}.")
    return numbers


def _runs_for_rows(runs: Any, rows: int) -> int | range:
    if runs is not None and len(_run_numbers(runs)) != rows:
        raise ValueError(
            f"runs is {runs!r}, but args_axes gives {rows} rows, one for each run: leave runs out."
        )
    return rows if runs is None else runs


def _check_differentiable(request: Request) -> None:
    if request.fun.noisy:
        raise ValueError("implicit_diff needs exact values, but fun is noisy: pass a fixed key in args.")
    if any(function.on_host for function in request.functions):
        raise ValueError("implicit_diff needs derivatives, which a jm.host function lacks: write it in JAX.")
