"""The real-world problems of CEC 2011: the default's mean rank beside ARRDE, jSO and BiteOpt.

The problems are minionpy's. Its T2, T3 and T4 may differ from the original ones, and are left out. Every
solver keeps its default settings, and only the values within the budget count. The peers' runs are stored.
"""

import functools
import itertools

import numpy as np
from scipy import optimize, stats

import jaxmonkey as jm
from benchmarks import store
from benchmarks.scorecard.line import Line

PROBLEMS = [1, *range(5, 23)]
FOR_TUNING = [1, 5, 9, 14, 16, 17, 18, 21]
BUDGET, RUNS = 50_000, 3
TITLE = "CEC 2011, mean rank less ARRDE's"
STORED_PEERS = "peers-cec2011"


class Scored:
    """A problem that takes rows of points, and keeps the best value within the budget."""

    def __init__(self, number, budget):
        import minionpy

        self.problem, self.left, self.best = minionpy.CEC2011Functions(number), budget, np.inf
        self.bounds = self.problem.get_bounds()

    def __call__(self, points):
        values = np.nan_to_num(self.problem(np.asarray(points).tolist()), nan=np.inf, posinf=np.inf)
        self.best = min(self.best, values[: max(self.left, 0)].min(initial=np.inf))
        self.left -= len(values)
        return values


def minion(algorithm):
    def run(fun, budget, seed):
        import minionpy

        options = {"algo": algorithm, "maxevals": budget, "seed": seed}
        minionpy.Minimizer(lambda points: fun(points).tolist(), fun.bounds, **options).optimize()

    return run


def biteopt(fun, budget, seed):
    from fcmaes import bitecpp

    bounds, rng = optimize.Bounds(*np.transpose(fun.bounds)), np.random.default_rng(seed)
    bitecpp.minimize(lambda x: fun([x])[0], bounds, max_evaluations=budget, rg=rng)


PEERS = {"ARRDE": minion("ARRDE"), "jSO": minion("jSO"), "BiteOpt": biteopt}


def best_value(solver, setting, number, seed):
    fun = Scored(number, BUDGET)
    if solver in PEERS:
        PEERS[solver](fun, BUDGET, seed)
    else:
        options = {"method": setting.method(), "max_evals": BUDGET, "seed": seed, "progress": False}
        jm.minimize(jm.host(fun, vectorized=True), fun.bounds, **options)
    return float(fun.best)


def medians(values):
    """For each problem, to seven digits, so that values which agree that far are tied."""
    found = np.median(np.reshape(values, (-1, RUNS)), axis=1)
    return np.array([float(f"{median:.7g}") if abs(median) > 1e-8 else 0 for median in found])


def mean_ranks(values, problems=PROBLEMS):
    """Of these runs, and then of each peer's."""
    stored, rows = store.load(STORED_PEERS), [PROBLEMS.index(number) for number in problems]
    peers = [medians(stored[f"{TITLE}: {peer}"]["cases"])[rows] for peer in PEERS]
    return stats.rankdata([medians(values), *peers], axis=0).mean(axis=1)


def behind_arrde(values, problems):
    if f"{TITLE}: ARRDE" not in store.load(STORED_PEERS):
        return np.nan
    ours, arrde, *_ = mean_ranks(values, problems)
    return ours - arrde


def lines(setting):
    problems = FOR_TUNING if setting.tuning else PROBLEMS
    cases = list(itertools.product(problems, setting.seeds(RUNS)))
    summary = functools.partial(behind_arrde, problems=problems)
    yield Line(TITLE, best_value, cases, summary, "below 0", tuple(PEERS))
