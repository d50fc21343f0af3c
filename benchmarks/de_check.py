"""DE against SciPy's with equal settings: the median evaluations to a target must agree within 25%."""

import argparse
import sys

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxmonkey as jm
from benchmarks import store
from benchmarks.cmaes_check import table
from jaxmonkey.methods.baselines.de import DE, STRATEGIES

DIM, POPULATION, WEIGHT, CROSSOVER_RATE = 10, 50, 0.7, 0.9
TARGET, MAX_EVALS, TOLERANCE = 1e-8, 500_000, 0.25


def ours(problem: jm.Problem, strategy: str, runs: int) -> np.ndarray:
    """Each run's evaluations to the target; infinite if it misses."""
    method = DE(POPULATION, WEIGHT, CROSSOVER_RATE, strategy, boundary="redraw")
    result = jm.minimize(problem, method=method, runs=runs, target=TARGET, max_evals=MAX_EVALS)
    return np.where(result.success, result.nfev, np.inf)


def scipys(problem: jm.Problem, strategy: str, runs: int) -> np.ndarray:
    values = jax.jit(jax.vmap(problem, in_axes=1))
    lower, upper = (np.broadcast_to(bound, DIM) for bound in (problem.box.lower, problem.box.upper))

    def run(seed: int) -> float:
        rng = np.random.default_rng(seed)
        result = differential_evolution(
            lambda points: np.asarray(values(points)),
            list(zip(lower, upper, strict=True)),
            strategy=strategy.replace("/", "").replace("-", ""),
            init=rng.uniform(lower, upper, (POPULATION, DIM)),
            mutation=WEIGHT,
            recombination=CROSSOVER_RATE,
            updating="deferred",
            vectorized=True,
            maxiter=MAX_EVALS // POPULATION - 1,
            tol=0,
            polish=False,
            callback=lambda intermediate_result: intermediate_result.fun <= TARGET,
            rng=rng,
        )
        return (result.nit + 1) * POPULATION if result.fun <= TARGET else np.inf

    return np.array([run(seed) for seed in range(runs)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strategy", choices=STRATEGIES, default=STRATEGIES[0])
    parser.add_argument("--runs", type=int, default=15)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problems = {
        "shifted sphere": jm.problems.get("sphere", DIM, shift=0),
        "rotated ellipsoid": jm.problems.get("ellipsoid", DIM, shift=0, rotate=0),
        "Rosenbrock": jm.problems.get("rosenbrock", DIM),
    }
    solvers = {"`DE`": ours, "SciPy": scipys}
    figures = {
        name: {solver: solve(problem, options.strategy, options.runs) for solver, solve in solvers.items()}
        for name, problem in problems.items()
    }
    if options == parser.parse_args([]):
        store.save("de-check", figures)
    print(table(figures))
    ratios = np.array([np.median(found["`DE`"]) / np.median(found["SciPy"]) for found in figures.values()])
    return 0 if (abs(ratios - 1) <= TOLERANCE).all() else 1


if __name__ == "__main__":
    sys.exit(main())
