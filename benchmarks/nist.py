"""Reads NIST's Statistical Reference Datasets for nonlinear regression from a folder of their .dat files.

Each becomes a global problem: a parameter's range runs from 0 to ten times the largest of its two starting
values and its certified one.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

FIRST_DATA_LINE = 60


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


def datasets(folder):
    paths = sorted(Path(folder).glob("*.dat"))
    if not paths:
        raise SystemExit(f"{folder} has no .dat files.")
    return [read(path) for path in paths]
