"""Fuzzy expected-value models: section 5 of the MA paper, after Liu and Liu (2002)."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.checks import real_number, whole_number
from jaxmonkey.problems import draws


@dataclasses.dataclass(frozen=True)
class FuzzyVariable:
    """Membership rises from 0 at `a` to 1 at `b`, stays there until `c`, and falls to 0 at `d`.

    Args:
        a, b, c, d: The corners of the trapezium, in rising order.

    Example:
        >>> FuzzyVariable(0, 1, 2, 4).d == 4
        True
    """

    a: float
    b: float
    c: float
    d: float

    def __post_init__(self) -> None:
        corners = [real_number("A fuzzy variable's corner", corner) for corner in dataclasses.astuple(self)]
        if corners != sorted(corners):
            raise ValueError(f"A fuzzy variable's corners must be in rising order, got {corners}.")

    def cut(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the interval where membership is at least `level`."""
        return self.a + level * (self.b - self.a), self.d - level * (self.d - self.c)


def triangular(a: float, b: float, c: float) -> FuzzyVariable:
    """A fuzzy variable between `a` and `c`, most possible at `b`.

    Args:
        a, c: The least and the greatest possible value.
        b: The value whose membership is 1.

    Returns:
        The `FuzzyVariable`.

    Example:
        >>> triangular(0, 1, 2) == trapezoidal(0, 1, 1, 2)
        True
    """
    return FuzzyVariable(a, b, b, c)


def trapezoidal(a: float, b: float, c: float, d: float) -> FuzzyVariable:
    """A fuzzy variable between `a` and `d`, fully possible from `b` to `c`.

    Args:
        a, d: The least and the greatest possible value.
        b, c: The ends of the range whose membership is 1.

    Returns:
        The `FuzzyVariable`.

    Example:
        >>> trapezoidal(0, 1, 2, 4).c == 2
        True
    """
    return FuzzyVariable(a, b, c, d)


def expected_value(
    fun: Callable[..., Any], variables: FuzzyVariable | Sequence[FuzzyVariable], samples: int = 2048
) -> Callable[..., Array]:
    """Turn `fun(x, xi, *args)` into `(x, *args) -> E[fun]`, for use as an objective or a constraint.

    Args:
        fun: The function. If it returns a vector, each entry gets its own expectation.
        variables: One fuzzy variable, for which `xi` is a number, or a sequence, for which it is a vector.
        samples: The number of sample points. The same ones serve every call, so the result is deterministic.

    Returns:
        The function of `x` and `args`.

    Example:
        >>> square = expected_value(lambda x, xi: (xi - x) ** 2, triangular(0, 1, 2))
        >>> round(float(square(1.0)), 2)
        0.17
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of (x, xi), got {fun!r:.80}.")
    group = list(variables) if isinstance(variables, Sequence) else [variables]
    if not group or not all(isinstance(variable, FuzzyVariable) for variable in group):
        raise TypeError(
            f"variables must be one or more of triangular(...) and trapezoidal(...), got {variables!r:.80}."
        )
    levels, points = _sample(group, whole_number("samples", samples, 16))
    points = points if isinstance(variables, Sequence) else points[:, 0]

    def expectation(x: Any, *args: Any) -> Array:
        dtype = jnp.result_type(float, *jax.tree.leaves(x))
        values = jax.vmap(lambda xi: fun(x, xi, *args))(jnp.asarray(points, dtype))
        values = values.astype(jnp.result_type(values, dtype)).reshape(levels, -1, *values.shape[1:])
        # The mean, over the levels, of the midpoint of the values that are at least that possible. This is
        # Liu and Liu's weighted sum with its terms regrouped, and needs no sorting.
        lowest, highest = jax.lax.cummin(values.min(axis=1)), jax.lax.cummax(values.max(axis=1))
        return jnp.mean(lowest + highest, axis=0) / 2

    return expectation


def _sample(variables: list[FuzzyVariable], samples: int) -> tuple[int, np.ndarray]:
    """The number of membership levels, and equally many points from the cut at each, highest level first.

    A function that is monotone in each variable has its extremes at a cut's corners, so up to half of the
    points are corners. The rest lie inside, for extremes there.
    """
    size = len(variables)
    levels = min(samples // 4, 32)
    each = samples // levels
    shares = draws.uniform("fuzzy", 0, levels, each, size)
    if 2**size <= each // 2:
        shares[:, : 2**size] = list(itertools.product((0, 1), repeat=size))
    else:
        shares[:, : each // 2] = shares[:, : each // 2].round()
        shares[:, 0], shares[:, 1] = 0, 1
    heights = 1 - (np.arange(levels)[:, None] + 0.5) / levels
    low, high = np.stack([variable.cut(heights) for variable in variables], axis=-1)
    points = low + shares * (high - low)
    points[0, -1] = [(variable.b + variable.c) / 2 for variable in variables]
    return levels, points.reshape(-1, size)
