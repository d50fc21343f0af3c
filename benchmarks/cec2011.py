"""The real-world problems of CEC 2011, from values alone: the default beside ARRDE, jSO and BiteOpt.

python -m benchmarks.cec2011 [--problems 14 17] [--seeds 1 2 3] [--cache FOLDER]

The problems are minionpy's. Its T2, T3 and T4 may differ from the original ones, and are left out. Every
solver keeps its default settings, and only the values within the budget count.
"""

import argparse
import json
from pathlib import Path

import jax
import minionpy
import numpy as np
from scipy import optimize, stats

import jaxmonkey as jm

PROBLEMS = [1, *range(5, 23)]


class Scored:
    """A problem that takes rows of points, and keeps the best value within the budget."""

    def __init__(self, number, budget):
        self.problem, self.left, self.best = minionpy.CEC2011Functions(number), budget, np.inf
        self.bounds = self.problem.get_bounds()

    def __call__(self, points):
        values = np.nan_to_num(self.problem(np.asarray(points).tolist()), nan=np.inf, posinf=np.inf)
        self.best = min(self.best, values[: max(self.left, 0)].min(initial=np.inf))
        self.left -= len(values)
        return values


def default(fun, budget, seed, method="auto"):
    jm.minimize(jm.host(fun, vectorized=True), fun.bounds, method=method, max_evals=budget, seed=seed)


def minion(algorithm):
    def run(fun, budget, seed):
        options = {"algo": algorithm, "maxevals": budget, "seed": seed}
        minionpy.Minimizer(lambda points: fun(points).tolist(), fun.bounds, **options).optimize()

    return run


def biteopt(fun, budget, seed):
    from fcmaes import bitecpp

    bounds, rng = optimize.Bounds(*np.transpose(fun.bounds)), np.random.default_rng(seed)
    bitecpp.minimize(lambda x: fun([x])[0], bounds, max_evaluations=budget, rg=rng)


SOLVERS = {"default": default, "ARRDE": minion("ARRDE"), "jSO": minion("jSO"), "BiteOpt": biteopt}


def best_value(solver, number, budget, seed, cache):
    path = None if cache is None or solver == "default" else cache / f"{solver}-{number}-{budget}-{seed}.json"
    if path is not None and path.exists():
        return json.loads(path.read_text())
    fun = Scored(number, budget)
    SOLVERS[solver](fun, budget, seed)
    if path is not None:
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(fun.best))
    return fun.best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, nargs="+", default=PROBLEMS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--evals", type=int, default=50_000)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' finished runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("median", *(f"{solver:>13}" for solver in options.solvers))
    ranks = []
    for number in options.problems:
        values = [
            [best_value(solver, number, options.evals, seed, options.cache) for seed in options.seeds]
            for solver in options.solvers
        ]
        medians = [
            f"{median:13.7g}" if abs(median) > 1e-8 else f"{0:13}" for median in np.median(values, axis=1)
        ]
        ranks.append(stats.rankdata(list(map(float, medians))))  # equal to seven digits is a tie
        print(f"T{number:<5}", *medians, flush=True)
    print("rank  ", *(f"{rank:13.2f}" for rank in np.mean(ranks, axis=0)))


if __name__ == "__main__":
    main()
