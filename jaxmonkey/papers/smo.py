"""The experiment of the Spider Monkey Optimization paper, and the statistics that it draws from it."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxmonkey import problems
from jaxmonkey.methods.baselines.abc import ABC
from jaxmonkey.methods.baselines.de import DE
from jaxmonkey.methods.baselines.pso import PSO
from jaxmonkey.methods.cmaes.cmaes import CMAES
from jaxmonkey.methods.spider.smo import SMO
from jaxmonkey.papers import figures, verdicts
from jaxmonkey.papers.experiment import Experiment, Line, complete_cases, grouped, runs_note
from jaxmonkey.papers.figures import Row
from jaxmonkey.reports.tables import acceleration_of
from jaxmonkey.studies import Cell, Table, statistics

TITLE = "Spider Monkey Optimization (Bansal, Sharma, Jadon and Clerc 2014)"
PUBLISHED_RUNS, BUDGET, EVALUATIONS_FACTOR = 100, 200_000, 1.25
TRIALS = "SMO counting trials"  # the reading that comes closest to the paper's figures
READINGS = {"iterations": "SMO", "trials": TRIALS}
RUNS = {"SMO": PUBLISHED_RUNS, TRIALS: PUBLISHED_RUNS, "DE": 20, "PSO": 20, "ABC": 20, "CMA-ES": 10}
PUBLISHED_SMO = SMO(
    population_size=50,
    max_groups=5,
    global_leader_limit=50,
    local_leader_limit=1500,
    perturbation_rate=(0.1, 0.4),
)
METHODS = {  # section 5.1
    "SMO": PUBLISHED_SMO,
    "DE": DE(population_size=50, weight=0.5, crossover_rate=0.9, strategy="rand/1/bin"),
    "PSO": PSO(population_size=50, inertia=(1.0, 0.1), cognitive=2, social=2),
    "ABC": ABC(population_size=50, limit=1500),
    "CMA-ES": CMAES(),
}
NAMES = list(METHODS)  # those that the paper compares
METHODS[TRIALS] = dataclasses.replace(PUBLISHED_SMO, local_limit_counts="trials")
WEIGHTS = {
    "equal": (1 / 3, 1 / 3, 1 / 3),
    "success rate": (1, 0, 0),
    "evaluations": (0, 1, 0),
    "deviation": (0, 0, 1),
}
QUICK = "f4", "f5", "f18", "f20", "f23", "f9", "f19", "f26"
RULES = (
    "AFE: mean evaluations. SR: success %. "
    f"Verdicts: evaluations agree within a factor of {EVALUATIONS_FACTOR}; {verdicts.SUCCESS_RULE}."
)

_suite = functools.cache(problems.suite)


def cell(row: Row) -> Cell:
    problem, target = problems.get(f"smo/{row['problem']}"), _suite("smo")[row["problem"]].target
    return Cell(METHODS[row["method"]], problem, runs=RUNS[row["method"]], max_evals=BUDGET, target=target)


def table_2(lines: Sequence[Line]) -> list[Table]:
    def row(line: Line) -> list:
        ours, paper = line.ours, line.published
        return [
            *(paper["problem"], paper["deviation"], ours.deviation, paper["error"], ours.mean - line.f_min),
            *(figures.count(paper["evaluations"]), round(ours.mean_evaluations)),
            _on_evaluations(line),
            *(int(paper["successes"]), 100 * ours.success_rate),
            _on_successes(line),
        ]

    columns = ["function", "paper SD", "SD", "paper ME", "ME", "paper AFE", "AFE", "AFE verdict"]
    columns += ["paper SR", "SR", "SR verdict"]
    note = f"SD and ME: the error's deviation and mean. {RULES}"
    by_method = grouped(lines, "method")
    return [
        Table(f"Table 2: {name}", columns, [*map(row, own)], f"{runs_note(own, PUBLISHED_RUNS)} {note}", 3)
        for name in NAMES
        if (own := by_method.get(name))
    ]


def readings_table(lines: Sequence[Line]) -> list[Table]:
    """SMO's part of Table 2, with the local leader limit in iterations, as in the text, and in trials."""
    cases = complete_cases(lines, list(READINGS.values()))
    if not cases:
        return []
    rows = []
    for function, case in cases.items():
        paper = case[0].published
        row: list = [function, f"{paper['successes']}, {figures.count(paper['evaluations']):,}"]
        for line in case:
            ours = f"{100 * line.ours.success_rate:.0f}, {line.ours.mean_evaluations:,.0f}"
            row += [ours, _on_successes(line), _on_evaluations(line)]
        rows.append(row)
    columns = [column for name in READINGS for column in (name, f"{name} SR verdict", f"{name} AFE verdict")]
    runs = runs_note([line for case in cases.values() for line in case], PUBLISHED_RUNS)
    note = f"SR, AFE, with each value of local_limit_counts. {runs} {RULES}"
    return [Table("Table 2: two readings of SMO", ["function", "paper", *columns], rows, note)]


def _on_evaluations(line: Line) -> str:
    return verdicts.by_factor(line.ours.mean_evaluations, _published(line, "evaluations"), EVALUATIONS_FACTOR)


def _on_successes(line: Line) -> str:
    success, published = line.outcome.result.success, int(line.published["successes"])
    return verdicts.on_successes(int(success.sum()), len(success), published, PUBLISHED_RUNS)


def published_signs(evaluations: Sequence[float]) -> str:
    """A line of Table 3, from Table 2's mean evaluations. SMO's come first."""
    own, *others = evaluations
    return " ".join("+" if own < other else "-" if own > other else "=" for other in others)


def table_3(lines: Sequence[Line]) -> list[Table]:
    rows: list[list] = []
    for function, case in complete_cases(lines, NAMES).items():
        own, *others = (line.outcome.result.nfev for line in case)
        tests = statistics.rank_tests([(own, other) for other in others], corrected=False)
        ours = " ".join(test.sign for test in tests)
        paper = published_signs([_published(line, "evaluations") for line in case])
        rows.append([function, paper, ours, None if "?" in ours else _on_signs(ours, paper)])
    plus = [sum(row[column].count("+") for row in rows) for column in (1, 2)]
    note = (
        f"SMO against {', '.join(NAMES[1:])}: + where it needs significantly fewer evaluations, at 5% "
        f"without a correction. Of {4 * len(rows)} signs, {plus[0]} are + in the paper and {plus[1]} here. "
        "The paper's minus signs are restored from its Table 2. Verdict: a line agrees unless a sign is "
        "reversed, and is worse if SMO loses a comparison that it won."
    )
    return [Table("Table 3: Mann-Whitney tests", ["function", "paper", "ours", "verdict"], rows, note)]


def _on_signs(ours: str, paper: str) -> str:
    pairs = set(zip(ours, paper, strict=True))
    return (
        verdicts.WORSE if ("-", "+") in pairs else verdicts.BETTER if ("+", "-") in pairs else verdicts.AGREES
    )


def table_4(lines: Sequence[Line]) -> list[Table]:
    rows = []
    for function, (own, *others) in complete_cases(lines, NAMES).items():
        row: list = [function]
        for line in others:
            paper = statistics.acceleration_rate(*(_published(one, "evaluations") for one in (line, own)))
            ours = acceleration_of(own.outcome, line.outcome)
            row += [paper, ours, ours and verdicts.by_factor(1 / ours, 1 / paper, EVALUATIONS_FACTOR**2)]
        rows.append(row)
    columns = [column for name in NAMES[1:] for column in (f"paper {name}", name, f"{name} verdict")]
    note = (
        "A method's mean evaluations over SMO's: a bound if one never succeeds, and none if neither does. "
        f"Verdict: the rates agree within a factor of {EVALUATIONS_FACTOR**2:.2f}; better means for SMO."
    )
    return [Table("Table 4: acceleration rate", ["function", *columns], rows, note, digits=3)]


def index_table(lines: Sequence[Line]) -> list[Table]:
    """Figure 8, whose curves are straight lines between these indices."""
    cases = list(complete_cases(lines, NAMES).values())
    if not cases:
        return []
    names = "success_rate", "mean_evaluations", "deviation"
    rate, evaluations, deviation = ([[getattr(x.ours, n) for x in case] for case in cases] for n in names)
    percent, paper_evaluations, paper_deviation = (
        np.array([[_published(line, column) for line in case] for case in cases])
        for column in ("successes", "evaluations", "deviation")
    )
    rows = []
    for name, weights in WEIGHTS.items():
        own = statistics.performance_index(rate, evaluations, deviation, weights)
        theirs = statistics.performance_index(percent / 100, paper_evaluations, paper_deviation, weights)
        places = [int((index > index[0]).sum()) + 1 for index in (own, theirs)]
        rows.append([name, *np.ravel([theirs, own], order="F"), verdicts.by_factor(places[0], places[1], 1)])
    columns = [column for name in NAMES for column in (f"paper {name}", name)]
    note = (
        f"Over {len(cases)} functions. The paper's indices are computed from its Table 2. "
        "Verdict: a line agrees if SMO has the same place among the five."
    )
    return [Table("Figure 8: performance index", ["weight on", *columns, "verdict"], rows, note, digits=2)]


def _published(line: Line, column: str) -> float:
    return figures.value(line.published[column])


def _rows() -> list[Row]:
    published = sorted(figures.read("smo-2"), key=lambda row: NAMES.index(row["method"]))
    return published + [row | {"method": TRIALS} for row in published if row["method"] == "SMO"]


EXPERIMENTS = [
    Experiment(
        _rows(),
        cell,
        {
            "2": lambda lines: readings_table(lines) + table_2(lines),
            "3": table_3,
            "4": table_4,
            "index": index_table,
        },
        lambda row: row["problem"] in QUICK,
    )
]
