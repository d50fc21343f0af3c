"""A finished cell, and its place in a study."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmonkey.run.result import Result

Place = tuple[str, str, int]  # method, problem, dimension


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """The finished runs of one method on one problem.

    Attributes:
        method, problem: The cell's labels.
        dim: The dimension.
        f_min: The problem's minimum, if it is known.
        result: NumPy arrays with an axis of runs; each `x` is a flat vector.
        settings: What the cell ran with.
        versions: Those of the packages that ran it.
        seconds: The time that it took.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> study["fast", "sphere"].dim
        3
    """

    method: str
    problem: str
    dim: int
    f_min: float | None
    result: Result = dataclasses.field(repr=False)
    settings: Mapping[str, Any] = dataclasses.field(repr=False)
    versions: Mapping[str, str] = dataclasses.field(repr=False)
    seconds: float = dataclasses.field(repr=False)  # for all its runs, while other cells compiled

    @property
    def _place(self) -> Place:
        return self.method, self.problem, self.dim

    @property
    def _evaluations(self) -> int:
        """Those of all runs together."""
        return round(np.asarray(self.result.nfev, float).sum())

    @property
    def target(self) -> float | None:
        return self.settings["target"]

    @property
    def values(self) -> np.ndarray:
        """Each run's best value; infinite where it found no feasible point."""
        return np.where(self.result.feasible, self.result.fun, np.inf).astype(float)

    @property
    def errors(self) -> np.ndarray:
        """`values` above `f_min`, or `values` as they are where that is unknown."""
        return self.values - (self.f_min or 0)


def describe(place: Place) -> str:
    return "{} on {}, n = {:,}".format(*place)
