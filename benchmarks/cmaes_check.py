"""CMAES beside pycma with equal settings: median evaluations to an error of 1e-8.

    python -m benchmarks.cmaes_check

Both start from the same points, with the default population, a step of a quarter of the box, and its bounds.
"""

import cma
import jax
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store

DIM, RUNS, BUDGET = 10, 15, 30_000
TARGET, STEP = 1e-8, 0.25
CASES = {
    "shifted sphere": ("sphere", None),
    "rotated ellipsoid": ("ellipsoid", 0),
    "shifted Rosenbrock": ("rosenbrock", None),
}


def ours(problem, x0, seed):
    method = jm.CMAES(initial_step=STEP)
    result = jm.minimize(problem, method=method, x0=x0, seed=seed, target=TARGET, max_evals=BUDGET)
    return result.nfev if result.success else np.inf


def pycma(values, lower, upper, x0, seed):
    options = {
        "bounds": [lower, upper],
        "seed": seed + 1,
        "ftarget": TARGET,
        "maxfevals": BUDGET,
        "verbose": -9,
    }
    strategy = cma.CMAEvolutionStrategy(x0, STEP * (upper - lower), options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, np.asarray(values(np.array(points))).tolist())
    return strategy.result.evaluations if strategy.result.fbest <= TARGET else np.inf


def table(figures):
    """For each function, each solver has the evaluations of its runs, which are infinite for a miss."""
    rows = []
    for name, solvers in figures.items():
        cells = [f"{np.median(counts):,.0f} ({np.isfinite(counts).sum()})" for counts in solvers.values()]
        here, peer = map(np.median, solvers.values())
        rows.append([name, *cells, f"{here / peer:.2f}"])
    return markdown.table(["function", *next(iter(figures.values())), "ratio"], rows)


def main():
    jax.config.update("jax_enable_x64", True)
    figures = {}
    for label, (name, rotate) in CASES.items():
        problem = jm.problems.get(name, DIM, shift=0, rotate=rotate)
        lower, upper = float(np.min(problem.box.lower)), float(np.max(problem.box.upper))
        starts = np.random.default_rng(0).uniform(lower, upper, (RUNS, DIM))
        values = jax.jit(jax.vmap(problem.fun))
        figures[label] = {
            "`CMAES`": [ours(problem, x0, seed) for seed, x0 in enumerate(starts)],
            "pycma": [pycma(values, lower, upper, x0, seed) for seed, x0 in enumerate(starts)],
        }
    store.save("cmaes-check", figures, ["cma"])
    print(table(figures))


if __name__ == "__main__":
    main()
