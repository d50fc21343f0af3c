"""NIST's Statistical Reference Datasets for nonlinear regression, read from a folder of their .dat files.

Each becomes a global problem: a parameter's range runs from 0 to ten times the largest of its two starting
values and its certified one.
"""

import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.scorecard.line import Line

FIRST_DATA_LINE = 60
RUNS = 8
TITLE, PEER = "NIST's certified fits with no start, share right", "best of ten SciPy fits"


class Dataset(NamedTuple):
    name: str
    formula: str  # as the file states it
    predictors: dict
    response: np.ndarray
    bounds: list
    deviations: np.ndarray  # the certified standard errors
    least: float  # the certified sum of squares

    def residuals(self, xp):
        """A function of the parameters, written with `xp`: NumPy or `jax.numpy`."""
        code = compile(self.formula, self.name, "eval")
        known = {name: getattr(xp, name) for name in ("exp", "sin", "cos", "arctan", "pi")} | self.predictors

        def function(parameters):
            named = {f"b{k + 1}": parameters[k] for k in range(len(self.bounds))}
            return eval(code, known | named) - self.response

        return function

    def is_right(self, value):
        # Lanczos1's certified sum is at the level of rounding, so the test has an absolute part.
        return np.asarray(value) <= self.least * (1 + 1e-6) + 1e-20


def read(path):
    lines = path.read_text().splitlines()
    header = "\n".join(lines[:FIRST_DATA_LINE])
    model = re.search(r"^ *(y|log\[y\]) *=(.*?)\+ *e *$", header, re.S | re.M)
    rows = np.array([row.split() for row in re.findall(r"^ *b\d+ *=(.*)$", header, re.M)], float)
    response, *columns = np.loadtxt(lines[FIRST_DATA_LINE:], unpack=True)
    names = ["x"] if len(columns) == 1 else [f"x{k + 1}" for k in range(len(columns))]
    ends = np.copysign(10 * abs(rows[:, :3]).max(axis=1), rows[:, 2])
    return Dataset(
        name=path.stem,
        formula=" ".join(model[2].split()).translate(str.maketrans("[]", "()")),
        predictors=dict(zip(names, columns, strict=True)),
        response=response if model[1] == "y" else np.log(response),
        bounds=[tuple(sorted((0.0, float(end)))) for end in ends],
        deviations=rows[:, 3],
        least=float(re.search(r"Residual Sum of Squares: *(\S+)", header)[1]),
    )


def scipy_fit(residuals, bounds, rng):
    lower, upper = np.transpose(bounds)
    try:
        fit = optimize.least_squares(
            residuals, rng.uniform(lower, upper), bounds=(lower, upper), x_scale="jac"
        )
    except ValueError:  # the residuals are not finite at the start
        return np.inf
    return 2 * fit.cost


def fitted(solver, setting, path):
    """The share of runs that are right, their median evaluations, and the worst error of a standard error."""
    data, seeds = read(path), setting.seeds(RUNS)
    if solver == PEER:
        rng, plain = np.random.default_rng(seeds[0]), data.residuals(np)
        values = [min(scipy_fit(plain, data.bounds, rng) for _ in range(10)) for _ in seeds]
        return [data.is_right(values).mean()]
    result = jm.least_squares(
        data.residuals(jnp), data.bounds, method=setting.method(), runs=seeds, progress=False
    )
    is_right = data.is_right(result.fun)
    # Terms of one form may be found in any order, so the errors are compared after sorting.
    errors = np.sort(np.asarray(result.stderr)[is_right], axis=1)
    worst = abs(errors / np.sort(data.deviations) - 1).max(initial=0)
    return [is_right.mean(), np.median(result.nfev), worst]


def lines(setting):
    if setting.nist is None:
        return
    cases = [(path,) for path in sorted(Path(setting.nist).glob("*.dat"))]
    if not cases:
        raise SystemExit(f"{setting.nist} has no .dat files.")
    yield Line(TITLE, fitted, cases, lambda fits: np.mean([fit[0] for fit in fits]), peers=(PEER,))
