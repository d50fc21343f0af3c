"""Auto beside pycma and SciPy on BBOB's 24 functions: the share of 51 targets, from 1e2 to 1e-8, reached.

    python benchmarks/bbob.py --dims 2 5 10 --instances 11 12
    python benchmarks/bbob.py --evals-per-dim 50 --solvers auto slsqp lq_cma cobyqa dual_annealing

By default every solver gets 2000 evaluations per dimension. It is started again if it ends with some left.
"""

import argparse
import contextlib
import itertools
import json
from pathlib import Path

import ioh
import numpy as np

TARGETS = np.logspace(2, -8, 51)
FUNCTIONS = range(1, 25)
LOWER, UPPER = -5.0, 5.0


class Finished(Exception):
    """The budget is spent, or the last target reached."""


class Scored:
    """A BBOB problem that keeps its best error, and ends a peer's search when nothing more can count."""

    def __init__(self, function, instance, dim, budget):
        self.problem = ioh.get_problem(function, instance, dim, ioh.ProblemClass.BBOB)
        self.optimum, self.dim, self.left, self.error = self.problem.optimum.y, dim, budget, np.inf

    def __call__(self, x):
        if self.left == 0 or self.error <= TARGETS[-1]:
            raise Finished
        value = self.problem(x)
        self.left, self.error = self.left - 1, min(self.error, value - self.optimum)
        return value


def pycma(fun, rng, bipop):
    import cma

    options = {"bounds": [LOWER, UPPER], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    cma.fmin2(fun, lambda: rng.uniform(-4, 4, fun.dim), 2, options, restarts=9, bipop=bipop)


def lq_cma(fun, rng):
    import cma

    options = {"bounds": [LOWER, UPPER], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    cma.fmin_lq_surr2(fun, lambda: rng.uniform(-4, 4, fun.dim), 2, options, restarts=9)


def local(fun, rng, method, **options):
    from scipy import optimize

    bounds = [(LOWER, UPPER)] * fun.dim
    optimize.minimize(fun, rng.uniform(-4, 4, fun.dim), method=method, bounds=bounds, options=options)


def dual_annealing(fun, rng):
    from scipy import optimize

    optimize.dual_annealing(fun, [(LOWER, UPPER)] * fun.dim, maxiter=10**6, rng=rng)


def differential_evolution(fun, rng):
    from scipy import optimize

    optimize.differential_evolution(fun, [(LOWER, UPPER)] * fun.dim, rng=rng)


PEERS = {
    "ipop": lambda fun, rng: pycma(fun, rng, bipop=False),
    "bipop": lambda fun, rng: pycma(fun, rng, bipop=True),
    "dual_annealing": dual_annealing,
    "differential_evolution": differential_evolution,
    "lq_cma": lq_cma,
    "slsqp": lambda fun, rng: local(fun, rng, "SLSQP", ftol=1e-12, maxiter=10**6),
    "cobyqa": lambda fun, rng: local(fun, rng, "COBYQA"),
}
USUAL = ["auto", "ipop", "bipop", "dual_annealing", "differential_evolution"]


def error_of(solver, function, instance, dim, budget):
    fun, seed = Scored(function, instance, dim, budget), 100 * instance + function
    if solver in PEERS:
        rng = np.random.default_rng(seed)
        with contextlib.suppress(Finished):
            while True:
                PEERS[solver](fun, rng)
        return fun.error

    import jax

    import jaxmonkey as jm

    jax.config.update("jax_enable_x64", True)
    objective, box = jm.host(fun.problem, vectorized=True), jm.Box(LOWER, UPPER, shape=dim)
    target = fun.optimum + 0.99 * TARGETS[-1]
    result = jm.minimize(objective, box, method=solver, max_evals=budget, target=target, seed=seed)
    assert fun.problem.state.evaluations == result.nfev <= budget
    return float(result.fun) - fun.optimum


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=USUAL, help="peers, or keys of jm.METHODS")
    parser.add_argument("--dims", nargs="+", type=int, default=[10])
    parser.add_argument("--instances", nargs="+", type=int, default=[11, 12])
    parser.add_argument("--evals-per-dim", type=int, default=2000)
    parser.add_argument("--cache", type=Path, help="a folder that keeps finished runs")
    options = parser.parse_args()

    def cached(*run):
        if options.cache is None:
            return error_of(*run)
        path = options.cache / ("-".join(map(str, run)) + ".json")
        if not path.exists():
            options.cache.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(error_of(*run)))
        return json.loads(path.read_text())

    for dim, solver in itertools.product(options.dims, options.solvers):
        budget = options.evals_per_dim * dim
        errors = np.array([[cached(solver, f, i, dim, budget) for i in options.instances] for f in FUNCTIONS])
        shares = (errors[..., None] <= TARGETS).mean(axis=(1, 2))
        each = " ".join(f"{100 * share:3.0f}" for share in shares)
        print(f"n={dim:<3}{solver:23}{shares.mean():.3f}   % by function: {each}", flush=True)


if __name__ == "__main__":
    main()
