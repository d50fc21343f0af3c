"""Shifted functions in many dimensions: the median error within 500 evaluations per dimension.

    python benchmarks/shifted.py --dim 1000 --runs 5
    python benchmarks/shifted.py --functions rosenbrock --solvers diagonal_cma dual_annealing --runs 1

A run ends early at the target error. Each run has its own shift.
"""

import argparse
import contextlib
import itertools
import warnings

import jax
import numpy as np
from scipy import optimize

import jaxmonkey as jm

FUNCTIONS = ["sphere", "ellipsoid", "ackley", "griewank", "rastrigin", "rosenbrock", "schwefel_1_2"]


class Finished(Exception):
    """The budget is spent, or the target reached."""


class Scored:
    """A problem for a peer, which takes one point or rows of them, and keeps the best error."""

    def __init__(self, problem, budget, target):
        self.values, self.f_min = jax.jit(jax.vmap(problem.fun)), problem.f_min
        self.budget, self.target, self.nfev, self.error = budget, target, 0, np.inf

    def __call__(self, x):
        if self.nfev >= self.budget or self.error <= self.target:
            raise Finished
        values = np.asarray(self.values(np.atleast_2d(x)))
        counted = values[: self.budget - self.nfev]
        self.nfev, self.error = self.nfev + len(counted), min(self.error, counted.min() - self.f_min)
        return values if np.ndim(x) == 2 else values[0]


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


def dual_annealing(fun, box, rng):
    optimize.dual_annealing(fun, box, maxiter=10**6, rng=rng)


def differential_evolution(fun, box, rng):
    optimize.differential_evolution(lambda x: fun(x.T), box, vectorized=True, updating="deferred", rng=rng)


def l_bfgs_b(fun, box, rng):
    """A local method, by finite differences."""
    options = {"maxfun": 10**9, "maxiter": 10**9}
    optimize.minimize(fun, rng.uniform(box.lb, box.ub), method="L-BFGS-B", bounds=box, options=options)


PEERS = {peer.__name__: peer for peer in (diagonal_cma, dual_annealing, differential_evolution, l_bfgs_b)}


def solve(solver, problem, dim, budget, target, seed):
    """The error and the evaluations of one run. A peer that ends with evaluations left starts again."""
    if solver in PEERS:
        fun, rng = Scored(problem, budget, target), np.random.default_rng(seed)
        box = optimize.Bounds(*(np.broadcast_to(b, dim) for b in (problem.box.lower, problem.box.upper)))
        with contextlib.suppress(Finished):
            while True:
                PEERS[solver](fun, box, rng)
        return fun.error, fun.nfev
    method = jm.Auto(gradients=True) if solver == "gradients" else solver
    result = jm.minimize(problem, method=method, max_evals=budget, target=problem.f_min + target, seed=seed)
    return result.fun - problem.f_min, result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    solvers = f"keys of jm.METHODS, 'gradients' for Auto(gradients=True), or {', '.join(PEERS)}"
    parser.add_argument("--solvers", nargs="+", default=["auto"], help=solvers)
    parser.add_argument("--functions", nargs="+", default=FUNCTIONS)
    parser.add_argument("--dim", type=int, default=1000)
    parser.add_argument("--evals-per-dim", type=int, default=500)
    parser.add_argument("--target", type=float, default=1e-8)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--rotate", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    dim, budget = options.dim, options.evals_per_dim * options.dim
    for name, solver in itertools.product(options.functions, options.solvers):
        runs = []
        for seed in range(301, 301 + options.runs):
            problem = jm.problems.get(name, dim, shift=seed, rotate=seed if options.rotate else None)
            runs.append(solve(solver, problem, dim, budget, options.target, seed))
        errors, evaluations = np.array(runs, float).T
        print(
            f"{name:14}{solver:23} median error {np.median(errors):9.3g}, worst {errors.max():9.3g}, "
            f"median evaluations {np.median(evaluations):9,.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
