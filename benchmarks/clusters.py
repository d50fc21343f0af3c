"""Lennard-Jones clusters with gradients: BasinHopping and the default beside SciPy's basinhopping.

python -m benchmarks.clusters [--atoms 13 19 26 38 55] [--runs 8] [--gradients 1e5]

All get the same compiled energy, random starts in the same cube, and one setting for every size. A run ends
at the lowest known energy. SciPy uses one core, so the times are processor seconds, without compilation.
"""

import argparse
import contextlib
import time

import jax
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.shifted import Finished

SOLVERS = {"basin-hopping": jm.BasinHopping(), "default": jm.Auto(gradients=True), "scipy": None}


def scipy_run(both, problem, budget, target, seed):
    rng, used, best = np.random.default_rng(seed), 0, np.inf

    def fun(x):
        nonlocal used, best
        if used == budget or best <= target:
            raise Finished
        value, gradient = both(x)
        used, best = used + 1, min(best, float(value))
        return float(value), np.asarray(gradient)

    start, local = rng.uniform(problem.box.lower, problem.box.upper), {"method": "L-BFGS-B", "jac": True}
    with contextlib.suppress(Finished):
        optimize.basinhopping(fun, start, niter=10**9, minimizer_kwargs=local, rng=rng)
    return best, used


def measure(method, problem, runs, budget):
    """Each run's energy and evaluations, and the seconds of all."""
    target = problem.f_min + 1e-3
    if method is None:
        both = jax.jit(jax.value_and_grad(problem.fun))
        both(np.asarray(problem.box.lower))
        began = time.process_time()
        found = np.array([scipy_run(both, problem, budget, target, seed) for seed in range(runs)]).T
    else:
        options = {"method": method, "runs": runs, "max_evals": budget, "progress": False}
        jm.minimize(problem, target=1e300, **options)
        began = time.process_time()
        result = jm.minimize(problem, target=target, **options)
        found = np.asarray(result.fun), np.asarray(result.nfev)
    return found[0] <= target, found[1], time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", default=[13, 19, 26, 38, 55])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--gradients", type=float, default=1e5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for atoms in options.atoms:
        for name in options.solvers:
            problem = jm.problems.lennard_jones(atoms)
            solved, used, seconds = measure(SOLVERS[name], problem, options.runs, int(options.gradients))
            print(
                f"{atoms:3} atoms  {name:14}{solved.sum():2} of {options.runs}, "
                f"median {np.median(used):7,.0f} "
                f"evaluations, {seconds:6.2f} s, {1e6 * seconds / used.sum():4.0f} us each",
                flush=True,
            )


if __name__ == "__main__":
    main()
