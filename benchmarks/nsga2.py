"""`jm.pareto`'s NSGA-II beside pymoo's and pygmo's: whether the fronts agree, and the time of 20 runs.

python -m benchmarks.nsga2

All have the paper's settings: 100 points, 250 generations, and distribution indices of 20. pygmo has its own
C++ problems and a thread on each core; pymoo has one core.
"""

import importlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from scipy import stats

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.work import timed
from jaxmonkey.run.devices.hardware import cores

DIM, SIZE, GENERATIONS, RUNS = 30, 100, 250, 20


def zdt(number):
    def fun(x):
        distance = 1 + 9 * x[1:].mean()
        share = x[0] / distance
        shapes = {1: share**0.5, 2: share**2, 3: share**0.5 + share * jnp.sin(10 * jnp.pi * x[0])}
        return jnp.array([x[0], distance * (1 - shapes[number])])

    return fun


def ours(number, seed=0):
    options = {"size": SIZE, "max_evals": SIZE * GENERATIONS, "runs": RUNS, "seed": seed, "progress": False}
    return np.asarray(jm.pareto(zdt(number), [(0, 1)] * DIM, method="nsga2", **options).fun)


def with_pymoo(number):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.operators.mutation.pm import PM
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    problem = get_problem(f"zdt{number}", n_var=DIM)
    method = NSGA2(SIZE, crossover=SBX(eta=20, prob=0.9), mutation=PM(eta=20, prob=1.0))
    return [minimize(problem, method, ("n_gen", GENERATIONS), seed=seed).F for seed in range(RUNS)]


def with_pygmo(number):
    import pygmo

    def run(seed):
        method = pygmo.nsga2(GENERATIONS - 1, cr=0.9, eta_c=20, m=1 / DIM, eta_m=20, seed=seed)
        island = pygmo.island(
            udi=pygmo.thread_island(), algo=method, prob=pygmo.zdt(number, DIM), size=SIZE, seed=seed
        )
        island.evolve()
        island.wait_check()
        return island.get_population().get_f()

    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(run, range(RUNS)))


def compared(number):
    ours(number, seed=1)  # which compiles
    figures = {}
    for name, solver in ("ours", ours), ("pymoo", with_pymoo), ("pygmo", with_pygmo):
        seconds, fronts = timed(lambda solver=solver: solver(number))
        volumes = [moocore.hypervolume(front[np.isfinite(front[:, 0])], ref=[1.1, 1.1]) for front in fronts]
        figures[name] = {"seconds": seconds, "hypervolumes": volumes}
    return figures


def table(figures):
    rows = []
    for name, found in figures.items():
        cells = [f"{np.median(each['hypervolumes']):.4f} ({each['seconds']:.2g})" for each in found.values()]
        test = stats.mannwhitneyu(found["ours"]["hypervolumes"], found["pymoo"]["hypervolumes"])
        rows.append([name, *cells, f"{test.pvalue:.2f}"])
    return markdown.table(["median hypervolume (seconds)", '`method="nsga2"`', "pymoo", "pygmo", "p"], rows)


def main():
    jax.config.update("jax_enable_x64", True)
    for peer in "pygmo", "pymoo.algorithms.moo.nsga2", "pymoo.optimize", "pymoo.problems":
        importlib.import_module(peer)  # before any clock starts
    figures = {f"ZDT{number}": compared(number) for number in (1, 2, 3)}
    store.save("nsga2", figures, ["pymoo", "pygmo", "moocore"])
    print(table(figures))


if __name__ == "__main__":
    main()
