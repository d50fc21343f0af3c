"""A model with its data: the residuals that `curve_fit` searches, and what its result keeps for a plot."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.variables import namespace
from jaxmonkey.objective.wrappers import Marked

CURVE_POINTS = 400
BAND_STEP = 0.2  # of the differences for the band, in standard errors


def predicted(model: Marked, xdata: Any, point: Any) -> Any:
    """The model's values at one point, or if it is vectorized, at a batch of them."""
    if isinstance(point, Mapping):
        output = model.fn(xdata, **point)
    else:
        is_batch = model.vectorized and hasattr(point, "shape")
        output = model.fn(xdata, *(point.swapaxes(0, 1) if is_batch else point))
    output = plain(output)
    values = output if type(output) is np.ndarray else namespace(output).asarray(output)
    if values.dtype.kind not in "biufcV":
        raise TypeError(f"model must return an array of numbers, but returned {output!r:.80}.")
    return values


def predicted_at_one(model: Marked, xdata: Any, point: Any) -> Any:
    if not model.vectorized:
        return predicted(model, xdata, point)
    return predicted(model, xdata, jax.tree.map(lambda leaf: leaf[None], point))[0]


@dataclasses.dataclass(frozen=True)
class Residuals:
    """A function for `least_squares`, which a process pool can pickle. The residual of a gap is 0."""

    model: Marked
    counts: bool  # whether to return the expected and the observed counts, for the Poisson loss

    def __call__(self, point: Any, xdata: Any, y: Any, is_kept: Any, sigma: Any, whitening: Any) -> Any:
        values = predicted(self.model, xdata, point)
        xp, batch = np if self.model.on_host else jnp, values.shape[: self.model.vectorized]
        if values.shape[len(batch) :] not in (y.shape, (), (1,)):
            raise ValueError(f"model returned shape {values.shape}, for a data set of shape {y.shape}.")
        values = xp.where(is_kept, values.reshape(*batch, *(y.shape if values.size > 1 else ())), y)
        if self.counts:
            return values, xp.broadcast_to(y, values.shape)
        if whitening is not None:
            return (whitening * (values - y)[..., None, :]).sum(axis=-1)
        return values - y if sigma is None else (values - y) / sigma


@dataclasses.dataclass(frozen=True)
class Model:
    """It is left out of a pickled result, which must open where the function does not exist."""

    function: Marked | None

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (None,)

    def __deepcopy__(self, memo: Any) -> "Model":
        return self


@record
class Curve:
    """Its arrays have the result's leading axes."""

    x: Any  # None unless it is one real number for each point
    y: Any  # NaN at a gap
    sigma: Any  # None if it was not given
    model: Model = static()
    names: tuple[str, ...] | None = static()  # of parameters that are passed by position
    labels: tuple[str, str] = static()  # of the plot's x and y axes
    counts: bool = static()
    has_sets: bool = static()  # whether the leading axes are of data sets, and not of runs

    def at(self, x: np.ndarray, point: Any) -> np.ndarray:
        """The model's values, with a row for each of its outputs."""
        function: Any = self.model.function
        xp = np if function.on_host else jnp
        values = predicted_at_one(function, xp.asarray(x), jax.tree.map(xp.asarray, point))
        return np.broadcast_to(values, (*self.y.shape[:-1], len(x))).reshape(-1, len(x))

    def grid(self, point: Any) -> np.ndarray:
        """Where to draw it: between the data too, unless its values depend on the whole of `xdata`."""
        x = np.asarray(self.x)
        fine, at_data = np.union1d(x, np.linspace(x.min(), x.max(), CURVE_POINTS)), self.at(x, point)
        try:
            again = self.at(fine, point)[:, np.searchsorted(fine, x)]
        except Exception:  # it may hold arrays of the data's own length
            return x
        is_same = np.allclose(again, at_data, rtol=0, atol=1e-3 * np.nanmax(abs(at_data)), equal_nan=True)
        return fine if is_same else x

    def deviations(self, x: np.ndarray, point: Any, covariance: Any) -> list[np.ndarray]:
        """The change of the model along each principal axis of the errors. Their squares add to its variance.

        There are none if some variable is not determined.
        """
        flat, unravel = ravel_pytree(point)
        if covariance is None or len(covariance) != len(flat) or np.isinf(covariance).any():
            return []
        matrix = np.nan_to_num(np.asarray(covariance, float))
        sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
        variances, axes = np.linalg.eigh(matrix / sizes / sizes[:, None])
        centre, found = self.at(x, point), []
        for step in BAND_STEP * (sizes[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T:
            ahead, behind = (self.at(x, unravel((flat + s).astype(flat.dtype))) for s in (step, -step))
            slopes = np.ma.masked_invalid([ahead - centre, centre - behind]) / BAND_STEP
            found.append(slopes.mean(axis=0).filled(np.nan))
        return found
