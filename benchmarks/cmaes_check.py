"""CMAES beside pycma with equal settings: median evaluations to an error of 1e-8.

    python benchmarks/cmaes_check.py

Both start from the same points, with the default population, a step of a quarter of the box, and its bounds.
"""

import argparse

import cma
import jax
import numpy as np

import jaxmonkey as jm

TARGET, STEP = 1e-8, 0.25
CASES = {
    "shifted sphere": ("sphere", None),
    "rotated ellipsoid": ("ellipsoid", 0),
    "shifted Rosenbrock": ("rosenbrock", None),
}


def ours(problem, x0, seed, budget):
    method = jm.CMAES(initial_step=STEP)
    result = jm.minimize(problem, method=method, x0=x0, seed=seed, target=TARGET, max_evals=budget)
    return result.nfev if result.success else np.inf


def pycma(values, lower, upper, x0, seed, budget):
    options = {
        "bounds": [lower, upper],
        "seed": seed + 1,
        "ftarget": TARGET,
        "maxfevals": budget,
        "verbose": -9,
    }
    strategy = cma.CMAEvolutionStrategy(x0, STEP * (upper - lower), options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, np.asarray(values(np.array(points))).tolist())
    return strategy.result.evaluations if strategy.result.fbest <= TARGET else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--runs", type=int, default=15)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    budget = 300 * options.dim**2
    for label, (name, rotate) in CASES.items():
        problem = jm.problems.get(name, options.dim, shift=0, rotate=rotate)
        lower, upper = float(np.min(problem.box.lower)), float(np.max(problem.box.upper))
        starts = np.random.default_rng(0).uniform(lower, upper, (options.runs, options.dim))
        values = jax.jit(jax.vmap(problem.fun))
        here = [ours(problem, x0, seed, budget) for seed, x0 in enumerate(starts)]
        peer = [pycma(values, lower, upper, x0, seed, budget) for seed, x0 in enumerate(starts)]
        print(
            f"{label:20} CMAES {np.median(here):7.0f} ({np.isfinite(here).sum()} solved)   "
            f"pycma {np.median(peer):7.0f} ({np.isfinite(peer).sum()} solved)   "
            f"ratio {np.median(here) / np.median(peer):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
