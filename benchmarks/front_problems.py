"""Problems with several objectives, as NumPy functions of a batch of points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

DIM = 10
# Pairs of BBOB's functions, from those that COCO's bbob-biobj suite combines.
TUNING_PAIRS = (1, 2), (2, 8), (6, 13), (8, 15), (14, 21)
HELD_OUT_PAIRS = (1, 17), (2, 13), (6, 8), (8, 14), (10, 12), (13, 20), (15, 17), (20, 21)


class Several(NamedTuple):
    fun: Callable  # gives a row of objectives for each point
    lower: np.ndarray
    upper: np.ndarray
    ideal: np.ndarray  # these two scale the hypervolume
    nadir: np.ndarray
    constraints: Callable | None = None  # gives a row for each point, which is <= 0 where it is feasible


def classic(name, objectives=2):
    from pymoo.problems import get_problem

    sizes = {} if name.startswith("zdt") else {"n_obj": objectives}
    problem = get_problem(name, n_var=DIM, **sizes)
    ideal, nadir = np.zeros(objectives), np.full(objectives, 0.5 if name == "dtlz1" else 1.0)
    if name.startswith("zdt"):
        ideal, nadir = problem.pareto_front().min(axis=0), problem.pareto_front().max(axis=0)
    elif name.startswith("wfg"):
        nadir = 2.0 * np.arange(1, objectives + 1)
    elif name == "dtlz7":
        ideal, nadir = np.array([0, 0, 2.614]), np.array([0.8594, 0.8594, 6])
    return Several(lambda x: problem.evaluate(np.array(x)), problem.xl, problem.xu, ideal, nadir)


def bbob_pair(first, second):
    """As in COCO, the nadir has each function's value at the other's optimum."""
    import ioh

    pair = ioh.get_problem(first, 2, DIM), ioh.get_problem(second, 4, DIM)

    def fun(x):
        return np.column_stack([each(np.asarray(x, float).tolist()) for each in pair])

    ends = fun([each.optimum.x for each in pair])
    return Several(fun, np.full(DIM, -5.0), np.full(DIM, 5.0), ends.min(axis=0), ends.max(axis=0))


def design(name, ideal, nadir):
    from pymoo.problems import get_problem

    problem = get_problem(name)
    fun, rules = (functools.partial(problem.evaluate, return_values_of=[part]) for part in "FG")
    return Several(fun, problem.xl, problem.xu, np.array(ideal), np.array(nadir), rules)


def _named(classics, pairs):
    problems = {
        name.upper() + f", {count} objectives" * (count > 2): functools.partial(classic, name, count)
        for name, count in classics
    }
    return problems | {f"BBOB {a} and {b}": functools.partial(bbob_pair, a, b) for a, b in pairs}


TUNING = _named(
    [("zdt1", 2), ("zdt4", 2), ("dtlz1", 3), ("dtlz2", 3), ("wfg1", 2), ("wfg4", 2)], TUNING_PAIRS
)
HELD_OUT = _named(
    [
        *(("zdt2", 2), ("zdt3", 2), ("zdt6", 2), ("dtlz3", 3), ("dtlz4", 3), ("dtlz7", 3)),
        *(("wfg2", 2), ("wfg6", 2), ("wfg8", 3), ("wfg9", 2)),
    ],
    HELD_OUT_PAIRS,
)
# Deb's welded beam and two-bar truss, and Jain and Deb's car under a side impact.
DESIGNS = {
    "welded beam": functools.partial(design, "welded_beam", [2.38, 0.00044], [36.4, 0.0158]),
    "two-bar truss": functools.partial(design, "truss2d", [0.004, 8430], [0.0516, 1e5]),
    "car side impact": functools.partial(design, "carside", [23.5, 3.58, 10.6], [42.8, 4.0, 12.5]),
}
