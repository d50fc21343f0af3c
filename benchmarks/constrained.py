"""The default beside SciPy on the 24 problems of CEC 2006: the points needed to come within 1e-4 of the best.

    python benchmarks/constrained.py --budgets 5000 50000

A point counts once, whichever functions see it. As the competition's rules say, an equality is met within
1e-4. Every solver gets plain Python functions, and a peer is started again if it ends with points left.
"""

import argparse
import contextlib
import warnings

import numpy as np
import pygmo
from scipy import optimize

TOLERANCE = 1e-4
# The competition's report has a better value than the point that comes with the problem.
BETTER = {17: 8853.5338748065}


class Finished(Exception):
    """The budget is spent, or the problem solved."""


class Scored:
    def __init__(self, number, budget):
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


PEERS = {"slsqp": slsqp, "differential_evolution": differential_evolution}


def solved(solver, number, budget, seed):
    task, rng = Scored(number, budget), np.random.default_rng([number, seed])
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        while solver in PEERS:
            PEERS[solver](task, rng)

        import jax

        import jaxmonkey as jm

        jax.config.update("jax_enable_x64", True)
        fun, limits = jm.joint(jm.host(lambda x: (task.value(x), task.limits(x))))
        options = {"constraints": limits, "max_evals": budget, "seed": 100 * seed + number}
        jm.minimize(fun, task.bounds, method=solver, **options)
    return task


def cell(tasks):
    """The median run: the points that it took, or else its error."""
    task = sorted(tasks, key=lambda task: (task.solved_at or np.inf, task.error))[len(tasks) // 2]
    text = "infeasible" if task.error == np.inf else f"error {task.error:.1g}"
    return f"{task.solved_at:,}" if task.solved_at else text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=["auto", *PEERS], help="peers, or keys of jm.METHODS")
    parser.add_argument("--problems", nargs="+", type=int, default=range(1, 25))
    parser.add_argument("--budgets", nargs="+", type=int, default=[5000])
    parser.add_argument("--runs", type=int, default=1)
    options = parser.parse_args()
    columns = [(solver, budget) for budget in options.budgets for solver in options.solvers]
    print("| problem | n | equalities |", " | ".join(f"{s}, {budget:,}" for s, budget in columns), "|")
    totals = np.zeros((2, len(columns)))
    for number in options.problems:
        table = [[solved(s, number, budget, seed) for seed in range(options.runs)] for s, budget in columns]
        first = table[0][0]
        totals[int(first.equalities > 0)] += [np.mean([bool(t.solved_at) for t in tasks]) for tasks in table]
        cells = f"g{number:02}", len(first.lower), first.equalities, *map(cell, table)
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    for name, counts in zip(("solved, without equalities", "solved, with"), totals, strict=True):
        print(f"| {name} | | |", " | ".join(f"{count:.3g}" for count in counts), "|")


if __name__ == "__main__":
    main()
