"""The one-call interface."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np

from jaxmonkey.core import count
from jaxmonkey.core.meshes import ambient, varying
from jaxmonkey.core.method import Method
from jaxmonkey.core.tally import Status
from jaxmonkey.core.task import Task
from jaxmonkey.objective.arguments import with_rows
from jaxmonkey.objective.checks import (
    is_traced,
    real_number,
    takes_one,
    true_or_false,
    unknown_keyword,
    whole_number,
)
from jaxmonkey.run import debugging
from jaxmonkey.run.answer import Aux, with_derivatives
from jaxmonkey.run.devices import placement
from jaxmonkey.run.devices.staged import refuse_host_options, run_traced
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.disk.checkpoint import Checkpoint
from jaxmonkey.run.driver import Driver
from jaxmonkey.run.monitoring import follow
from jaxmonkey.run.request import Request, seed_words
from jaxmonkey.run.result import Result
from jaxmonkey.run.start_values import with_known

P = ParamSpec("P")


def _optimize(
    maximize: bool,
    /,
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    method: str | Method = "auto",
    args: Any = (),
    args_axes: Any = None,
    x0: Any = None,
    fun0: Any = None,
    scale: Any = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    target: Any = None,
    max_time: float | None = None,
    runs: int | range | None = None,
    seed: Any = 0,
    constraints: Any = (),
    integrality: Any = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    execution: str = "auto",
    has_aux: bool = False,
    implicit_diff: bool = False,
) -> Result:
    """Search a box for the {extreme} of `fun(x, *args)`.

    fun:         one point in, one number out; or a `Problem`. See also `host` and `noisy`.
    bounds:      a `Box`, SciPy's `Bounds`, or a (low, high) pair per coordinate.
    method:      a key of `METHODS`, or a method such as `MAGA(lattice_size=7)`.
    args:        data for `fun` and the constraints. New values do not compile again.
    args_axes:   as `vmap`'s `in_axes`: each run gets its own row of these `args`. It sets `runs`.
    x0:          a point, or a population, to start from.
    fun0:        the values of `fun` at the rows of `x0`, which are then neither evaluated nor counted.
    scale:       the spread of the first points about `x0`: a number, or a pytree of them. With it, the
                 bounds may be infinite, or left out.
    max_evals, max_iters, max_time, target:
                 the first that is met stops a run. Without the first three, `max_evals` is 10,000 plus
                 1,000 per dimension. `max_time` is in seconds for the whole call, compilation apart.
    runs:        a number of independent runs, or a `range` of run numbers. Adds an axis to the result.
    seed:        an int or a JAX key. Run `i` depends on the seed and `i` alone.
    constraints: functions `g(x, *args)` that are <= 0 where feasible, or SciPy's constraints.
    integrality: a mask of the integer variables.
    progress:    show a bar. By default, on a terminal when the work is long.
    callback:    gets the `Result` so far every `callback_every` iterations; returning True stops the work.
    checkpoint:  a file that is saved as the work goes, and resumed from if it exists.
    devices:     JAX devices to spread the runs over. By default all local ones, and all cores of a CPU.
    execution:   "compact" never evaluates a point that does not count; "wide" suits accelerators.
    has_aux:     `fun` returns `(value, aux)`, and the result's `aux` is that of its `x`.
    implicit_diff:
                 the result's `x` and `fun` have derivatives in `args` and closed-over arrays. Where the
                 answer is not a smooth optimum, they are NaN, with a warning.

    Ctrl-C returns the best so far, with the status `INTERRUPTED`.
    """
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
        if fun0 is not None:
            raise ValueError("fun0 holds for one set of args, but args_axes gives several: leave one out.")
        args, rows = with_rows(args, args_axes)
        runs = _runs_for_rows(runs, rows)
    numbers, words = _run_numbers(runs), seed_words(seed)
    request = Request.read(
        fun,
        bounds,
        method,
        x0=x0,
        fun0=fun0,
        scale=scale,
        max_evals=max_evals,
        max_iters=max_iters,
        target=target,
        constraints=constraints,
        integrality=integrality,
        maximize=maximize,
        execution=execution,
        has_aux=has_aux,
    )
    if true_or_false("implicit_diff", implicit_diff):
        _check_differentiable(request)
    request = request.watched()
    task, bindings = request.task(args)
    task = with_known(task, request.fun0, bindings)
    if args_axes is not None:
        task = dataclasses.replace(task, numbering=np.array([numbers.start, numbers.step], np.int32))
    aux = Aux(request, args)

    def report(tally: Any, stopped: Status | None = None) -> Result:
        tally = jax.tree.map(lambda leaf: leaf[0], tally) if runs is None else tally
        return request.result(tally, stopped, aux.of(tally, implicit_diff))

    staged = compiling.is_staged((task, words))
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
            return varying.restored(report(tally), axes)

        together = any(option is not None for option in (max_time, callback, checkpoint))
        task, plan = _plan(request, task, len(numbers), devices, together)
        driver, file = Driver(task, plan, words, numbers, bindings), None
        if checkpoint is not None:
            file = Checkpoint(checkpoint, request, task, bindings, args, words, numbers)
            if (saved := file.load()) is not None:
                driver.resume(saved)
        slices = driver.slices(max_time, round_length, file is not None)
        return follow(driver, slices, report, aux, callback, file, progress)


def _plan(
    request: Request, task: Task, runs: int, devices: Any, together: bool
) -> tuple[Task, placement.Plan]:
    if (mesh := ambient.current()) is None:
        return placement.plan(task, request.layout, request.functions, runs, devices, together)
    if devices is not None:
        raise ValueError("devices is given, but a mesh is set or the data is sharded: leave devices out.")
    return placement.on_mesh(task, request.layout, request.functions, runs, mesh)


def _entry_point(function: Callable[P, Result], name: str, extreme: str) -> Callable[P, Result]:
    """`minimize` and `maximize` share one signature and one manual."""

    def entry(*args: P.args, **kwargs: P.kwargs) -> Result:
        for unknown in kwargs.keys() - signature.parameters.keys():
            raise unknown_keyword(f"argument of {name}", unknown, signature.parameters)
        with debugging.shielded():
            return function(*args, **kwargs)

    entry.__signature__ = signature = inspect.signature(function)  # type: ignore[attr-defined]
    entry.__name__ = entry.__qualname__ = name
    entry.__doc__ = (_optimize.__doc__ or "").format(extreme=extreme)
    return entry


minimize = _entry_point(functools.partial(_optimize, False), "minimize", "minimum")
maximize = _entry_point(functools.partial(_optimize, True), "maximize", "maximum")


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
