"""Lennard-Jones clusters with gradients: the share of runs that reach the lowest known energy.

All solvers get the same compiled energy, random starts in the same cube, and one setting for every size.
"""

import contextlib

import jax
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.scorecard.line import Finished, Line

BUDGET, RUNS = 100_000, 6
ATOMS = 13, 19, 26, 38, 55
TITLE = "Clusters of 13 to 55 atoms with gradients, share solved"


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


def gradients_needed(solver, setting, atoms):
    """For each run; 0 if it fails."""
    problem = jm.problems.lennard_jones(atoms)
    target, seeds = problem.f_min + 1e-3, setting.seeds(RUNS)
    if solver == "SciPy basinhopping":
        both = jax.jit(jax.value_and_grad(problem.fun))
        energies, used = np.transpose([scipy_run(both, problem, BUDGET, target, seed) for seed in seeds])
    else:
        method = setting.method(gradients=True) if solver == "default" else jm.BasinHopping()
        options = {"runs": seeds, "max_evals": BUDGET, "target": target, "progress": False}
        result = jm.minimize(problem, method=method, **options)
        energies, used = np.asarray(result.fun), np.asarray(result.nfev)
    return np.where(energies <= target, used, 0).astype(int).tolist()


def lines(setting):
    yield Line(
        TITLE,
        gradients_needed,
        [(atoms,) for atoms in ATOMS],
        lambda used: np.mean(np.array(used) > 0),
        peers=("BasinHopping", "SciPy basinhopping"),
    )
