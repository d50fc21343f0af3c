"""Moving a problem's optimum, and rotating the problem about it. The box and `f_min` stay as they are."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.checks import whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import marked
from jaxmonkey.problems import draws
from jaxmonkey.problems.benchmark import Benchmark, composed, composed_unchecked
from jaxmonkey.problems.kernels import constant
from jaxmonkey.problems.rotation import numpy_rotation, rotation


def moved(problem: Problem, x_min: Any) -> Problem:
    """`problem` with its optimum at `x_min`: a point of the box, or one number for every coordinate.

    Args:
        problem: A problem whose optimum is known.
        x_min: The new optimum.

    Returns:
        A new `Problem`, with the same minimum.

    Example:
        >>> from jaxmonkey import problems
        >>> problem = problems.moved(problems.get("sphere", 3), 1.0)
        >>> float(problem(problem.x_min))
        0.0
    """
    _check_movable(problem)
    point = point_in_box(problem, x_min)
    place = f"{point[0]:.15g}" if (point == point[0]).all() else "a given point"
    return _placed(problem, point, shift=f"to {place}")


def point_in_box(problem: Problem, x_min: Any) -> np.ndarray:
    """`x_min` as a vector, if it is a point of the problem's box."""
    try:
        point = np.full(problem.dim, x_min, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"x_min must be a number, or {problem.dim} of them, got {x_min!r:.80}.") from None
    lower, upper = problem.box.lower, problem.box.upper
    outside = ~((lower <= point) & (point <= upper))
    if outside.any():
        i = outside.argmax()
        raise ValueError(f"x_min[{i}] is {point[i]}: choose a value in the box, [{lower[i]}, {upper[i]}].")
    return point


def shifted(problem: Problem, seed: int) -> Problem:
    """`problem` with each coordinate of its optimum at a random place in the central 80% of the box.

    Args:
        problem: A problem whose optimum is known.
        seed: Fixes the place.

    Returns:
        A new `Problem`, with the same minimum.

    Example:
        >>> from jaxmonkey import problems
        >>> problem = problems.shifted(problems.get("sphere", 3), seed=0)
        >>> float(problem(problem.x_min))
        0.0
    """
    _check_movable(problem)
    seed, box = whole_number("seed", seed, 0), problem.box
    share = 0.1 + 0.8 * draws.uniform("shift", seed, problem.dim)
    return _placed(problem, box.lower + share * (box.upper - box.lower), shift=seed)


def rotated(problem: Problem, seed: int) -> Problem:
    """`problem` under a random orthogonal map about its optimum.

    Args:
        problem: A problem whose optimum is known.
        seed: Fixes the map.

    Returns:
        A new `Problem`, with the same minimum.

    Example:
        >>> from jaxmonkey import problems
        >>> problem = problems.rotated(problems.get("sphere", 3), seed=0)
        >>> float(problem(problem.x_min))
        0.0
    """
    _check_movable(problem)
    seed, before = whole_number("seed", seed, 0), getattr(problem, "rotate", None)
    seeds = seed if before is None else f"{before}, then {seed}"
    x_min = np.full(problem.dim, problem.x_min, dtype=float)
    return _placed(
        problem, x_min, rotation(problem.dim, seed), numpy_rotation(problem.dim, seed), rotate=seeds
    )


def _placed(
    problem: Problem,
    x_min: np.ndarray,
    turn: Callable[[Array], Array] = lambda x: x,
    numpy_turn: Callable[[np.ndarray], np.ndarray] | None = None,
    **moves: Any,
) -> Problem:
    # No copy is made of a vector: a second constant would change the program, by which a study knows a cell.
    origin = np.asarray(problem.x_min, dtype=float)
    origin = origin if origin.ndim else np.full(problem.dim, origin)
    safe_outside = isinstance(problem, Benchmark) and problem.least_everywhere

    def original_point(x: Array) -> Array:
        z = turn(x - _compact(x_min, x)) + _compact(origin, x)
        return z if safe_outside else _wrapped(z, problem.box.lower, problem.box.upper)

    bounds = None if safe_outside else (np.array(problem.box.lower), np.array(problem.box.upper))
    original_on_host = _OriginalOnHost(x_min, origin, numpy_turn, bounds)

    def in_new_variables(fun: Callable[..., Any]) -> Callable[..., Any]:
        function = marked(fun)
        if not (function.on_host or function.vectorized):
            return composed(fun, problem.dim, original_point)
        inner = original_on_host if function.on_host else jax.vmap(original_point)
        return dataclasses.replace(function, fn=composed_unchecked(function.fn, inner))

    return Benchmark(
        fun=in_new_variables(problem.fun),
        box=problem.box,
        name=problem.name,
        f_min=problem.f_min,
        x_min=x_min,
        constraints=tuple(map(in_new_variables, problem.constraints)),
        least_everywhere=True,
        **{name: getattr(problem, name, None) for name in ("shift", "rotate")} | moves,
    )


def _wrapped(z: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """Bring `z` into the box as on a torus: the landscape keeps all its values, and gains no lower one."""
    width = np.where(upper > lower, upper - lower, 1)
    # The slack keeps an optimum on the edge from being rounded over to the opposite one.
    laps = jnp.round((z - _compact((lower + upper) / 2, z)) / _compact(1.0001 * width, z))
    return jnp.clip(z - laps * _compact(width, z), _compact(lower, z), _compact(upper, z))


@dataclasses.dataclass(frozen=True, eq=False)
class _OriginalOnHost:
    """`original_point` in NumPy, of a point or of each row. A process pool can pickle it."""

    x_min: np.ndarray
    origin: np.ndarray  # the original problem's x_min
    turn: Callable[[np.ndarray], np.ndarray] | None
    bounds: tuple[np.ndarray, np.ndarray] | None  # of the box to wrap the point into

    def __call__(self, x: Any) -> np.ndarray:
        x = np.asarray(x)
        dtype = np.result_type(x, np.float32)
        offset = x - self.x_min.astype(dtype)
        z = (offset if self.turn is None else self.turn(offset)) + self.origin
        if self.bounds is not None:  # as in `_wrapped`
            lower, upper = self.bounds
            width = np.where(upper > lower, upper - lower, 1)
            laps = np.round((z - (lower + upper) / 2) / (1.0001 * width))
            z = np.clip(z - laps * width, lower, upper)
        return z.astype(dtype)


def _compact(values: np.ndarray, x: Array) -> np.ndarray:
    """One number where all are equal, which spares loading a vector."""
    return constant(values[0] if (values == values[0]).all() else values, x)


def _check_movable(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as problems.get('sphere'), got {problem!r:.80}.")
    obstacles = {
        "it has integer variables": problem.integrality is not None and np.any(problem.integrality),
        "its points are not vectors": getattr(problem.box.lower, "ndim", None) != 1,
        "not all its constraints are functions": not all(map(callable, problem.constraints)),
    }
    for reason, found in obstacles.items():
        if found:
            raise ValueError(f"{problem.name} cannot be shifted or rotated: {reason}. Use it as it is.")
    if problem.x_min is None:
        raise ValueError(
            f"{problem.name} cannot be shifted or rotated: it has no x_min. "
            "Give x_min, where it is least: one number for all coordinates, or a list."
        )
