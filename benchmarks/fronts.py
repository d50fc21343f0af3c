"""The hypervolume of `jm.pareto`'s fronts, beside those of pymoo's and pygmo's methods.

python -m benchmarks.fronts

Every solver has 20,000 evaluations and a front of 100. The objectives are scaled from the ideal point to the
nadir, and the reference is at 1.1. A figure is the median of the seeds.
"""

import argparse

import jax
import moocore
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.front_problems import DESIGNS, HELD_OUT, TUNING

BUDGET, SIZE, SEEDS = 20_000, 100, 3
LEVEL = 0.001  # a hypervolume within this share of another is level with it


def hypervolume(problem, x):
    """Of the feasible points, whose values are computed afresh."""
    x = x if problem.constraints is None else x[(problem.constraints(x) <= 0).all(axis=1)]
    if not len(x):
        return 0.0
    scaled = (problem.fun(x) - problem.ideal) / (problem.nadir - problem.ideal)
    return moocore.hypervolume(scaled, ref=np.full(scaled.shape[1], 1.1))


def ours(problem, seeds):
    rules = [] if problem.constraints is None else [jm.host(problem.constraints, vectorized=True)]
    fun, box = jm.host(problem.fun, vectorized=True), jm.Box(problem.lower, problem.upper)
    fronts = jm.pareto(fun, box, size=SIZE, max_evals=BUDGET, constraints=rules, runs=seeds, progress=False)
    points = [np.asarray(x)[:count] for x, count in zip(fronts.x, fronts.count, strict=True)]
    assert not rules or all((problem.constraints(x) <= 0).all() for x in points)
    return [hypervolume(problem, x) for x in points]


def with_pymoo(problem, seed, algorithm):
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Adapted(Problem):
        def _evaluate(self, x, out):
            out["F"] = problem.fun(x)
            if problem.constraints is not None:
                out["G"] = problem.constraints(x)

    rules = 0 if problem.constraints is None else problem.constraints(problem.upper[None]).shape[1]
    sizes = {"n_var": len(problem.lower), "n_obj": len(problem.ideal), "n_ieq_constr": rules}
    adapted = Adapted(**sizes, xl=problem.lower, xu=problem.upper)
    return minimize(adapted, algorithm, ("n_eval", BUDGET), seed=seed).X


def pymoo_nsga2(problem, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2

    return with_pymoo(problem, seed, NSGA2(SIZE))


def pymoo_sms_emoa(problem, seed):
    from pymoo.algorithms.moo.sms import SMSEMOA

    return with_pymoo(problem, seed, SMSEMOA(SIZE))


def pygmo_nsga2(problem, seed):
    import pygmo

    class Adapted:
        def fitness(self, x):
            return problem.fun(x[None])[0]

        def batch_fitness(self, points):
            return problem.fun(points.reshape(-1, len(problem.lower))).ravel()

        def get_bounds(self):
            return problem.lower, problem.upper

        def get_nobj(self):
            return len(problem.ideal)

    method = pygmo.nsga2(BUDGET // SIZE - 1, m=1 / len(problem.lower), seed=seed)
    method.set_bfe(pygmo.bfe(pygmo.member_bfe()))
    return pygmo.algorithm(method).evolve(pygmo.population(Adapted(), SIZE, seed=seed)).get_x()


PEERS = {"pymoo NSGA-II": pymoo_nsga2, "pymoo SMS-EMOA": pymoo_sms_emoa, "pygmo NSGA-II": pygmo_nsga2}


def peers(problem):
    """Only the first takes part under constraints."""
    chosen = list(PEERS.items())[: None if problem.constraints is None else 1]
    return {
        name: [hypervolume(problem, peer(problem, seed)) for seed in range(SEEDS)] for name, peer in chosen
    }


def ratio(volumes):
    """Of ours to the best peer's."""
    best = max(np.median(volumes[name]) for name in PEERS if name in volumes)
    own = np.median(volumes["default"])
    return own / best if best else np.inf if own else 1.0


def problem_table(figures):
    solvers, rows = ("default", *PEERS), []
    for name, volumes in figures.items():
        cells = [f"{np.median(volumes[each]):.4f}" if each in volumes else "" for each in solvers]
        rows.append([name, *cells, f"{ratio(volumes):.4f}"])
    return markdown.table(["hypervolume", *solvers, "over the best peer"], rows)


def standing(figures, names):
    """On how many of these problems the default is level or ahead, and how it does on its worst."""
    ratios = {name: ratio(figures[name]) for name in names}
    level, worst = sum(each >= 1 - LEVEL for each in ratios.values()), min(ratios, key=ratios.get)
    side = "behind" if ratios[worst] < 1 else "ahead"
    return f"{level} of {len(ratios)}", f"{abs(ratios[worst] - 1):.1%} {side}, on {worst}"


def table(figures):
    kinds = {
        "ZDT, DTLZ, WFG and pairs of BBOB functions, tuned on": TUNING,
        "others of those suites": HELD_OUT,
        "constrained designs, against pymoo's NSGA-II": DESIGNS,
    }
    rows = [[title, *standing(figures, names)] for title, names in kinds.items()]
    return markdown.table(["problems", "level or ahead", "at worst"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stored-peers", action="store_true", help="run only our own solver")
    stored = store.load("fronts") if parser.parse_args().stored_peers else {}
    jax.config.update("jax_enable_x64", True)
    figures = {}
    for name, make in (TUNING | HELD_OUT | DESIGNS).items():
        problem = make()
        figures[name] = (stored.get(name) or peers(problem)) | {"default": ours(problem, range(SEEDS))}
    store.save("fronts", figures, ["pymoo", "pygmo", "moocore", "ioh"])
    print(problem_table(figures), table(figures), sep="\n\n")


if __name__ == "__main__":
    main()
