"""The experiment of the Spider Monkey Optimization paper, and the statistics that it draws from it."""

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
RUNS = {"SMO": PUBLISHED_RUNS, "DE": 20, "PSO": 20, "ABC": 20, "CMA-ES": 10}
METHODS = {  # section 5.1
    "SMO": SMO(
        population_size=50,
        max_groups=5,
        global_leader_limit=50,
        local_leader_limit=1500,
        perturbation_rate=(0.1, 0.4),
    ),
    "DE": DE(population_size=50, weight=0.5, crossover_rate=0.9, strategy="rand/1/bin"),
    "PSO": PSO(population_size=50, inertia=(1.0, 0.1), cognitive=2, social=2),
    "ABC": ABC(population_size=50, limit=1500),
    "CMA-ES": CMAES(),
}
NAMES = list(METHODS)
WEIGHTS = {
    "equal": (1 / 3, 1 / 3, 1 / 3),
    "success rate": (1, 0, 0),
    "evaluations": (0, 1, 0),
    "deviation": (0, 0, 1),
}
QUICK = "f4", "f5", "f18", "f20", "f23", "f9", "f19", "f26"

_suite = functools.cache(problems.suite)


def cell(row: Row) -> Cell:
    problem, target = problems.get(f"smo/{row['problem']}"), _suite("smo")[row["problem"]].target
    return Cell(METHODS[row["method"]], problem, runs=RUNS[row["method"]], max_evals=BUDGET, target=target)


def table_2(lines: Sequence[Line]) -> list[Table]:
    def row(line: Line) -> list:
        ours, paper, success = line.ours, line.published, line.outcome.result.success
        successes = int(paper["successes"])
        return [
            *(paper["problem"], paper["deviation"], ours.deviation, paper["error"], ours.mean - line.f_min),
            *(figures.count(paper["evaluations"]), round(ours.mean_evaluations)),
            verdicts.by_factor(ours.mean_evaluations, _published(line, "evaluations"), EVALUATIONS_FACTOR),
            *(successes, 100 * ours.success_rate),
            verdicts.on_successes(int(success.sum()), len(success), successes, PUBLISHED_RUNS),
        ]

    columns = ["function", "paper SD", "SD", "paper ME", "ME", "paper AFE", "AFE", "AFE verdict"]
    columns += ["paper SR", "SR", "SR verdict"]
    note = (
        "SD and ME: the error's deviation and mean. AFE: mean evaluations. SR: success %. "
        f"Verdicts: evaluations agree within a factor of {EVALUATIONS_FACTOR}; {verdicts.SUCCESS_RULE}."
    )
    by_method = grouped(lines, "method")
    return [
        Table(f"Table 2: {name}", columns, [*map(row, own)], f"{runs_note(own, PUBLISHED_RUNS)} {note}", 3)
        for name in NAMES
        if (own := by_method.get(name))
    ]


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


EXPERIMENTS = [
    Experiment(
        sorted(figures.read("smo-2"), key=lambda row: NAMES.index(row["method"])),
        cell,
        {"2": table_2, "3": table_3, "4": table_4, "index": index_table},
        lambda row: row["problem"] in QUICK,
    )
]
