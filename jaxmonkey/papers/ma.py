"""The experiments of the Monkey Algorithm's paper, each under three readings of the somersault."""

import functools
from collections.abc import Sequence

from jaxmonkey import problems
from jaxmonkey.methods.monkey.ma import MA
from jaxmonkey.papers import figures, verdicts
from jaxmonkey.papers.experiment import Experiment, Line, grouped, runs_note
from jaxmonkey.papers.figures import Row
from jaxmonkey.reports.typeset import number
from jaxmonkey.studies import Cell, Table

TITLE = "Monkey Algorithm (Zhao and Tang 2008)"
PUBLISHED_RUNS = 20
READINGS = {  # pivot and form
    "barycentre": ("barycentre", "toward"),  # the text
    "origin": ("origin", "toward"),
    "origin, eq. 5": ("origin", "absolute"),  # as the MAKHA paper describes MA
}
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
# What a quick reproduction keeps of the costly tables.
QUICK_FUNCTIONS = {"4": ("f1", "f2"), "6": ("f1", "f2", "f3", "f4", "f5"), "8": ("f2",)}
QUICK_READING = {"1": "barycentre", "6": "origin", "7": "origin", "8": "origin"}


def cell(row: Row) -> Cell:
    pivot, form = READINGS[row["method"]]
    method = MA(
        population_size=5,
        climb_steps=int(row["climb_steps"]),
        step_length=float(row["step_length"]),
        eyesight=float(row["eyesight"]),
        somersault_interval=(float(row["c"]), float(row["d"])),
        pivot=pivot,
        somersault_form=form,
    )
    name = "ma_example_1" if row["table"] == "1" else f"ma/{row['problem']}"
    runs = RUNS.get(row["table"], PUBLISHED_RUNS)
    return Cell(method, problems.get(name, int(row["dim"])), runs=runs, max_iters=int(row["cycles"]))


def table(name: str, lines: Sequence[Line]) -> list[Table]:
    negligible, readings, rows = 1e-6 if name == "1" else 1e-4, grouped(lines, "method"), []
    for function, case in grouped(lines, "problem").items():
        paper, finished = case[0].published, grouped(case, "method")
        row: list = [function, paper["mean"] + f" ({paper['variance']})" * bool(paper["variance"])]
        for reading in readings:
            row += _figures(finished[reading][0], negligible) if reading in finished else [None, None]
        rows.append(row)
    ours = [column for reading in readings for column in (reading, f"{reading} verdict")]
    note = f"Mean (variance). {runs_note(lines, PUBLISHED_RUNS)} {verdicts.value_rule('mean', negligible)}"
    title = f"Table {name.replace('-', ', ')}: {SUBJECTS[name]}"
    return [Table(title, ["function", "paper", *ours], rows, note)]


def _figures(line: Line, negligible: float) -> list[str]:
    ours = line.ours
    verdict = verdicts.on_value(ours.mean, line.published["mean"], line.f_min, negligible)
    return [f"{line.shown(ours.mean)} ({number(ours.deviation**2, 2)})", verdict]


def _is_quick(row: Row) -> bool:
    name, function, reading = row["table"], row["problem"], row["method"]
    return function in QUICK_FUNCTIONS.get(name, [function]) and reading == QUICK_READING.get(name, reading)


def _experiment(name: str) -> Experiment:
    published = [row for row in figures.read("ma") if row["table"] == name]
    readings = [reading for reading in READINGS if name not in LONG or reading != "barycentre"]
    return Experiment(
        [row | {"method": reading} for row in published for reading in readings],
        cell,
        {name: functools.partial(table, name)},
        quick=_is_quick,
        on_request=name in LONG,
    )


EXPERIMENTS = [_experiment(name) for name in SUBJECTS]
