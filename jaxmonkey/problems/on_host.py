"""The change of variables of `transforms`, in NumPy, for functions that JAX cannot trace.

These are classes and not closures, so that a process pool can pickle them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmonkey.objective.wrappers import Half

# A lap is this many widths: the slack keeps an optimum on the edge from being rounded to the opposite one.
LAP = 1.0001


@dataclasses.dataclass(frozen=True, eq=False)
class OriginalPoint:
    """From a point of the moved problem, or rows of them, to that of the original one."""

    x_min: np.ndarray
    origin: np.ndarray  # the original problem's x_min
    turn: Callable[[np.ndarray], np.ndarray] | None
    bounds: tuple[np.ndarray, np.ndarray] | None  # of the box to wrap the point into

    def __call__(self, x: Any) -> np.ndarray:
        x = np.asarray(x)
        dtype = np.result_type(x, np.float32)
        offset = x - self.x_min.astype(dtype)
        z = (offset if self.turn is None else self.turn(offset)) + self.origin
        if self.bounds is not None:
            lower, upper = self.bounds
            width = np.where(upper > lower, upper - lower, 1)
            laps = np.round((z - (lower + upper) / 2) / (LAP * width))
            z = np.clip(z - laps * width, lower, upper)
        return z.astype(dtype)


@dataclasses.dataclass(frozen=True)
class Composed:
    """`x -> fun(inner(x))`, with any further arguments passed on."""

    fun: Callable[..., Any]
    inner: Callable[[Any], Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(self.inner(x), *args)


def composed(fun: Callable[..., Any], inner: Callable[[Any], Any]) -> Callable[..., Any]:
    """The halves of a `joint` function stay halves of one function, which then runs once for each point."""
    return Half(Composed(fun.whole, inner), fun.index) if isinstance(fun, Half) else Composed(fun, inner)
