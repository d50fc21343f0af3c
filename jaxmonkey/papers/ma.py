"""The experiments of the Monkey Algorithm's paper, each with the text's pivot and with the origin."""

import functools
from collections.abc import Sequence

from jaxmonkey import problems
from jaxmonkey.methods.ma import MA
from jaxmonkey.papers import figures, verdicts
from jaxmonkey.papers.experiment import Experiment, Line, grouped, runs_note
from jaxmonkey.papers.figures import Row
from jaxmonkey.studies import Cell, Table

TITLE = "Monkey Algorithm (Zhao and Tang 2008)"
PUBLISHED_RUNS = 20
PIVOTS = "barycentre", "origin"
SUBJECTS = {
    "1": "Example 1, negated",
    "4": "n = 30, one setting for all",
    "5": "Schwefel 2.26 with long somersaults",
    "6": "n = 30, a setting for each function",
    "7": "n = 1,000",
    "8": "n = 10,000",
    "7-f5": "n = 1,000",
    "8-f5": "n = 10,000",
}
# A run of Table 4 makes 2.4 million evaluations, and one of f5 in Tables 7 and 8 makes 30 million.
RUNS = {"4": 10, "6": 10, "7-f5": 2, "8-f5": 2}
LONG = "7-f5", "8-f5"


def cell(row: Row) -> Cell:
    method = MA(
        population_size=5,
        climb_steps=int(row["climb_steps"]),
        step_length=float(row["step_length"]),
        eyesight=float(row["eyesight"]),
        somersault_interval=(float(row["c"]), float(row["d"])),
        pivot=row["method"],
    )
    name = "ma_example_1" if row["table"] == "1" else f"ma/{row['problem']}"
    runs = RUNS.get(row["table"], PUBLISHED_RUNS)
    return Cell(method, problems.get(name, int(row["dim"])), runs=runs, max_iters=int(row["cycles"]))


def table(name: str, lines: Sequence[Line]) -> list[Table]:
    negligible, rows = 1e-6 if name == "1" else 1e-4, []
    for function, case in grouped(lines, "problem").items():
        published, by_pivot = case[0].published, grouped(case, "method")
        row: list = [function, published["mean"], published["variance"] or None]
        for pivot in PIVOTS:
            row += _figures(by_pivot[pivot][0], negligible) if pivot in by_pivot else [None] * 3
        rows.append(row)
    ours = [f"{pivot}{column}" for pivot in PIVOTS for column in ("", " variance", " verdict")]
    note = f"Mean final values. {runs_note(lines, PUBLISHED_RUNS)} {verdicts.value_rule('mean', negligible)}"
    title = f"Table {name.replace('-', ', ')}: {SUBJECTS[name]}"
    return [Table(title, ["function", "paper", "paper variance", *ours], rows, note, digits=3)]


def _figures(line: Line, negligible: float) -> list:
    ours = line.ours
    verdict = verdicts.on_value(ours.mean, line.published["mean"], line.f_min, negligible)
    return [line.shown(ours.mean), ours.deviation**2, verdict]


def _experiment(name: str) -> Experiment:
    published = [row for row in figures.read("ma") if row["table"] == name]
    return Experiment(
        [row | {"method": pivot} for row in published for pivot in PIVOTS[name in LONG :]],
        cell,
        {name: functools.partial(table, name)},
        quick=lambda row: row["problem"] not in ("f7", "f9"),
        on_request=name in LONG,
    )


EXPERIMENTS = [_experiment(name) for name in SUBJECTS]
