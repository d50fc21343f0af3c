"""The experiments of the MAGA paper: sections III and IV."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmonkey import problems
from jaxmonkey.methods.baselines.de import DE
from jaxmonkey.methods.baselines.fep import FEP
from jaxmonkey.methods.combined.widen import Widen
from jaxmonkey.methods.genetic.aea import AEA
from jaxmonkey.methods.genetic.bga import BGA
from jaxmonkey.methods.genetic.maga import MAGA
from jaxmonkey.methods.genetic.ogaq import OGAQ
from jaxmonkey.objective.box import Box
from jaxmonkey.papers import figures, verdicts
from jaxmonkey.papers.experiment import Experiment, Line, grouped, runs_note
from jaxmonkey.papers.figures import Row
from jaxmonkey.studies import Cell, Table, statistics

TITLE = "Multi-Agent Genetic Algorithm (Zhong, Liu, Xue and Jiao 2004)"
PUBLISHED_RUNS, GENERATIONS, TOLERANCE = 50, 150, 1e-4
NEGLIGIBLE, EVALUATIONS_FACTOR, EXPONENT_MARGIN = 1e-8, 1.6, 0.15
METHODS = {
    "MAGA": MAGA(),  # the defaults are the paper's
    "FEP": FEP(initial_step=3, minimum_step=1e-3),
    "OGA/Q": OGAQ(levels=29, start_share=1),
    "BGA": BGA(),
    "AEA": AEA(),
    "DE": DE(),  # not in the paper: a control for the linear system
}
BASELINE_TOLERANCES = {"f1": 1e-4, "f2": 1e-1, "f3": 1e-3, "f4": 1e-3}
BASELINE_BUDGET = 3  # times the published evaluations
SCALING_DIMS, PUBLISHED_DIMS = (1000, 2000, 5000, 10_000), range(1000, 10_001, 500)
LEAST_COST = 8.7955
EVALUATIONS_RULE = (
    f"Verdict: the mean evaluations agree within a factor of {EVALUATIONS_FACTOR}. "
    "It is worse if half the runs or more miss the target."
)


def fixed_budget(row: Row) -> Cell:
    """Section III.B. The baselines get the evaluations that the paper reports for them."""
    method, problem = METHODS[row["method"]], problems.get(f"maga/{row['problem']}")
    if row["method"] == "MAGA":
        return Cell(method, problem, runs=PUBLISHED_RUNS, max_iters=GENERATIONS)
    return Cell(method, problem, runs=10, max_evals=figures.count(row["evaluations"]))


def to_target(row: Row, runs: int, tolerance: float = TOLERANCE, budget: int | None = None) -> Cell:
    """Section III.C. The paper sets no budget; MAGA's is over three times its largest counts."""
    problem = problems.get(f"maga/{row['problem']}", int(row["dim"]))
    least = problem.f_min or 0
    target, budget = least + tolerance * (abs(least) or 1), budget or 40_000 + 60 * problem.dim
    return Cell(METHODS[row["method"]], problem, runs=runs, target=target, max_evals=budget)


def baseline_to_target(row: Row) -> Cell:
    budget = BASELINE_BUDGET * figures.count(row["evaluations"])
    return to_target(row, 4, BASELINE_TOLERANCES[row["problem"]], budget)


def linear_system(row: Row) -> Cell:
    """Section IV, with settings of our own."""
    widening = Widen(METHODS[row["method"]], first_box=Box(-10, 10, shape=4), interval=5000)
    return Cell(widening, problems.get(row["problem"]), runs=10, max_evals=1_000_000)


def table_1(lines: Sequence[Line]) -> list[Table]:
    def row(line: Line) -> list:
        ours, paper = line.ours, line.published
        return [
            *(paper["problem"], paper["mean"], line.shown(ours.mean), line.shown(ours.median)),
            *(paper["deviation"], ours.deviation),
            *(figures.count(paper["evaluations"]), round(ours.mean_evaluations)),
            verdicts.on_value(ours.mean, paper["mean"], line.f_min, NEGLIGIBLE),
        ]

    columns = ["function", "paper mean", "mean", "median", "paper deviation", "deviation"]
    columns += ["paper evaluations", "evaluations", "verdict"]
    rule = verdicts.value_rule("mean", NEGLIGIBLE)
    return [
        Table(f"Table I: {name}, n = 30", columns, [*map(row, own)], f"{_runs(own)} {rule}", digits=3)
        for name, own in grouped(lines, "method").items()
    ]


def evaluations_tables(number: str, remark: str, lines: Sequence[Line]) -> list[Table]:
    def row(line: Line) -> list:
        paper = line.published
        return [paper["problem"], line.outcome.dim, figures.count(paper["evaluations"]), *_evaluations(line)]

    columns = ["function", "n", "paper", "mean", "median", "success %", "verdict"]
    return [
        Table(
            f"Table {number}: {name}, evaluations to the target",
            columns,
            [*map(row, own)],
            f"{_runs(own)} {remark} {EVALUATIONS_RULE}",
        )
        for name, own in grouped(lines, "method").items()
    ]


def _evaluations(line: Line) -> list:
    ours, published = line.ours, line.published["evaluations"]
    verdict = verdicts.by_factor(ours.mean_evaluations, figures.value(published), EVALUATIONS_FACTOR)
    if ours.success_rate <= 0.5:
        verdict = verdicts.WORSE
    elif verdict == verdicts.BETTER and published.startswith("<"):
        verdict = verdicts.AGREES
    median = round(float(np.median(line.outcome.result.nfev)))
    return [round(ours.mean_evaluations), median, 100 * ours.success_rate, verdict]


def _runs(lines: Sequence[Line]) -> str:
    return runs_note(lines, PUBLISHED_RUNS if lines[0].published["method"] == "MAGA" else None)


def scaling_tables(lines: Sequence[Line]) -> list[Table]:
    """Section III.D."""
    largest = [line for line in lines if line.outcome.dim == PUBLISHED_DIMS[-1]]
    dims = ", ".join(grouped(lines, "dim"))
    return [
        Table(
            "Scaling: evaluations to the target at n = 10,000",
            ["function", "paper", "mean", "median", "success %", "verdict"],
            [
                [line.published["problem"], line.published["evaluations"], *_evaluations(line)]
                for line in largest
            ],
            f"{_runs(lines)} {EVALUATIONS_RULE}",
        ),
        Table(
            "Scaling: the exponent a of O(n^a)",
            ["function", "paper", "a", "low", "high", "verdict"],
            [_exponent(own) for own in grouped(lines, "problem").values()],
            f"Fitted to the mean evaluations at n = {dims}; low to high is the 95% interval. "
            f"Verdict: the exponents agree within {EXPONENT_MARGIN}.",
            digits=2,
        ),
    ]


def _exponent(lines: Sequence[Line]) -> list:
    paper, verdict = lines[0].published, None
    dims, means = [line.outcome.dim for line in lines], [line.ours.mean_evaluations for line in lines]
    fit = statistics.power_law(dims, means)
    if paper["exponent"] and len(lines) > 1:
        gap = fit.exponent - figures.value(paper["exponent"])
        apart = verdicts.BETTER if gap < 0 else verdicts.WORSE
        verdict = verdicts.AGREES if abs(gap) <= EXPONENT_MARGIN else apart
    return [paper["problem"], paper["exponent"] or None, fit.exponent, fit.low, fit.high, verdict]


def linear_table(lines: Sequence[Line]) -> list[Table]:
    def row(line: Line) -> list:
        ours, reached = line.ours, 100 * np.mean(line.outcome.values <= LEAST_COST)
        verdict = verdicts.AGREES if ours.median <= LEAST_COST else verdicts.WORSE
        return [line.outcome.method, line.f_min, ours.best, ours.median, ours.worst, reached, verdict]

    note = (
        f"{runs_note(lines)} The box starts as [-10, 10] and widens. The reference is the least-squares "
        f"optimum, not a figure of the paper. Verdict: the median agrees if it is at most {LEAST_COST}."
    )
    columns = ["method", "reference", "best", "median", "worst", "success %", "verdict"]
    return [Table("Approximation of a linear system", columns, [*map(row, lines)], note, digits=7)]


def _scaling_rows(dims: Iterable[int]) -> list[Row]:
    return [row | {"method": "MAGA", "dim": str(n)} for row in figures.read("maga-scaling") for n in dims]


def _quick_scaling(row: Row) -> bool:
    return row["dim"] in ("1000", "10000") and row["problem"] in ("f2", "f3", "f7", "f8")


EXPERIMENTS = [
    Experiment(figures.read("maga-1"), fixed_budget, {"1": table_1}, lambda row: row["method"] == "MAGA"),
    Experiment(
        figures.read("maga-2"),
        functools.partial(to_target, runs=PUBLISHED_RUNS),
        {"2": functools.partial(evaluations_tables, "II", "The target is 1e-4, relative for f1.")},
        lambda row: row["dim"] in ("100", "1000"),
    ),
    Experiment(
        figures.read("maga-3"),
        baseline_to_target,
        {
            "3": functools.partial(
                evaluations_tables,
                "III",
                "The targets are 1e-4 (relative), 0.1, 1e-3 and 1e-3. "
                f"A run stops at {BASELINE_BUDGET} times the paper's count.",
            )
        },
        lambda row: row["dim"] == "20",
    ),
    Experiment(
        _scaling_rows(SCALING_DIMS),
        functools.partial(to_target, runs=10),
        {"scaling": scaling_tables},
        _quick_scaling,
    ),
    Experiment(
        [{"method": name, "problem": "unstable_plant"} for name in ("MAGA", "DE")],
        linear_system,
        {"linear": linear_table},
    ),
    Experiment(
        _scaling_rows(PUBLISHED_DIMS),
        functools.partial(to_target, runs=PUBLISHED_RUNS),
        {"scaling-full": scaling_tables},
        _quick_scaling,
        on_request=True,
    ),
]
