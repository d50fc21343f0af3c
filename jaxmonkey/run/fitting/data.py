"""The data of `curve_fit`, read and checked: what is left out, and how the rest is weighed."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmonkey.objective.checks import caller_level, is_traced
from jaxmonkey.objective.variables import namespace

# Rounding to float32 may move a value by this share of the mean distance between values.
TOLERATED_ROUNDING = 0.01


class Column(NamedTuple):
    values: Any
    is_gap: Any


class Data(NamedTuple):
    """Each array has a leading axis of data sets, or one of length 1 if they share it."""

    y: Any  # 1 at a gap
    is_kept: Any
    sigma: Any  # None if it is not given; 1 at a gap
    whitening: Any  # for a covariance matrix, the inverse of its Cholesky factor


def read_column(name: str, given: Any, omits_nan: bool) -> Column:
    """An array of floats, from an array, a masked array, a list or a column of pandas."""
    is_gap: Any = np.False_
    if isinstance(given, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in given):
        given = np.ma.array(given)
    if isinstance(given, np.ma.MaskedArray):
        given, is_gap = given.data, np.ma.getmaskarray(given)
    values = as_floats(name, given)
    xp = namespace(values)
    is_gap = xp.broadcast_to(is_gap | (omits_nan & xp.isnan(values)), values.shape)
    return Column(values, is_gap)


def as_floats(name: str, given: Any) -> Any:
    values: Any
    if is_traced(given):
        values = jax.numpy.asarray(given)
        return values if values.dtype.kind in "fc" else values.astype(float)
    try:
        values = np.asarray(given)
        if values.dtype.kind in "mM":
            raise TypeError("it holds times, so subtract a first time, and divide by a unit")
        if values.dtype == object and hasattr(given, "to_numpy"):  # pandas has a missing value of its own
            values = given.to_numpy(dtype=float, na_value=np.nan)
        return values if values.dtype.kind in "fc" else values.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}.") from None


def refuse(name: str, values: Any, is_wrong: Any, remedy: str) -> None:
    """Raise an error that names the first wrong entry. Traced values pass unchecked."""
    if is_traced((values, is_wrong)) or not np.any(is_wrong):
        return
    values, is_wrong = np.broadcast_arrays(values, is_wrong)
    index = tuple(np.argwhere(is_wrong)[0].tolist()) if values.ndim else ()
    raise ValueError(f"{name}{list(index) if index else ''} is {values[index]}. {remedy}")


def refuse_non_finite(name: str, column: Column) -> None:
    xp, is_used = namespace(column), ~column.is_gap
    nan_remedy = "To leave such points out, pass nan_policy='omit'."
    refuse(name, column.values, xp.isnan(column.values) & is_used, nan_remedy)
    refuse(name, column.values, xp.isinf(column.values) & is_used, "Correct it, or mask it.")


def warn_of_rounding(name: str, column: Column) -> None:
    """Timestamps and the like have more digits than float32, to which JAX rounds them without a word."""
    if is_traced(column) or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    values = column.values[~column.is_gap].real
    with np.errstate(over="ignore"):
        rounding = abs(values.astype(np.float32) - values).max(initial=0)
    # Beyond a thousand points, those that crowd together tell a model nothing more.
    if values.size and rounding > TOLERATED_ROUNDING * np.ptp(values) / min(values.size, 1000) > 0:
        warnings.warn(
            f"{name} spans {np.ptp(values):.3g}, and float32 moves its values by up to {rounding:.3g}. "
            "Subtract an offset from it, or call jax.config.update('jax_enable_x64', True) first.",
            RuntimeWarning,
            stacklevel=caller_level(),
        )


def without_gaps(x: Column, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """`xdata` with a neighbour's value in each gap, and a mask of the points of a data set that lack an x.

    The model still runs at those points, and a repeated value keeps a sorted `xdata` sorted.
    """
    xp = namespace(x)
    if xp is np and not x.is_gap.any():
        return x.values, np.False_
    extra = x.values.ndim - len(shape)
    if x.values.shape == shape[-x.values.ndim :]:
        lacks_x = x.is_gap
    elif extra > 0 and x.values.shape[extra:] == shape:  # a row for each predictor
        lacks_x = x.is_gap.any(axis=tuple(range(extra)))
    elif extra > 0 and x.values.shape[:-extra] == shape:  # a column for each
        lacks_x = x.is_gap.any(axis=tuple(range(-extra, 0)))
    elif xp is np:
        raise ValueError(
            f"xdata has gaps, but its shape {x.values.shape} does not say which of the {shape} points of "
            "ydata they belong to: remove them, or put the gaps in ydata."
        )
    else:
        return x.values, np.False_
    # The points are along the last axis, unless each predictor has a column.
    axis = 0 if x.values.shape[-1:] != shape[-1:] else x.values.ndim - 1
    places = xp.where(x.is_gap, -1, xp.indices(x.values.shape)[axis])
    previous = np.maximum.accumulate(places, axis) if xp is np else jax.lax.cummax(places, axis)
    nearest = xp.where(previous < 0, xp.argmin(x.is_gap, axis=axis, keepdims=True), previous)
    return xp.take_along_axis(x.values, nearest, axis), lacks_x


def weighed(y: Column, sigma: Any, shape: tuple[int, ...], omits_nan: bool) -> Data:
    """The data sets in `y`, each of this `shape`."""
    whitening = None
    if sigma is not None:
        given, is_masked = read_column("sigma", sigma, omits_nan)
        if _is_covariance(given, y.values.shape, shape):
            whitening = _whitening(given, y.is_gap)
            sigma = abs(namespace(given).diagonal(given, axis1=-2, axis2=-1)) ** 0.5
        else:
            y, sigma = y._replace(is_gap=y.is_gap | is_masked), given
            is_usable = namespace(sigma).isfinite(sigma) & (sigma > 0)
            remedy = "A standard deviation must be positive and finite. nan_policy='omit' leaves out a NaN."
            refuse("sigma", sigma, ~is_usable & ~y.is_gap, remedy)
        xp = namespace((y, sigma))
        sigma = xp.where(y.is_gap, 1, sigma).reshape(-1, *shape)
    values = namespace(y).where(y.is_gap, 1, y.values)
    return Data(values.reshape(-1, *shape), ~y.is_gap.reshape(-1, *shape), sigma, whitening)


def _is_covariance(sigma: Any, whole: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """`whole` is the shape of `ydata`, and `shape` that of one data set."""
    sets, count = whole[: len(whole) - len(shape)], shape[-1]
    matrices = [(*lead, count, count) for lead in ((), (1,), sets)] if len(shape) == 1 else []
    is_square = sigma.shape in matrices and count > 1
    if sigma.shape == whole:
        if is_square and not is_traced(sigma) and _is_symmetric(sigma) and np.ptp(sigma) > 0:
            raise ValueError(
                f"sigma has shape {whole}, as ydata has, and is symmetric, so it may be a covariance matrix "
                "or a deviation for each point. For a covariance matrix, pass sigma[None]."
            )
        return False
    pairs = zip(sigma.shape[::-1], whole[::-1], strict=False)
    if not is_square and (sigma.ndim > len(whole) or any(own not in (1, size) for own, size in pairs)):
        raise ValueError(
            f"sigma has shape {sigma.shape}, but ydata has shape {whole}: give a standard deviation for "
            "each point, or the covariance matrix of a data set."
        )
    return is_square


def _is_symmetric(matrix: np.ndarray) -> bool:
    sizes = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    asymmetry = abs(matrix - np.swapaxes(matrix, -1, -2))
    return bool((asymmetry <= 1e-5 * sizes[..., None] * sizes[..., None, :]).all())


def _whitening(covariance: Any, is_gap: Any) -> Any:
    """A gap is made independent of the other points, which leaves them their own covariance."""
    xp, count = namespace((covariance, is_gap)), covariance.shape[-1]
    covariance, is_gap = covariance.reshape(-1, count, count), is_gap.reshape(-1, count)
    if is_traced(is_gap) or is_gap.any():
        covariance = xp.where(is_gap[:, None] | is_gap[..., None], xp.eye(count), covariance)
    if is_traced(covariance):
        return xp.linalg.inv(xp.linalg.cholesky(covariance))
    try:
        if _is_symmetric(covariance):
            return np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        "sigma is a matrix, so it must be a covariance: finite, symmetric and positive definite. For "
        "independent errors, give a vector of standard deviations."
    )
