"""The experiment of the MAKHA paper: the hybrid against its two parents on 27 functions."""

from collections.abc import Sequence

import numpy as np

from jaxmonkey import problems
from jaxmonkey.core.method import Method
from jaxmonkey.methods.krill.krill_herd import KrillHerd
from jaxmonkey.methods.krill.makha import MAKHA
from jaxmonkey.methods.monkey.ma import MA
from jaxmonkey.objective.problem import Problem
from jaxmonkey.papers import figures, verdicts
from jaxmonkey.papers.experiment import Experiment, Line, complete_cases, grouped, runs_note
from jaxmonkey.papers.figures import Row
from jaxmonkey.problems.suites import TABLES
from jaxmonkey.reports import statistics
from jaxmonkey.studies import Cell, Table

TITLE = "MAKHA (Khalil, Fateen and Bonilla-Petriciolet 2015)"
PUBLISHED_RUNS, POPULATION, HIGH_DIMENSION = 30, 100, 50
TOLERANCE = 1e-10  # within this, the paper counts the minimum as found
REACH = 1e-4
NAMES = "MAKHA", "MA", "KHA"
OTHER_VARIANT = "MAKHA I in 50 dimensions"
DIAGONAL = "MAKHA II along the diagonal"  # the reading that gives the paper's figures, against its text
READINGS = {"text": "MAKHA", "diagonal": DIAGONAL}
FACTORS = 1, 10, 1000
RULES = (
    f"{verdicts.value_rule('mean', TOLERANCE)} Reached: the median run is at most {REACH:g} above the "
    "paper's mean."
)


def method(name: str, problem: Problem) -> Method:
    """Table 3. It has no step length for MA: this is the MA paper's for climbs of 30 steps."""
    if name == "KHA":
        return KrillHerd(variant="IV", population_size=POPULATION)
    if name == DIAGONAL:
        return MAKHA("II", POPULATION, draws="agent", somersault_bounds="clip", radius_widths="sum")
    if name != "MA":
        second = name == "MAKHA" and problem.dim == HIGH_DIMENSION
        return MAKHA(variant="II" if second else "I", population_size=POPULATION)
    radius = np.mean(np.subtract(problem.box.upper, problem.box.lower)) / 2
    return MA(
        population_size=POPULATION,
        climb_steps=30,
        step_length=1e-6,
        eyesight=10 if radius >= 100 else 1,
        somersault_interval=(-10, 30) if radius >= 500 else (-1, 1),
        pivot="origin",
        somersault_form="absolute",
    )


def cell(row: Row) -> Cell:
    problem = problems.get(f"makha/{row['problem']}")
    runs = 6 if problem.dim == HIGH_DIMENSION else PUBLISHED_RUNS if row["method"] == "MAKHA" else 10
    if row["method"] == DIAGONAL:
        runs = 10
    return Cell(method(row["method"], problem), problem, runs=runs, max_iters=int(row["iterations"]))


def _function(line: Line) -> str:
    problem = line.published["problem"]
    return f"{problem} {TABLES['makha'][problem].function}"


def _reached(line: Line) -> str:
    # Some published means are rounded to below the minimum.
    goal = max(figures.value(line.published["mean"]), line.f_min) + REACH
    return "yes" if line.ours.median <= goal else "no"


def table_4(lines: Sequence[Line]) -> list[Table]:
    def row(line: Line) -> list:
        ours, paper = line.ours, line.published
        return [
            *(_function(line), line.outcome.dim),
            *(paper["mean"], line.shown(ours.mean), paper["deviation"], ours.deviation),
            verdicts.on_value(ours.mean, paper["mean"], line.f_min, TOLERANCE),
            *(line.shown(ours.median), _reached(line)),
        ]

    columns = ["function", "n", "paper mean", "mean", "paper deviation", "deviation", "verdict"]
    columns += ["median", "reached"]
    note = f"{RULES} A ? marks a figure whose digits could be divided another way."
    return [
        Table(f"Table 4: {name}", columns, [*map(row, own)], f"{runs_note(own, PUBLISHED_RUNS)} {note}", 3)
        for name, own in grouped(lines, "method").items()
        if name != DIAGONAL
    ]


def readings_table(lines: Sequence[Line]) -> list[Table]:
    """The large functions of Table 4, under the text's reading and the one that gives its figures."""
    cases = list(complete_cases(lines, list(READINGS.values())).values())
    if not cases:
        return []
    rows = []
    for case in cases:
        row = [_function(case[0]), case[0].published["mean"]]
        for line in case:
            verdict = verdicts.on_value(line.ours.mean, line.published["mean"], line.f_min, TOLERANCE)
            row += [f"{line.shown(line.ours.mean)} ({line.shown(line.ours.median)})", verdict, _reached(line)]
        rows.append(row)
    columns = [column for name in READINGS for column in (name, f"{name} verdict", f"{name} reached")]
    runs = " and ".join(str(len(line.outcome.values)) for line in cases[0])
    note = (
        'Mean (median). The diagonal reading has draws="agent", somersault_bounds="clip" and '
        'radius_widths="sum". '
        f"Runs: {runs}; in the paper, {PUBLISHED_RUNS}. {RULES}"
    )
    return [Table("Table 4: two readings of MAKHA II", ["function", "paper mean", *columns], rows, note)]


def profile_table(lines: Sequence[Line]) -> list[Table]:
    """Figure 9."""
    cases = list(complete_cases(lines, NAMES).values())
    if not cases:
        return []
    paper = _profile([[_published_error(line) for line in case] for case in cases])
    ours = _profile([[line.ours.mean - line.f_min for line in case] for case in cases])
    rows = []
    for name, theirs, own in zip(NAMES, paper, ours, strict=True):
        places = [int((counts[:, 1] > one[1]).sum()) + 1 for counts, one in ((ours, own), (paper, theirs))]
        rows.append([name, *np.ravel([theirs, own], order="F"), verdicts.by_factor(places[0], places[1], 1)])
    levels = "sole best", "best", *(f"within {factor}" for factor in FACTORS[1:])
    columns = [column for level in levels for column in (f"paper {level}", level)]
    note = (
        f"On how many of {len(cases)} functions a method's mean error is the least, or within a factor of "
        f"the least. Errors under {TOLERANCE:g} tie. The paper's counts are computed from its Table 4. "
        "Verdict: a method agrees if it has the same place in the column 'best'."
    )
    return [Table("Figure 9: performance profile", ["method", *columns, "verdict"], rows, note)]


def _published_error(line: Line) -> float:
    """Zero where the printed mean is the minimum, rounded."""
    mean = line.published["mean"]
    error = figures.value(mean) - line.f_min
    return 0 if error < figures.rounding(mean) else error


def _profile(errors: Sequence[Sequence[float]]) -> np.ndarray:
    """For each method, the functions on which it alone is the best, and those within each of `FACTORS`."""
    ratios = statistics.performance_ratios(np.maximum(errors, TOLERANCE))
    alone = (ratios == 1) & ((ratios == 1).sum(axis=1, keepdims=True) == 1)
    return np.stack([alone, *(ratios <= factor for factor in FACTORS)]).sum(axis=1).T


def _rows() -> list[Row]:
    published = figures.read("makha-4")
    wide = [row for row in published if TABLES["makha"][row["problem"]].dim == HIGH_DIMENSION]
    own = [row for row in wide if row["method"] == "MAKHA"]
    return published + [row | {"method": name} for name in (OTHER_VARIANT, DIAGONAL) for row in own]


EXPERIMENTS = [
    Experiment(
        _rows(),
        cell,
        {"4": lambda lines: readings_table(lines) + table_4(lines), "profile": profile_table},
        lambda row: row["problem"] in ("f1", "f2", "f3", "f4", "f9", "f10", "f16", "f18", "f27"),
    )
]
