"""The 24 constrained problems of CEC 2006: those that are solved to 1e-4 within 5,000 points.

A point counts once, whichever functions see it. As the competition's rules say, an equality is met within
1e-4. Every solver gets plain Python functions, and a peer is started again if it ends with points left.
"""

import contextlib

import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.scorecard.line import Finished, Line

BUDGET = 5000
TOLERANCE = 1e-4
# The competition's report has a better value than the point that comes with the problem.
BETTER = {17: 8853.5338748065}
KINDS = {
    "with inequalities alone": (1, 2, 4, 6, 7, 8, 9, 10, 12, 16, 18, 19, 24),
    "with equalities": (3, 5, 11, 13, 14, 15, 17, 20, 21, 22, 23),
}


class Scored:
    def __init__(self, number, budget):
        import pygmo

        source = pygmo.cec2006(number)
        self.problem, self.budget = pygmo.problem(source), budget
        self.lower, self.upper = self.problem.get_bounds()
        self.equalities = self.problem.get_nec()
        self.least = BETTER.get(number, self.problem.fitness(source.best_known())[0])
        self.seen, self.solved_at, self.error = {}, None, np.inf

    def numbers(self, x):
        """The value, the equalities, and the inequalities."""
        x = np.clip(x, self.lower, self.upper)
        if (key := x.tobytes()) not in self.seen:
            if len(self.seen) == self.budget or self.solved_at:
                raise Finished
            numbers = self.seen[key] = self.problem.fitness(x)
            if (self.banded(numbers) <= 0).all() and numbers[0] - self.least < self.error:
                self.error = numbers[0] - self.least
                self.solved_at = len(self.seen) if self.error <= TOLERANCE else None
        return self.seen[key]

    def banded(self, numbers):
        errors = numbers[1 : 1 + self.equalities]
        return np.concatenate([errors - TOLERANCE, -errors - TOLERANCE, numbers[1 + self.equalities :]])

    def value(self, x):
        return self.numbers(x)[0]

    def limits(self, x):
        return self.banded(self.numbers(x))

    @property
    def bounds(self):
        return optimize.Bounds(self.lower, self.upper)


def slsqp(task, rng):
    # It ends a hair outside its constraints, so it is asked to stay a hair inside.
    rule = {"type": "ineq", "fun": lambda x: -task.limits(x) - 1e-9}
    start, options = rng.uniform(task.lower, task.upper), {"maxiter": 500, "ftol": 1e-10}
    optimize.minimize(
        task.value, start, method="SLSQP", bounds=task.bounds, constraints=rule, options=options
    )


def differential_evolution(task, rng):
    rule = optimize.NonlinearConstraint(task.limits, -np.inf, 0)
    optimize.differential_evolution(
        task.value, task.bounds, constraints=rule, tol=1e-8, polish=False, rng=rng
    )


PEERS = {"SLSQP": slsqp, "differential_evolution": differential_evolution}


def points_needed(solver, setting, number):
    """For each run; 0 if it fails. The runs go together, since each problem compiles a program of its own."""
    tasks = {seed: Scored(number, BUDGET) for seed in setting.seeds(3)}
    for seed, task in tasks.items():
        rng = np.random.default_rng([number, seed])
        with contextlib.suppress(Finished):
            while solver in PEERS:
                PEERS[solver](task, rng)
            fun, limits = jm.joint(jm.host(lambda x, task=task: (task.value(x), task.limits(x))))
            options = {"constraints": limits, "max_evals": BUDGET, "seed": seed, "progress": False}
            jm.minimize(fun, task.bounds, method=setting.method(), **options)
    return [task.solved_at or 0 for task in tasks.values()]


def solved(points):
    return (np.array(points) > 0).mean(axis=1).sum()


def title(kind):
    return f"CEC 2006, solved of {len(KINDS[kind])} {kind}"


def lines(setting):
    for kind, numbers in KINDS.items():
        yield Line(title(kind), points_needed, [(number,) for number in numbers], solved, peers=tuple(PEERS))
