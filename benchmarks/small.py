"""Small calls, once compiled: `minimize` beside SciPy's differential evolution, and AskTell beside pycma.

    python -m benchmarks.small [calls] [ask-tell]

All keep their default settings. The contenders take turns, and a time is the median over the seeds.
"""

import sys

import cma
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.work import timed

SEEDS, TOL = range(11, 18), 1e-8


def bumpy_bowl(x, xp):
    return xp.sum((x - 0.3) ** 2 + 1 - xp.cos(6 * (x - 0.3))) + 1


def rosenbrock(x, xp):
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2) + 1


def styblinski_tang(x, xp):
    return xp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def ackley(x, xp):
    z = x - 1.3
    return 21 + np.e - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(z**2))) - xp.exp(xp.mean(xp.cos(2 * np.pi * z)))


PROBLEMS = [(bumpy_bowl, 5), (rosenbrock, 5), (styblinski_tang, 5), (ackley, 3), (bumpy_bowl, 10)]


def contenders(function, dim):
    box = [(-5, 5)] * dim

    def plain(x):
        return function(x, np)

    def traced(x):
        return function(x, jnp)

    return {
        "SciPy": lambda seed: optimize.differential_evolution(plain, box, rng=seed),
        "JAX with tol": lambda seed: jm.minimize(traced, box, tol=TOL, seed=seed),
        "host with tol": lambda seed: jm.minimize(jm.host(plain), box, tol=TOL, seed=seed),
        "JAX, whole budget": lambda seed: jm.minimize(traced, box, seed=seed),
    }


def calls():
    for function, dim in PROBLEMS:
        solvers = contenders(function, dim)
        for solve in solvers.values():
            solve(0)
        turns = [[timed(lambda: solve(seed)) for solve in solvers.values()] for seed in SEEDS]  # noqa: B023
        table = np.array([[(seconds, r.nfev, r.fun) for seconds, r in turn] for turn in turns], float)
        medians, right = np.median(table, axis=0), (table[..., 2] <= table[..., 2].min() + 1e-6).sum(axis=0)
        print(f"{function.__name__}, n = {dim}")
        for name, (seconds, nfev, _), count in zip(solvers, medians, right, strict=True):
            ratio = seconds / medians[0, 0]
            print(
                f"  {name:18}{1e3 * seconds:5.0f} ms ({ratio:.2f}), {nfev:6,.0f} evaluations, {count} right"
            )


def ask_tell(turns=200):
    for dim in 5, 20:
        size, box = jm.Auto.usual_batch(dim), [(-5, 5)] * dim
        searches = {
            "pycma": lambda: cma.CMAEvolutionStrategy(np.ones(dim), 2, {"bounds": [-5, 5], "verbose": -9}),  # noqa: B023
            "default": lambda: jm.AskTell(box, max_evals=1e5),  # noqa: B023
            "cmaes": lambda: jm.AskTell(box, method="cmaes", max_evals=1e5),  # noqa: B023
        }
        times = np.min([[one_turn(make(), turns) for make in searches.values()] for _ in range(4)], axis=0)
        each = (
            f"{name} {1e6 * t:.0f} us ({t / times[0]:.2f})" for name, t in zip(searches, times, strict=True)
        )
        print(f"ask and tell of {size} points, n = {dim}:", ", ".join(each))


def one_turn(search, turns):
    """Seconds for an ask and a tell, with an objective that costs next to nothing."""

    def work():
        for _ in range(turns):
            points = search.ask()
            values = np.abs(np.asarray(points) - 0.3).sum(axis=1)
            search.tell(values) if isinstance(search, jm.AskTell) else search.tell(points, values.tolist())

    return timed(work)[0] / turns


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ["calls", "ask-tell"]:
        {"calls": calls, "ask-tell": ask_tell}[name]()
