"""The table of every point that a search has counted."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.aliases import PyTree
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.records import record, static


@record
class Evaluations:
    """Every counted point of a run, in order. With `runs`, every field has one more leading axis.

    Attributes:
        x: The points, shaped like the result's `x` with an axis of evaluations.
        fun: Their values, and NaN where one was not finite. Under noise, each is one draw.
        violation: The total by which each exceeds the constraints.
        count: How many there are. A run that is shorter than the others, or is traced, is padded with NaN
            in `fun` and `violation`.
    """

    x: PyTree
    fun: Any
    violation: Any
    count: Any
    _searched: tuple[bool, ...] = static()  # for each leaf of `x`

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each evaluation, for `pandas.DataFrame`.

        Its keys are `run` if there are several, each variable's name, `fun` and `violation`. An array has a
        column for each entry, such as `x[0]`.
        """
        if is_traced(self):
            raise TypeError("rows is a list of unknown length, which cannot be traced: return the Result.")
        is_used = np.arange(np.shape(self.fun)[-1]) < np.asarray(self.count)[..., None]
        values = {name: np.asarray(getattr(self, name))[is_used] for name in ("fun", "violation")}
        return as_rows(variable_columns(self.x, self._searched, is_used, values) | values)

    def _trimmed(self) -> "Evaluations":
        """Without the padding that no run needs."""
        if is_traced(self):
            return self
        used = (slice(None),) * np.ndim(self.count) + (slice(int(np.max(self.count))),)
        fields = {"x": self.x, "fun": self.fun, "violation": self.violation}
        return dataclasses.replace(
            self, **jax.tree.map(lambda leaf: leaf[used] if hasattr(leaf, "shape") else leaf, fields)
        )


def variable_columns(
    x: PyTree, searched: Sequence[bool], is_used: np.ndarray, taken: Collection[str]
) -> dict[str, np.ndarray]:
    """The run and the variables of the points in use. A name that is `taken` gets "x." in front."""
    columns = {"run": np.nonzero(is_used.reshape(-1, is_used.shape[-1]))[0]} if is_used.ndim > 1 else {}
    for (path, leaf), is_searched in zip(jax.tree.leaves_with_path(x), searched, strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        name = f"x.{name}" if name == "run" or name in taken else name
        if is_searched:
            values = np.asarray(leaf)[is_used]
            for index in np.ndindex(values.shape[1:]):
                columns[f"{name}{list(index) if index else ''}"] = values[:, *index]
    return columns


def as_rows(columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    table = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in table]
