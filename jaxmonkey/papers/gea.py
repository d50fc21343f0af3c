"""The experiments of the Guiding Evolutionary Algorithm's paper, in 10, 20 and 30 dimensions."""

import functools
from collections.abc import Sequence

from jaxmonkey import problems
from jaxmonkey.core.method import Method
from jaxmonkey.methods.baselines.bat import Bat
from jaxmonkey.methods.baselines.pso import PSO
from jaxmonkey.methods.guiding.gea import GEA
from jaxmonkey.papers import figures, verdicts
from jaxmonkey.papers.experiment import Experiment, Line, grouped, runs_note
from jaxmonkey.papers.figures import Row
from jaxmonkey.reports.typeset import number
from jaxmonkey.studies import Cell, Table

TITLE = "Guiding Evolutionary Algorithm (Cao, Xu and Goodman 2016)"
PUBLISHED_RUNS, NEGLIGIBLE = 20, 1e-8
DIMS = {"2": "10", "3": "20", "4": "30"}
STATISTICS = "best", "worst", "mean", "median", "deviation"
QUOTED = "FEA"  # the paper does not define it
PUBLISHED = figures.read("gea-2-4")


def method(name: str, budget: int, dim: int) -> Method:
    """Section 4.2: GEA runs 50 generations and the others 500, so the budget sets the population."""
    if name == "GEA":
        block = 1 if dim == 10 else 10  # the paper's 1 is slow, and in 10 dimensions they give like results
        return GEA(population_size=budget // 50, step_interval=(0, 2), mutation_limit=0.2, block_size=block)
    if name == "PSO":
        return PSO(population_size=budget // 500, inertia=0.7, cognitive=1.5, social=1.5, velocity_limit=1)
    # The paper's r0 = 0.8 is read as the chance to walk: as the chance to fly, BA stalls on the sphere.
    return Bat(population_size=budget // 500, pulse_rate=0.2, loudness_decay=0.9, walk_scale=1, block_size=1)


def cell(row: Row) -> Cell:
    problem, budget = problems.get(f"gea/{row['problem']}", int(row["dim"])), int(row["evaluations"])
    runs = 4 if row["method"] == "BA" and problem.dim > 10 else PUBLISHED_RUNS  # bats move one at a time
    return Cell(method(row["method"], budget, problem.dim), problem, runs=runs, max_evals=budget)


def table(name: str, lines: Sequence[Line]) -> list[Table]:
    rows: list[list] = []
    quoted = {row["problem"]: row for row in PUBLISHED if (row["method"], row["dim"]) == (QUOTED, DIMS[name])}
    for function, case in grouped(lines, "problem").items():
        for line in case:
            ours, paper = line.ours, line.published
            pairs = (f"{number(getattr(ours, column), 3)} ({paper[column]})" for column in STATISTICS)
            verdict = verdicts.on_value(ours.median, paper["median"], line.f_min, NEGLIGIBLE)
            rows.append([function, paper["method"], *pairs, verdict])
        rows.append([function, QUOTED, *(f"({quoted[function][column]})" for column in STATISTICS), "quoted"])
    note = f"The paper's figures are in brackets. {runs_note(lines, PUBLISHED_RUNS)} " + verdicts.value_rule(
        "median", NEGLIGIBLE
    )
    return [
        Table(f"Table {name}: n = {DIMS[name]}", ["function", "method", *STATISTICS, "verdict"], rows, note)
    ]


EXPERIMENTS = [
    Experiment(
        [row for row in PUBLISHED if row["dim"] == dim and row["method"] != QUOTED],
        cell,
        {name: functools.partial(table, name)},
        lambda row: row["method"] == "GEA" or row["evaluations"] == "50000",
    )
    for name, dim in DIMS.items()
]
