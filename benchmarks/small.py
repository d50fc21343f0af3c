"""Small calls, once compiled: `minimize` beside SciPy's differential evolution, and AskTell beside pycma.

    python -m benchmarks.small [calls] [ask-tell]

All keep their default settings. The contenders take turns, and a time is the median over the seeds.
"""

import functools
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
        size = jm.Auto.usual_batch(dim)
        searches = {
            "pycma": pycma_turns,
            "default": our_turns,
            "cmaes": functools.partial(our_turns, method="cmaes"),
        }
        rounds = [[timed(make(dim, turns))[0] / turns for make in searches.values()] for _ in range(4)]
        times = np.min(rounds, axis=0)
        each = (
            f"{name} {1e6 * t:.0f} us ({t / times[0]:.2f})" for name, t in zip(searches, times, strict=True)
        )
        print(f"ask and tell of {size} points, n = {dim}:", ", ".join(each))


def nearly_free(points):
    return np.abs(np.asarray(points) - 0.3).sum(axis=1)


def pycma_turns(dim, turns):
    search = cma.CMAEvolutionStrategy(np.ones(dim), 2, {"bounds": [-5, 5], "verbose": -9})

    def work():
        for _ in range(turns):
            points = search.ask()
            search.tell(points, nearly_free(points).tolist())

    return work


def our_turns(dim, turns, method="auto"):
    search = jm.AskTell([(-5, 5)] * dim, method, max_evals=1e5)
    first = search.init(0)

    def work():
        state = first
        for _ in range(turns):
            points, state = search.ask(state)
            state = search.tell(state, nearly_free(points))
        return state

    return work


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ["calls", "ask-tell"]:
        {"calls": calls, "ask-tell": ask_tell}[name]()
