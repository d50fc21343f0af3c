"""Other libraries on the same work. Each function sets up a job, which returns the evaluations it made.

Slow peers do fewer runs, or shorter ones, which does not change their cost per evaluation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import numpy_methods
from benchmarks.work import BOUND, POPULATION, rastrigin
from jaxmonkey.run.devices.hardware import cores

plain_rastrigin = functools.partial(rastrigin, xp=np)


def about(coordinates, dim, evals, least=10):
    """Whole generations that come to about this many coordinates, and at most `evals` evaluations."""
    return min(max(coordinates // (dim * POPULATION), least), evals // POPULATION)


def evosax(name, dim, runs, evals):
    from evosax import algorithms

    algorithm = getattr(algorithms, name)(population_size=POPULATION, solution=jnp.zeros(dim))
    params, generations = algorithm.default_params, about(40_000_000 // runs, dim, evals)
    if name == "DifferentialEvolution":
        params = params.replace(elitism=False)  # DE/rand/1/bin, like the others

    def generation(state, key):
        asking, telling = jax.random.split(key)
        points, state = algorithm.ask(asking, state, params)
        points = points.clip(-BOUND, BOUND)
        return algorithm.tell(telling, points, rastrigin(points), state, params)[0], None

    def run(key):
        placing, starting, evolving = jax.random.split(key, 3)
        points = jax.random.uniform(placing, (POPULATION, dim), minval=-BOUND, maxval=BOUND)
        start = (points[0],) if name == "Sep_CMA_ES" else (points, rastrigin(points))
        state = algorithm.init(starting, *start, params)
        return jax.lax.scan(generation, state, jax.random.split(evolving, generations))[0].best_fitness

    batch, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), runs)
    return lambda: batch(keys).block_until_ready().size * (generations + (name != "Sep_CMA_ES")) * POPULATION


def pygmo(name, dim, runs, evals):
    """Its own C++ Rastrigin, with one thread island on each core."""
    import pygmo as pg

    generations = about(20_000_000, dim, evals)
    settings = {"de": {"variant": 7, "ftol": 0, "xtol": 0}, "pso": {"variant": 1, "neighb_type": 1}}[name]
    algorithm, problem = getattr(pg, name)(gen=generations, **settings), pg.rastrigin(dim)

    def job():
        islands = pg.archipelago(
            cores(), algo=algorithm, prob=problem, pop_size=POPULATION, udi=pg.thread_island()
        )
        islands.evolve()
        islands.wait_check()
        return sum(island.get_population().problem.get_fevals() for island in islands)

    return job


def scipy_de(dim, runs, evals):
    from scipy.optimize import differential_evolution

    generations = about(10_000_000, dim, evals)
    start = np.random.default_rng(0).uniform(-BOUND, BOUND, (POPULATION, dim))
    options = {"strategy": "rand1bin", "vectorized": True, "updating": "deferred", "polish": False, "tol": 0}

    def job():
        bounds = [(-BOUND, BOUND)] * dim
        result = differential_evolution(
            lambda x: plain_rastrigin(x.T), bounds, maxiter=generations, init=start, **options
        )
        return (result.nit + 1) * POPULATION

    return job


def pycma(dim, runs, evals):
    import cma

    def job():
        options = {"CMA_diagonal": True, "popsize": POPULATION, "verbose": -9, "seed": 1}
        strategy = cma.CMAEvolutionStrategy(np.random.default_rng(0).uniform(-4, 4, dim), 2, options)
        for _ in range(about(300_000, dim, evals)):
            points = strategy.ask()
            strategy.tell(points, plain_rastrigin(np.array(points)).tolist())
        return strategy.countevals

    return job


def niapy_krill_herd(dim, runs, evals):
    from niapy.algorithms.basic import KrillHerd
    from niapy.problems import Problem
    from niapy.task import Task

    class Rastrigin(Problem):
        def _evaluate(self, x):
            return plain_rastrigin(x)

    def job():
        task = Task(Rastrigin(dim, -BOUND, BOUND), max_evals=about(15_000, dim, evals, least=3) * POPULATION)
        KrillHerd(population_size=POPULATION, seed=0).run(task)
        return task.evals

    return job


def mealpy_smo(dim, runs, evals):
    from mealpy import FloatVar
    from mealpy.swarm_based.SMO import DevSMO

    def job():
        calls = []
        bounds = FloatVar(lb=[-BOUND] * dim, ub=[BOUND] * dim)
        problem = {
            "obj_func": lambda x: calls.append(1) or plain_rastrigin(x),
            "bounds": bounds,
            "log_to": None,
        }
        DevSMO(epoch=about(60_000, dim, evals, least=2), pop_size=POPULATION).solve(problem, seed=0)
        return len(calls)

    return job


def plain_numpy(method, dim, runs, evals):
    budget = about(20_000_000, dim, evals) * POPULATION
    return lambda: numpy_methods.run(method, plain_rastrigin, -BOUND, BOUND, dim, 0, budget)[1]


# name: the jaxmonkey method that it is compared with, its set-up, whether it uses every core
PEERS = {
    "evosax DE": ("de", functools.partial(evosax, "DifferentialEvolution"), True),
    "pygmo DE": ("de", functools.partial(pygmo, "de"), True),
    "SciPy DE": ("de", scipy_de, False),
    "evosax PSO": ("pso", functools.partial(evosax, "PSO"), True),
    "pygmo PSO": ("pso", functools.partial(pygmo, "pso"), True),
    "evosax Sep-CMA-ES": ("sep-cmaes", functools.partial(evosax, "Sep_CMA_ES"), True),
    "pycma diagonal": ("sep-cmaes", pycma, False),
    "NiaPy Krill Herd": ("kh", niapy_krill_herd, False),
    "mealpy SMO": ("smo", mealpy_smo, False),
    "NumPy MAGA": ("maga", functools.partial(plain_numpy, numpy_methods.maga), False),
    "NumPy MA": ("ma", functools.partial(plain_numpy, numpy_methods.ma), False),
}
