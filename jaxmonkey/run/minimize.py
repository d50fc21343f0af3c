"""The one-call interface."""

import os
from collections.abc import Callable
from typing import Any

from jaxmonkey.core.method import Method
from jaxmonkey.objective.aliases import ArrayLike, Bounds, Constraints, Devices, Numbers, PyTree, Seed
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import suggests_keywords
from jaxmonkey.run.optimize import optimize
from jaxmonkey.run.result import Result


@suggests_keywords
def minimize(
    fun: Callable[..., Any],
    bounds: Box | Bounds | None = None,
    *,
    method: str | Method = "auto",
    args: PyTree = (),
    args_axes: PyTree = None,
    x0: PyTree | None = None,
    fun0: Numbers | None = None,
    scale: PyTree | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    target: ArrayLike | None = None,
    max_time: float | None = None,
    runs: int | range | None = None,
    seed: Seed = 0,
    constraints: Constraints = (),
    integrality: PyTree | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices | None = None,
    execution: str = "auto",
    has_aux: bool = False,
    implicit_diff: bool = False,
    tol: ArrayLike | None = None,
    patience: ArrayLike | None = None,
    minima: int | None = None,
    record: bool = False,
) -> Result:
    """Search a box for the minimum of `fun(x, *args)`.

    Ctrl-C returns the best so far, with the status `INTERRUPTED`.

    Args:
        fun: The objective, which takes one point and returns one number; or a `Problem`. See also `host` and
            `noisy`.
        bounds: A `Box`, SciPy's `Bounds`, a (low, high) pair per coordinate, or a mapping of such pairs.
        method: A key of `METHODS`, or a method such as `MAGA(lattice_size=7)`.
        args: Data for `fun` and the constraints. New values do not compile again.
        args_axes: As `vmap`'s `in_axes`: each run gets its own row of these `args`. It sets `runs`.
        x0: A point, or a population, to start from.
        fun0: The values of `fun` at the rows of `x0`, which are then neither evaluated nor counted.
        scale: The spread of the first points about `x0`: a number, or a pytree of them. With it, the bounds
            may be infinite, or left out.
        max_evals: The most evaluations of a run. The first limit that is met stops it. Without `max_iters` or
            `max_time`, the default is 10,000 plus 1,000 per dimension.
        max_iters: The most iterations of a run.
        target: A value that is good enough: a run stops when it reaches it.
        max_time: The most seconds for the whole call, compilation apart.
        runs: A number of independent runs, or a `range` of run numbers. Adds an axis to the result.
        seed: An int or a JAX key. Run `i` depends on the seed and `i` alone.
        constraints: Functions `g(x, *args)` that are <= 0 where feasible, or SciPy's constraints.
        integrality: A mask of the integer variables.
        progress: Whether to show a bar. By default, on a terminal when the work is long.
        callback: Gets the `Result` so far every `callback_every` iterations; returning True stops the work.
        callback_every: The iterations between two calls of `callback`.
        checkpoint: A file that is saved as the work goes, and resumed from if it exists.
        devices: JAX devices to spread the runs over. By default all local ones, and all cores of a CPU.
        execution: "compact" never evaluates a point that does not count; "wide" suits accelerators.
        has_aux: Whether `fun` returns `(value, aux)`. The result's `aux` is then that of its `x`.
        implicit_diff: Whether the result's `x` and `fun` have derivatives in `args` and closed-over arrays.
            Where the answer is not a smooth optimum, they are NaN, with a warning.
        tol: Stop as `CONVERGED` once `patience` evaluations in a row have improved the best value by no more
            than this share of its size. By default a run spends its whole budget.
        patience: In evaluations. By default it follows from the dimension, the method, and how long the
            search took to get there. Given alone, it means `tol=0`.
        minima: How many of the best distinct local minima to keep, as the result's `minima`.
        record: Whether to keep every counted point with its value, as the result's `evaluations`. It takes
            room for `max_evals` points.

    Returns:
        A `Result` with the best point `x`, its value `fun`, the counts, and why the run stopped.

    Example:
        >>> import jaxmonkey as jm
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method="de", max_evals=3000)
        >>> bool(abs(result.fun) < 1e-3)
        True
    """
    return optimize(locals(), maximize=False)


@suggests_keywords
def maximize(
    fun: Callable[..., Any],
    bounds: Box | Bounds | None = None,
    *,
    method: str | Method = "auto",
    args: PyTree = (),
    args_axes: PyTree = None,
    x0: PyTree | None = None,
    fun0: Numbers | None = None,
    scale: PyTree | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    target: ArrayLike | None = None,
    max_time: float | None = None,
    runs: int | range | None = None,
    seed: Seed = 0,
    constraints: Constraints = (),
    integrality: PyTree | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices | None = None,
    execution: str = "auto",
    has_aux: bool = False,
    implicit_diff: bool = False,
    tol: ArrayLike | None = None,
    patience: ArrayLike | None = None,
    minima: int | None = None,
    record: bool = False,
) -> Result:
    """Search a box for the maximum of `fun(x, *args)`.

    Ctrl-C returns the best so far, with the status `INTERRUPTED`.

    Args:
        fun: The objective, which takes one point and returns one number; or a `Problem`. See also `host` and
            `noisy`.
        bounds: A `Box`, SciPy's `Bounds`, a (low, high) pair per coordinate, or a mapping of such pairs.
        method: A key of `METHODS`, or a method such as `MAGA(lattice_size=7)`.
        args: Data for `fun` and the constraints. New values do not compile again.
        args_axes: As `vmap`'s `in_axes`: each run gets its own row of these `args`. It sets `runs`.
        x0: A point, or a population, to start from.
        fun0: The values of `fun` at the rows of `x0`, which are then neither evaluated nor counted.
        scale: The spread of the first points about `x0`: a number, or a pytree of them. With it, the bounds
            may be infinite, or left out.
        max_evals: The most evaluations of a run. The first limit that is met stops it. Without `max_iters` or
            `max_time`, the default is 10,000 plus 1,000 per dimension.
        max_iters: The most iterations of a run.
        target: A value that is good enough: a run stops when it reaches it.
        max_time: The most seconds for the whole call, compilation apart.
        runs: A number of independent runs, or a `range` of run numbers. Adds an axis to the result.
        seed: An int or a JAX key. Run `i` depends on the seed and `i` alone.
        constraints: Functions `g(x, *args)` that are <= 0 where feasible, or SciPy's constraints.
        integrality: A mask of the integer variables.
        progress: Whether to show a bar. By default, on a terminal when the work is long.
        callback: Gets the `Result` so far every `callback_every` iterations; returning True stops the work.
        callback_every: The iterations between two calls of `callback`.
        checkpoint: A file that is saved as the work goes, and resumed from if it exists.
        devices: JAX devices to spread the runs over. By default all local ones, and all cores of a CPU.
        execution: "compact" never evaluates a point that does not count; "wide" suits accelerators.
        has_aux: Whether `fun` returns `(value, aux)`. The result's `aux` is then that of its `x`.
        implicit_diff: Whether the result's `x` and `fun` have derivatives in `args` and closed-over arrays.
            Where the answer is not a smooth optimum, they are NaN, with a warning.
        tol: Stop as `CONVERGED` once `patience` evaluations in a row have improved the best value by no more
            than this share of its size. By default a run spends its whole budget.
        patience: In evaluations. By default it follows from the dimension, the method, and how long the
            search took to get there. Given alone, it means `tol=0`.
        minima: How many of the best distinct local minima to keep, as the result's `minima`.
        record: Whether to keep every counted point with its value, as the result's `evaluations`. It takes
            room for `max_evals` points.

    Returns:
        A `Result` with the best point `x`, its value `fun`, the counts, and why the run stopped.

    Example:
        >>> import jaxmonkey as jm
        >>> result = jm.maximize(lambda x: -(x**2).sum(), [(-5, 5)] * 3, method="de", max_evals=3000)
        >>> bool(abs(result.fun) < 1e-3)
        True
    """
    return optimize(locals(), maximize=True)
