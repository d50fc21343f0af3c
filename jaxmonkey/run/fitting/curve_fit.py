"""SciPy's call for fitting a model to data, as a thin layer over `least_squares`."""

import dataclasses
import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmonkey.core.least_squares.covariance import Doubt
from jaxmonkey.core.method import Method
from jaxmonkey.objective.aliases import ArrayLike, Bounds, Constraints, Devices, PyTree, Seed
from jaxmonkey.objective.auxiliary import row_of
from jaxmonkey.objective.box import Box, first_point
from jaxmonkey.objective.checks import is_traced, known_name, suggests_keywords
from jaxmonkey.objective.constraints import as_constraints
from jaxmonkey.objective.curve import Curve, Model, Residuals, predicted_at_one
from jaxmonkey.objective.losses import Poisson, as_loss
from jaxmonkey.objective.variables import namespace
from jaxmonkey.objective.wrappers import Marked, marked
from jaxmonkey.run.fit import FitOptions, warn_of_doubts
from jaxmonkey.run.fitting import data, parameters, predictors
from jaxmonkey.run.fitting.least_squares import least_squares
from jaxmonkey.run.optimize import optimize
from jaxmonkey.run.result import Result

_DEFAULTS = {name: each.default for name, each in inspect.signature(least_squares).parameters.items()}


@suggests_keywords
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    bounds: Box | Bounds | None = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    p0: PyTree | None = None,
    method: str | Method = "auto",
    x0: PyTree | None = None,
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
    implicit_diff: bool = False,
    tol: ArrayLike | None = 1e-8,
    patience: ArrayLike | None = None,
    minima: int | None = None,
) -> Result:
    """Fit a model to one data set or to many, without a starting guess, and estimate the errors.

    Args:
        model: `model(xdata, **named)` for bounds by name, and otherwise `model(xdata, *values)`. One that
            JAX cannot trace runs as a `host` function.
        xdata: What the model is given. Lists and columns become arrays of floats. From a dict or a data
            frame, a JAX model gets the columns that it reads, as arrays.
        ydata: The data. Axes before those of the model's output are separate data sets. Masked entries are
            left out.
        bounds: A mapping of (low, high) pairs, SciPy's tuple `(lowers, uppers)`, a list of pairs, or a `Box`.
        sigma: The standard deviation of each point, or the covariance matrix of a data set.
        absolute_sigma: Whether `sigma` is the true one. Otherwise it gives only the points' relative weights.
        nan_policy: "omit" leaves out the points that are NaN in `xdata`, `ydata` or `sigma`. By default,
            and with "raise", they are an error.
        loss: As in `least_squares`, or "poisson" for counts.
        f_scale: For a robust loss, the size of a residual, after division by `sigma`, at which it sets in.
        p0: SciPy's name for `x0`.
        method: A key of `METHODS`, or a method such as `MAGA(lattice_size=7)`.
        x0: A point to start from. With it, the bounds may be infinite, or left out.
        scale: The spread of the first points about `x0`. With infinite bounds, by default its own size.
        max_evals: The most evaluations for each data set. By default 10,000 plus 1,000 per parameter.
        max_iters: The most iterations for each data set.
        target: A loss that is good enough.
        max_time: The most seconds for the whole call, compilation apart.
        runs: A number of independent runs on one data set. Adds an axis to the result.
        seed: An int or a JAX key.
        constraints: Functions `g(x)` of all parameters that are <= 0 where feasible, or SciPy's constraints.
        integrality: A mask of the integer parameters.
        progress: Whether to show a bar. By default, on a terminal when the work is long.
        callback: Gets the `Result` so far every `callback_every` iterations; returning True stops the work.
        callback_every: The iterations between two calls of `callback`.
        checkpoint: A file that is saved as the work goes, and resumed from if it exists.
        devices: JAX devices to spread the data sets over. By default all local ones, and all cores of a CPU.
        execution: "compact" never evaluates a point that does not count; "wide" suits accelerators.
        implicit_diff: Whether the result's `x`, `fun` and `residuals` have derivatives in the data.
        tol: As in `least_squares`. With None, a fit spends its whole budget.
        patience: In evaluations without a gain. Raise it for a model with many local minima.
        minima: How many of the best distinct local minima to keep, as the result's `minima`.

    Returns:
        A `Result` with `stderr`, `covariance`, `residuals` and `dof`, whose `plot` draws the fit. Its fields
        have the axes of the data sets. `success` is false for one with fewer points than parameters.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxmonkey as jm
        >>> def decay(t, size, rate):
        ...     return size * jnp.exp(-rate * t)
        >>> bounds = {"size": (0, 5), "rate": (0, 5)}
        >>> result = jm.curve_fit(decay, [0, 1, 2, 3, 4], [2.02, 0.88, 0.42, 0.17, 0.09], bounds)
        >>> print(f"{result.x['rate']:.2f} +- {result.stderr['rate']:.2f}")
        0.81 +- 0.01

    References:
        Baker and Cousins, Clarification of the use of chi-square and likelihood functions in fits to
        histograms, Nuclear Instruments and Methods 221, 1984.
    """
    arguments = _DEFAULTS | locals()
    function, chosen_loss = marked(model, "model"), as_loss(loss, f_scale, counts=True)
    names = parameters.names_of(function.fn)
    start = parameters.start_of(p0, x0, bounds, names)
    box = parameters.box_of(bounds, start, names)
    omits_nan = nan_policy is not None and known_name("nan_policy", nan_policy, ["raise", "omit"]) == "omit"
    x, y = _read(xdata, ydata, omits_nan)
    labels = _column_name(xdata, "x"), _column_name(ydata, "y")
    point = row_of(first_point(box, start, integrality), 0)
    parameters.check_call(function.fn, point)

    if predictors.are_named(xdata) and not function.on_host:
        xdata = predictors.read_by(lambda given: _traced_shape(function, given, point), xdata)
    is_staged = is_traced((x, y, sigma, point))
    function, shape = _tried(function, xdata if x is None else x.values, point, is_staged)
    shape = _shape_of_a_set(shape, y.values.shape)
    sets = y.values.shape[: y.values.ndim - len(shape)]
    if sets and runs is not None:
        raise ValueError(f"runs is {runs!r}, but ydata has {math.prod(sets)} data sets: leave runs out.")
    if x is not None:
        xdata, lacks_x = data.without_gaps(x, shape)
        y = y._replace(is_gap=y.is_gap | lacks_x)
    elif isinstance(xdata, predictors.Predictors):
        xdata, lacks_x = predictors.without_gaps(xdata, shape, omits_nan)
        y = y._replace(is_gap=y.is_gap | lacks_x)
    counts = isinstance(chosen_loss, Poisson)
    _check_values(x, y, sigma, counts, function.on_host)
    weighed = data.weighed(y, sigma, shape, omits_nan)

    has_rows = [bool(sets) and field is not None and len(field) == len(weighed.y) for field in weighed]
    fields = [each if rows or each is None else each[0] for each, rows in zip(weighed, has_rows, strict=True)]
    arguments |= {
        "fun": dataclasses.replace(function, fn=Residuals(dataclasses.replace(function, workers=1), counts)),
        "bounds": box,
        "args": (xdata, *fields),
        "args_axes": (None, *(0 if rows else None for rows in has_rows)) if sets else None,
        "x0": start,
        "scale": parameters.scale_of(box, start) if scale is None else scale,
        "constraints": [dataclasses.replace(c, args=c.args or ()) for c in as_constraints(constraints)],
    }
    numbers_per_point = 2 if weighed.y.dtype.kind == "c" else 1
    points = numbers_per_point * weighed.is_kept.reshape(len(weighed.y), -1).sum(axis=1)
    missing = numbers_per_point * math.prod(shape) - points
    options = FitOptions(chosen_loss, absolute_sigma, missing if sets else missing[0], int(function.on_host))
    result = optimize(arguments, fitting=options)

    by_position = not isinstance(point, dict) and names is not None and box.size <= len(names)
    names = names if by_position else None
    curve = _curve(xdata, weighed, np.shape(result.fun), function, names, labels, counts)
    result = _without_short_sets(result, points if sets else points[0], box)
    result = dataclasses.replace(result, _curve=dataclasses.replace(curve, has_sets=bool(sets)))
    if len(sets) > 1:
        result = jax.tree.map(lambda leaf: leaf.reshape(sets + leaf.shape[1:]), result)
    return warn_of_doubts(result)


def _read(xdata: Any, ydata: Any, omits_nan: bool) -> tuple[data.Column | None, data.Column]:
    """As in SciPy, an `xdata` that is no array is left to the model."""
    y = data.read_column("ydata", ydata, omits_nan)
    if y.values.size == 0 or y.values.ndim == 0:
        raise ValueError(f"ydata has shape {y.values.shape}: give an array with at least one point.")
    is_array = hasattr(xdata, "__array__") or (is_traced(xdata) and hasattr(xdata, "shape"))
    is_array = (is_array and not hasattr(xdata, "columns")) or isinstance(xdata, range)
    if isinstance(xdata, list | tuple):
        is_array = len({np.shape(item) for item in xdata}) == 1
    return data.read_column("xdata", xdata, omits_nan) if is_array else None, y


def _tried(model: Marked, xdata: Any, point: Any, is_staged: bool) -> tuple[Marked, tuple[int, ...]]:
    """The model, marked as a host function if JAX cannot trace it; and the shape of its output."""
    if model.noisy:
        raise ValueError("model is noisy, but a fit's errors need the same values at every call.")
    if not model.on_host:
        try:
            return model, _traced_shape(model, xdata, point)
        except Exception as error:  # if the model is simply broken, it fails again below
            if is_staged:
                error.add_note("Under jit or vmap, curve_fit needs a model that is written with jax.numpy.")
                raise
    if is_staged:
        raise ValueError("curve_fit with a jm.host model cannot be traced: give ydata an axis of data sets.")
    model = dataclasses.replace(model, on_host=True)
    with np.errstate(all="ignore"):
        predicted = np.asarray(predicted_at_one(model, xdata, point))
    if predictors.are_named(xdata):
        predictors.refuse_unseen_gaps(xdata, predicted)
    return model, predicted.shape


def _traced_shape(model: Marked, xdata: Any, point: Any) -> tuple[int, ...]:
    is_array = not predictors.are_named(xdata) and hasattr(xdata, "dtype")
    call = jax.jit(lambda x, point: predicted_at_one(model, x if is_array else xdata, point))
    return call.eval_shape(xdata if is_array else None, point).shape


def _shape_of_a_set(output: tuple[int, ...], whole: tuple[int, ...]) -> tuple[int, ...]:
    if output in ((), (1,)):  # a constant
        return whole[-1:]
    if whole[-len(output) :] != output:
        raise ValueError(
            f"ydata has shape {whole}, but model returns shape {output} for this xdata. Give xdata and ydata "
            "the same length, with the points along the last axis of ydata."
        )
    return output


def _check_values(x: data.Column | None, y: data.Column, sigma: Any, counts: bool, on_host: bool) -> None:
    data.refuse_non_finite("ydata", y)
    if x is not None:
        data.refuse_non_finite("xdata", x)
    if x is not None and not on_host:
        data.warn_of_rounding("xdata", x)
        data.warn_of_rounding("ydata", y)
    if counts and sigma is not None:
        raise ValueError("sigma is given, but with loss='poisson' the model sets the variance: leave it out.")
    if counts:
        is_count = (y.values.real >= 0) & (y.values.imag == 0)
        data.refuse("ydata", y.values, ~is_count & ~y.is_gap, "With loss='poisson', no count is negative.")


def _column_name(column: Any, default: str) -> str:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) else default


def _curve(
    xdata: Any,
    weighed: data.Data,
    runs: tuple[int, ...],
    model: Marked,
    names: Any,
    labels: tuple[str, str],
    counts: bool,
) -> Curve:
    shape, xp = weighed.y.shape[1:], namespace((xdata, weighed))

    def for_each_run(array: Any) -> Any:
        return None if array is None else xp.broadcast_to(array if runs else array[0], runs + array.shape[1:])

    is_axis = hasattr(xdata, "dtype") and xdata.shape == shape[-1:] and xdata.dtype.kind == "f"
    return Curve(
        x=for_each_run(xdata[None] if is_axis else None),
        y=for_each_run(xp.where(weighed.is_kept, weighed.y, xp.nan)),
        sigma=for_each_run(weighed.sigma),
        model=Model(model),
        names=names,
        labels=labels,
        counts=counts,
        has_sets=False,
    )


def _without_short_sets(result: Result, points: Any, box: Box) -> Result:
    """A data set with fewer points than free parameters has no fit."""
    xp = namespace(box)
    is_short = points < xp.maximum(xp.broadcast_to(box._lower < box._upper, (box.size,)).sum(), 1)
    doubt = jax.numpy.zeros(np.shape(result.fun), np.int32) if result._doubt is None else result._doubt
    doubt = jax.numpy.where(is_short, Doubt.TOO_FEW_POINTS.value, doubt)
    return dataclasses.replace(result, success=result.success & ~is_short, _doubt=doubt)
