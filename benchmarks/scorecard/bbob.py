"""BBOB's 24 functions: the share of 51 targets, from 1e2 to 1e-8, that a run reaches.

A peer starts again if it ends with evaluations left.
"""

import contextlib
import functools
import itertools

import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.scorecard.line import Finished, Line

TARGETS = np.logspace(2, -8, 51)
FUNCTIONS = range(1, 25)
LOWER, UPPER = -5.0, 5.0


class Scored:
    """A problem that keeps the least error, and ends a peer when nothing more can count."""

    def __init__(self, function, instance, dim, budget):
        import ioh

        self.problem = ioh.get_problem(function, instance, dim, ioh.ProblemClass.BBOB)
        self.optimum, self.dim, self.budget = self.problem.optimum.y, dim, budget
        self.used, self.error = 0, np.inf

    def __call__(self, x):
        if self.used == self.budget or self.is_solved:
            raise Finished
        return self.of_rows([x])[0]

    def of_rows(self, points):
        values = np.array(self.problem(np.asarray(points).tolist()))
        self.used, self.error = self.used + len(values), min(self.error, values.min() - self.optimum)
        return values

    @property
    def is_solved(self):
        return self.error <= TARGETS[-1]

    @property
    def targets(self):
        return int((self.error <= TARGETS).sum())


def pycma(fun, rng, bipop):
    import cma

    options = {"bounds": [LOWER, UPPER], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    cma.fmin2(fun, lambda: rng.uniform(-4, 4, fun.dim), 2, options, restarts=9, bipop=bipop)


def local(fun, rng, method, **options):
    bounds = [(LOWER, UPPER)] * fun.dim
    optimize.minimize(fun, rng.uniform(-4, 4, fun.dim), method=method, bounds=bounds, options=options)


def dual_annealing(fun, rng):
    optimize.dual_annealing(fun, [(LOWER, UPPER)] * fun.dim, maxiter=10**6, rng=rng)


def differential_evolution(fun, rng):
    optimize.differential_evolution(fun, [(LOWER, UPPER)] * fun.dim, rng=rng)


PEERS = {
    "pycma IPOP": functools.partial(pycma, bipop=False),
    "pycma BIPOP": functools.partial(pycma, bipop=True),
    "dual_annealing": dual_annealing,
    "differential_evolution": differential_evolution,
    "SLSQP": functools.partial(local, method="SLSQP", ftol=1e-12, maxiter=10**6),
}


def by_evaluations(solver, setting, dim, budget, function, instance, repeat):
    fun, seed = Scored(function, instance, dim, budget), 10_000 * repeat + 100 * instance + function
    if solver in PEERS:
        rng = np.random.default_rng(seed)
        with contextlib.suppress(Finished):
            while True:
                PEERS[solver](fun, rng)
        return fun.targets
    objective, box = jm.host(fun.of_rows, vectorized=True), jm.Box(LOWER, UPPER, shape=dim)
    options = {"max_evals": budget, "seed": seed, "target": fun.optimum + 0.99 * TARGETS[-1]}
    result = jm.minimize(objective, box, method=setting.method(), progress=False, **options)
    assert fun.used == result.nfev <= budget
    return fun.targets


def batches_of_default(fun, width, seed, method):
    """Yields after each batch."""
    search = jm.AskTell(jm.Box(LOWER, UPPER, shape=fun.dim), method, batch=width, max_evals=fun.budget)
    state = search.init(seed)
    while True:
        points, state = search.ask(state)
        state = search.tell(state, fun.of_rows(points))
        yield


def curve(solver, dim, batches, width, function, instance):
    """The targets that are reached after each batch."""
    fun, reached = Scored(function, instance, dim, batches * width), np.full(batches, len(TARGETS))
    for batch, _ in zip(range(batches), solver(fun, width, 100 * instance + function), strict=False):
        assert fun.used == (batch + 1) * width
        reached[batch] = fun.targets
        if fun.is_solved:
            break
    return reached


def by_batches(solver, setting, *case):
    return int(curve(functools.partial(batches_of_default, method=setting.method()), *case)[-1])


def share(targets):
    return np.mean(targets) / len(TARGETS)


def lines(setting):
    def cases(*sizes, instances=3, repeats=None):
        more = [range(repeats)] if repeats else []
        return [(*sizes, *case) for case in itertools.product(FUNCTIONS, setting.seeds(instances), *more)]

    widths = (10, 100, 16, "0.42"), (10, 100, 128, "more"), (10, 100, 1024, "0.78"), (40, 200, 1024, "0.35")
    for dim, batches, width, goal in widths:
        title = f"BBOB, n = {dim}, {batches} batches of {width:,}"
        yield Line(title, by_batches, cases(dim, batches, width), share, goal)

    peers = "pycma IPOP", "pycma BIPOP", "dual_annealing", "differential_evolution"
    # One lucky run moves a share by 0.01, so the cheap sizes are repeated with other seeds.
    for dim, repeats, goal in (2, 3, "0.93"), (5, 3, "0.85"), (10, 2, "0.79"), (40, 1, "0.62"):
        runs = cases(dim, 2000 * dim, repeats=repeats)
        yield Line(f"BBOB, n = {dim}, 2,000 n", by_evaluations, runs, share, goal, peers)
    for dim in 2, 5, 10, 20:
        runs = cases(dim, 50 * dim, repeats=1)
        yield Line(f"BBOB, n = {dim}, 50 n", by_evaluations, runs, share, peers=("SLSQP", "dual_annealing"))
