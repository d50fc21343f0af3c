"""Rotated ellipsoids on hidden groups of 10,000 variables: the error against evaluations and time.

python -m benchmarks.grouped
"""

import contextlib
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.scorecard.line import Finished

DIM, SIZE, EDGE = 10_000, 25, 5.0
MARKS = 20, 60  # seconds


def diagonal_cma(fun, box, rng):
    import cma

    warnings.filterwarnings("ignore", "elements of z2")  # thousands of them, on Rosenbrock

    lower, upper = box.lb[0], box.ub[0]
    options = {
        "CMA_diagonal": True,
        "bounds": [lower, upper],
        "seed": int(rng.integers(1, 2**31)),
        "verbose": -9,
    }
    strategy = cma.CMAEvolutionStrategy(rng.uniform(box.lb, box.ub), (upper - lower) / 4, options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, fun(np.array(points)).tolist())


def problem(seed):
    """Each group has a condition number of 1e4, and a weight from 1 to 1e6."""
    rng = np.random.default_rng(seed)
    members, centres = rng.permutation(DIM).reshape(-1, SIZE), rng.uniform(-4, 4, (DIM // SIZE, SIZE))
    root = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] * np.geomspace(1, 100, SIZE)
    weights = 10 ** rng.uniform(0, 6, (DIM // SIZE, 1))
    return lambda x: jnp.sum(weights * ((x[members] - centres) @ root) ** 2)


class Trace:
    """The error and the evaluations at each of the `MARKS`. The clock starts at the first evaluation."""

    def __init__(self):
        self.began, self.rows, self.nfev, self.error = None, [], 0, np.inf
        self.problem = problem(seed=0)
        self.values = jax.jit(jax.vmap(self.problem))

    def note(self, nfev, error):
        """Whether the last mark has passed."""
        self.began = self.began or time.monotonic()
        passed = np.searchsorted(MARKS, time.monotonic() - self.began)
        self.rows += [[error, nfev]] * (passed - len(self.rows))
        return bool(passed == len(MARKS))

    def __call__(self, x):
        values = np.asarray(self.values(np.atleast_2d(x)))
        self.nfev, self.error = self.nfev + len(values), min(self.error, values.min())
        if self.note(self.nfev, self.error):
            raise Finished
        return values if np.ndim(x) == 2 else values[0]


def auto(trace):
    def note(result):
        return trace.note(int(result.nfev), float(result.fun))

    jm.minimize(trace.problem, jm.Box(-EDGE, EDGE, shape=DIM), max_evals=1e9, callback=note)


def pycma(trace):
    diagonal_cma(trace, optimize.Bounds(np.full(DIM, -EDGE), np.full(DIM, EDGE)), np.random.default_rng(0))


def pypop7(trace):
    from pypop7.optimizers.es.lmmaes import LMMAES

    edges = {"lower_boundary": np.full(DIM, -EDGE), "upper_boundary": np.full(DIM, EDGE)}
    options = {"sigma": 0.4 * EDGE, "seed_rng": 0, "verbose": False}
    LMMAES({"fitness_function": trace, "ndim_problem": DIM, **edges}, options).optimize()


SOLVERS = {"default": auto, "pycma, diagonal": pycma, "PyPop7's LM-MA-ES": pypop7}


def table(figures):
    rows = [[name, *(f"{error:.1e} ({nfev:,})" for error, nfev in marks)] for name, marks in figures.items()]
    return markdown.table(["error (evaluations)", *(f"after {mark} s" for mark in MARKS)], rows)


def main():
    jax.config.update("jax_enable_x64", True)
    figures = {}
    for name, solver in SOLVERS.items():
        trace = Trace()
        with contextlib.suppress(Finished):
            solver(trace)
        figures[name] = trace.rows
    store.save("grouped", figures, ["cma", "pypop7"])
    print(table(figures))


if __name__ == "__main__":
    main()
