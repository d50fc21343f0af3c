"""An `xdata` with named columns: a dict or a data frame. Only the columns that the model reads count."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.checks import is_traced
from jaxmonkey.run.fitting import data


@jax.tree_util.register_pytree_node_class
class Predictors(Mapping):
    """Gives a column as `xdata["t"]` or `xdata.t`, as a data frame does."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self._columns = columns

    def __getitem__(self, name: Any) -> Any:
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: list[Any]) -> "Predictors":
        return cls(dict(zip(names, values, strict=True)))


class _Watched(Predictors):
    """Notes each column that is asked for, and makes an array of one that is pandas'."""

    def __init__(self, columns: Any) -> None:
        super().__init__(columns)
        self._read: dict[Any, Any] = {}

    def __getitem__(self, name: Any) -> Any:
        column = self._columns[name]
        if hasattr(column, "to_numpy"):
            is_whole = np.asarray(column).dtype.kind in "biu"  # it may serve as an index
            column = np.asarray(column) if is_whole else data.as_floats(_label(name), column)
        self._read[name] = column
        return column


def are_named(xdata: Any) -> bool:
    return isinstance(xdata, Mapping) or hasattr(xdata, "columns")


def read_by(trace: Callable[[Any], Any], xdata: Any) -> Any:
    """The columns that `trace` reads. If it cannot work with arrays in place of them, `xdata` as it is."""
    watched = _Watched(xdata)
    try:
        trace(watched)
    except Exception:  # the model may need NumPy, or more of pandas; if it is broken, it fails again later
        return xdata
    return Predictors({name: watched._read[name] for name in xdata if name in watched._read})


def without_gaps(xdata: Predictors, shape: tuple[int, ...], omits_nan: bool) -> tuple[Predictors, Any]:
    """As `data.without_gaps`, for each column of floats that has a value for each point."""
    filled, lacks_x = dict(xdata), np.False_
    for name, given in xdata.items():
        is_floats = hasattr(given, "dtype") and given.dtype.kind in "fc"
        if is_floats and given.ndim and given.shape == shape[-given.ndim :]:
            column = data.read_column(_label(name), given, omits_nan)
            data.refuse_non_finite(_label(name), column)
            data.warn_of_rounding(_label(name), column)
            filled[name], lacks_own = data.without_gaps(column, shape)
            lacks_x = lacks_x | lacks_own
    return Predictors(filled), lacks_x


def refuse_unseen_gaps(xdata: Any, predicted: np.ndarray) -> None:
    """A host model gets `xdata` as it is, so only its output tells which columns' gaps matter."""
    for name in xdata:
        column = xdata[name]
        if not hasattr(column, "dtype") or is_traced(column) or np.shape(column) != predicted.shape[-1:]:
            continue
        is_gap = np.asarray(column.isna() if hasattr(column, "isna") else column != column)
        if is_gap.any() and np.isnan(predicted[..., is_gap]).all() and not np.isnan(predicted).all():
            raise ValueError(
                f"{_label(name)} has gaps, and the model gives NaN there. A model on the host gets a dict or "
                "a data frame as it is, whatever nan_policy says: drop those rows first, or write the model "
                "with jax.numpy."
            )


def _label(name: Any) -> str:
    return f"xdata[{name!r}]"
