"""Moving a problem's optimum, and rotating the problem about it. The box and `f_min` stay as they are."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.checks import whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import marked
from jaxmonkey.problems import draws
from jaxmonkey.problems.benchmark import Benchmark, composed
from jaxmonkey.problems.kernels import constant
from jaxmonkey.problems.rotation import rotation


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
    try:
        point = np.full(problem.dim, x_min, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"x_min must be a number, or {problem.dim} of them, got {x_min!r:.80}.") from None
    lower, upper = problem.box.lower, problem.box.upper
    outside = ~((lower <= point) & (point <= upper))
    if outside.any():
        i = outside.argmax()
        raise ValueError(f"x_min[{i}] is {point[i]}: choose a value in the box, [{lower[i]}, {upper[i]}].")
    place = f"{point[0]:.15g}" if (point == point[0]).all() else "a given point"
    return _placed(problem, point, shift=f"to {place}")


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
    return _placed(problem, np.array(problem.x_min, dtype=float), rotation(problem.dim, seed), rotate=seeds)


def _placed(
    problem: Problem, x_min: np.ndarray, turn: Callable[[Array], Array] = lambda x: x, **moves: Any
) -> Problem:
    origin = np.asarray(problem.x_min, dtype=float)
    safe_outside = isinstance(problem, Benchmark) and problem.least_everywhere

    def original_point(x: Array) -> Array:
        z = turn(x - _compact(x_min, x)) + _compact(origin, x)
        return z if safe_outside else _wrapped(z, problem.box.lower, problem.box.upper)

    return Benchmark(
        fun=composed(problem.fun, problem.dim, original_point),
        box=problem.box,
        name=problem.name,
        f_min=problem.f_min,
        x_min=x_min,
        constraints=tuple(composed(g, problem.dim, original_point) for g in problem.constraints),
        least_everywhere=True,
        **{name: getattr(problem, name, None) for name in ("shift", "rotate")} | moves,
    )


def _wrapped(z: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """Bring `z` into the box as on a torus: the landscape keeps all its values, and gains no lower one."""
    width = np.where(upper > lower, upper - lower, 1)
    # The slack keeps an optimum on the edge from being rounded over to the opposite one.
    laps = jnp.round((z - _compact((lower + upper) / 2, z)) / _compact(1.0001 * width, z))
    return jnp.clip(z - laps * _compact(width, z), _compact(lower, z), _compact(upper, z))


def _compact(values: np.ndarray, x: Array) -> np.ndarray:
    """One number where all are equal, which spares loading a vector."""
    return constant(values[0] if (values == values[0]).all() else values, x)


def _check_movable(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as problems.get('sphere'), got {problem!r:.80}.")
    functions = (problem.fun, *problem.constraints)
    obstacles = {
        "it has no x_min": problem.x_min is None,
        "it has integer variables": problem.integrality is not None and np.any(problem.integrality),
        "its points are not vectors": getattr(problem.box.lower, "ndim", None) != 1,
        "not all its functions are JAX functions": any(
            not callable(f) or marked(f).on_host for f in functions
        ),
    }
    for reason, found in obstacles.items():
        if found:
            raise ValueError(f"{problem.name} cannot be shifted or rotated: {reason}. Use it as it is.")
