"""Rotated ellipsoids on hidden groups of 10,000 variables: the error against evaluations and time.

python -m benchmarks.grouped --seconds 120
"""

import argparse
import contextlib
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.scorecard.line import Finished

DIM, SIZE, EDGE = 10_000, 25, 5.0
INTERVAL = 20  # seconds between two marks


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
    """The evaluations and the error every `INTERVAL` seconds. The clock starts at the first evaluation."""

    def __init__(self, seconds, seed):
        self.seconds, self.began, self.rows, self.nfev, self.error = seconds, None, [], 0, np.inf
        self.problem = problem(seed)
        self.values = jax.jit(jax.vmap(self.problem))

    def note(self, nfev, error):
        self.began = self.began or time.monotonic()
        elapsed = time.monotonic() - self.began
        if elapsed >= min(INTERVAL * (len(self.rows) + 1), self.seconds):
            self.rows.append(f"{elapsed:.0f} s: {error:.1e} after {nfev:,}")
        return elapsed >= self.seconds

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


def main():
    solvers = {solver.__name__: solver for solver in (auto, pycma, pypop7)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0, help="of the problem")
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=list(solvers))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.solvers:
        trace = Trace(options.seconds, options.seed)
        with contextlib.suppress(Finished):
            solvers[name](trace)
        print(f"{name}: {'; '.join(trace.rows)}", flush=True)


if __name__ == "__main__":
    main()
