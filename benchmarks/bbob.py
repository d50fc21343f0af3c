"""Auto beside pycma and SciPy on BBOB's 24 functions: the share of 51 targets, from 1e2 to 1e-8, reached.

    python benchmarks/bbob.py --dims 2 5 10 --instances 11 12
    python benchmarks/bbob.py --evals-per-dim 50 --solvers auto slsqp lq_cma cobyqa dual_annealing
    python benchmarks/bbob.py --stop --solvers auto differential_evolution

By default every solver gets 2000 evaluations per dimension. It is started again if it ends with some left.
With --stop it is not, nor does the last target end it: SciPy stops by its own test, and Auto by tol=1e-8.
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
    """A BBOB problem that notes when each target is reached, and ends a peer when nothing more can count."""

    def __init__(self, function, instance, dim, budget, least_error):
        self.problem = ioh.get_problem(function, instance, dim, ioh.ProblemClass.BBOB)
        self.optimum, self.dim, self.budget, self.least_error = (
            self.problem.optimum.y,
            dim,
            budget,
            least_error,
        )
        self.used, self.error, self.hits = 0, np.inf, []

    def __call__(self, x):
        if self.used == self.budget or self.error <= self.least_error:
            raise Finished
        return self.noted(self.problem(x))

    def of_rows(self, points):
        return [self.noted(value) for value in self.problem(points)]

    def noted(self, value):
        self.used += 1
        if value - self.optimum < self.error:
            self.error = value - self.optimum
            self.hits += [self.used] * ((self.error <= TARGETS).sum() - len(self.hits))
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


def run(solver, function, instance, dim, budget, stop=False):
    """The evaluations that a run used, and those after which it reached each target."""
    fun = Scored(function, instance, dim, budget, -np.inf if stop else TARGETS[-1])
    seed = 100 * instance + function
    if solver in PEERS:
        rng = np.random.default_rng(seed)
        with contextlib.suppress(Finished):
            PEERS[solver](fun, rng)
            while not stop:
                PEERS[solver](fun, rng)
        return fun.used, fun.hits

    import jax

    import jaxmonkey as jm

    jax.config.update("jax_enable_x64", True)
    objective, box = jm.host(fun.of_rows, vectorized=True), jm.Box(LOWER, UPPER, shape=dim)
    ending = {"tol": 1e-8} if stop else {"target": fun.optimum + 0.99 * TARGETS[-1]}
    result = jm.minimize(objective, box, method=solver, max_evals=budget, seed=seed, **ending)
    assert fun.used == result.nfev <= budget
    return fun.used, fun.hits


def draw_ecdf(hits, runs, budget_per_dim, path):
    """`hits` has, for each dimension and solver, the evaluations at which targets were reached."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2 + 3.2 * len(hits), 3.4), layout="constrained")
    grid = np.geomspace(1, budget_per_dim, 200)
    panels = figure.subplots(1, len(hits), sharey=True, squeeze=False)[0]
    for axes, (dim, solvers) in zip(panels, hits.items(), strict=True):
        for solver, counts in solvers.items():
            shares = np.searchsorted(np.sort(counts), grid * dim, "right") / (runs * len(TARGETS))
            axes.semilogx(grid, shares, label=solver, linewidth=2.2 if solver == "auto" else 1.2)
        axes.set(title=f"n = {dim}", xlabel="evaluations / n", ylim=(0, 1))
    panels[0].set_ylabel("share of targets reached")
    panels[0].legend(frameon=False, fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=USUAL, help="peers, or keys of jm.METHODS")
    parser.add_argument("--dims", nargs="+", type=int, default=[10])
    parser.add_argument("--instances", nargs="+", type=int, default=[11, 12])
    parser.add_argument("--evals-per-dim", type=int, default=2000)
    parser.add_argument("--stop", action="store_true", help="let each solver stop by itself")
    parser.add_argument("--cache", type=Path, help="a folder that keeps finished runs")
    parser.add_argument("--plot", type=Path, help="a file for the ECDF curves")
    options = parser.parse_args()

    def cached(*case):
        if options.cache is None:
            return run(*case)
        path = options.cache / ("-".join(map(str, case)) + ".json")
        if not path.exists():
            options.cache.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(run(*case)))
        return json.loads(path.read_text())

    all_hits = {dim: {} for dim in options.dims}
    for dim, solver in itertools.product(options.dims, options.solvers):
        budget, cases = options.evals_per_dim * dim, itertools.product(FUNCTIONS, options.instances)
        used, hits = zip(*(cached(solver, *case, dim, budget, options.stop) for case in cases), strict=True)
        shares = np.reshape([len(each) for each in hits], (len(FUNCTIONS), -1)).mean(axis=1) / len(TARGETS)
        all_hits[dim][solver] = np.concatenate(hits)
        print(
            f"n={dim:<3}{solver:23}{shares.mean():.3f} in a mean of {np.mean(used):6,.0f} evaluations;",
            "% by function:",
            *(f"{100 * share:3.0f}" for share in shares),
            flush=True,
        )
    if options.plot:
        draw_ecdf(all_hits, len(FUNCTIONS) * len(options.instances), options.evals_per_dim, options.plot)


if __name__ == "__main__":
    main()
