"""Where a study puts a problem's optimum: the settings `x_min`, `shift` and `rotate`."""

import dataclasses
from typing import Any

import numpy as np

from jaxmonkey.objective.checks import real_number, true_or_false, whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems.benchmark import Benchmark
from jaxmonkey.problems.transforms import point_in_box, rotated, shifted


class Wrapped(Benchmark):
    """A moved problem whose points re-enter the box from the opposite side. Reports say so."""


def with_x_min(problem: Problem, x_min: Any) -> Problem:
    """The problem with the user's `x_min`: one number for every coordinate, or a list."""
    if getattr(problem.box.lower, "ndim", None) != 1:
        raise ValueError(f"x_min needs points that are vectors: give {problem.name} bounds = [low, high].")
    if not isinstance(x_min, list | tuple) and np.ndim(x_min) == 0:
        point = [real_number("x_min", x_min)] * problem.dim
    elif len(x_min) == problem.dim:
        coordinates = x_min if isinstance(x_min, list | tuple) else np.asarray(x_min)
        point = [real_number(f"x_min[{i}]", value) for i, value in enumerate(coordinates)]
    else:
        raise ValueError(
            f"x_min is a list of {len(x_min):,}, but {problem.name} is to run at n = {problem.dim:,}. "
            "Give one number for all coordinates, or an entry with its own x_min for each dimension."
        )
    return dataclasses.replace(problem, x_min=point_in_box(problem, point))


def placed(problem: Problem, shift: Any, rotate: Any, least_everywhere: Any) -> Problem:
    """The problem shifted and then rotated, by those of the two seeds that are given."""
    least_everywhere = true_or_false("least_everywhere", least_everywhere)
    if shift is None and rotate is None:
        return problem
    if least_everywhere and not isinstance(problem, Benchmark):  # a built-in problem knows for itself
        given = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
        problem = Benchmark(**given, least_everywhere=True)
    wraps = not getattr(problem, "least_everywhere", False)
    if shift is not None:
        problem = shifted(problem, whole_number("shift", shift, 0))
    if rotate is not None:
        problem = rotated(problem, whole_number("rotate", rotate, 0))
    return Wrapped(**vars(problem)) if wraps else problem
