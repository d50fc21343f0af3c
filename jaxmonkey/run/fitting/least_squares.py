"""The one-call interface for curve fits and calibrations."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmonkey.core.method import Method
from jaxmonkey.objective.aliases import ArrayLike, Bounds, Constraints, Devices, Numbers, PyTree, Seed
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import caller_level, is_traced, suggests_keywords
from jaxmonkey.objective.losses import as_loss
from jaxmonkey.run.fit import FitOptions, warn_of_doubts
from jaxmonkey.run.optimize import optimize
from jaxmonkey.run.result import Result


@suggests_keywords
def least_squares(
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
    tol: ArrayLike | None = 1e-8,
    patience: ArrayLike | None = None,
    minima: int | None = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
) -> Result:
    """Search a box for the least sum of squares of the residuals `fun(x, *args)`, and estimate the errors.

    The default method runs Levenberg-Marquardt from many starts, beside its global searches. A Jacobian from
    JAX counts once in `nfev` and once in `ngev`. A host function's comes from differences, and its last
    2n + 1 to 16n + 1 calls give the covariance, even after `max_time`; with a budget below 4n + 2 there is
    none. Above 256 variables, the descents use L-BFGS instead.

    Args:
        fun: Takes one point, and returns the residuals: an array, or a pytree of them. To weight them, divide
            each by its standard deviation. A point at which one is NaN fails.
        bounds: A `Box`, SciPy's `Bounds`, a (low, high) pair per coordinate, or a mapping of such pairs.
        method: A key of `METHODS`, or a method such as `MAGA(lattice_size=7)`.
        args: Data for `fun` and the constraints. New values do not compile again.
        args_axes: As `vmap`'s `in_axes`: each run gets its own row of these `args`. It sets `runs`.
        x0: A point, or a population, to start from.
        fun0: The sums of squares at the rows of `x0`, which are then not evaluated.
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
        has_aux: Whether `fun` returns `(residuals, aux)`. The result's `aux` is that of its `x`.
        implicit_diff: Whether the result's `x`, `fun` and `residuals` have derivatives in `args` and
            closed-over arrays. Where the answer is not a smooth optimum, they are NaN, with a warning.
        tol: Stop as `CONVERGED` once `patience` evaluations in a row have lowered the sum by no more than
            this share of it. With None, a run spends its whole budget.
        patience: In evaluations. Raise it for a model with many local minima.
        minima: How many of the best distinct local minima to keep, as the result's `minima`.
        absolute_sigma: Whether the residuals are already divided by their true standard deviations.
            Otherwise their variance is estimated from the fit, as in SciPy's `curve_fit`.
        loss: "linear", or one of SciPy's that resist outliers: "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: For those, the size of a residual beyond which it counts for less than its square.

    Returns:
        A `Result` with `residuals`, `covariance`, `stderr` and `dof`. Its `fun` is the sum of squares, or of
        the robust loss, which is twice SciPy's `cost`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxmonkey as jm
        >>> t, y = jnp.arange(5.0), jnp.array([2.02, 0.88, 0.42, 0.17, 0.09])
        >>> def residuals(p):
        ...     return p["size"] * jnp.exp(-p["rate"] * t) - y
        >>> result = jm.least_squares(residuals, {"size": (0, 5), "rate": (0, 5)})
        >>> print(f"{result.x['rate']:.2f} +- {result.stderr['rate']:.2f}")
        0.81 +- 0.01

    References:
        Marquardt, An algorithm for least-squares estimation of nonlinear parameters, J. SIAM 11, 1963.
    """
    arguments = dict(locals())
    _warn_of_two_readings(bounds)
    return warn_of_doubts(optimize(arguments, fitting=FitOptions(as_loss(loss, f_scale), absolute_sigma)))


def _warn_of_two_readings(bounds: Any) -> None:
    """For two variables, SciPy's `(lowers, uppers)` has the shape of two pairs. A list of tuples is pairs."""
    if not isinstance(bounds, tuple | list | np.ndarray) or is_traced(bounds):
        return
    if isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds):
        return
    try:
        (a, b), (c, d) = np.asarray(bounds, float).tolist()
    except (TypeError, ValueError):
        return
    is_refused = isinstance(bounds, tuple) and all(hasattr(pair, "ndim") for pair in bounds)
    if np.ndim(a) == 0 and a <= b and c <= d and a < c and b < d and b != c and not is_refused:
        pairs, scipys = f"[({a:g}, {b:g}), ({c:g}, {d:g})]", f"[({a:g}, {c:g}), ({b:g}, {d:g})]"
        warnings.warn(
            f"bounds is read as a (low, high) pair for each variable, {pairs}. As SciPy's (lowers, uppers) "
            f"it would mean {scipys}. Give the one that you mean in that form, a list of tuples.",
            stacklevel=caller_level(),
        )
