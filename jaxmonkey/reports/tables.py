"""The standard tables of a study."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmonkey.objective.checks import known_name
from jaxmonkey.reports import statistics
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.study import Study, summary
from jaxmonkey.reports.typeset import Table, number

__all__ = ["acceleration", "comparison", "ranking", "scaling", "summary"]


def standard(study: Study) -> list[Table]:
    """Those of the tables below that have something to say about this study."""
    tables = [summary(study)]
    if len(study.methods) > 1:
        tables += [comparison(study), acceleration(study), ranking(study)]
    return [table for table in (*tables, scaling(study)) if table.rows]


def comparison(study: Study, reference: str | None = None, level: float = 0.05) -> Table:
    """Mann-Whitney tests of the method `reference`, by default the first, against each other one."""
    reference, others, cases = _against(study, reference)
    pairs: dict[tuple, Any] = {
        (case, name): statistics.standings([cell[reference], cell[name]])
        for case, cell in cases.items()
        for name in others
        if name in cell
    }
    tests = zip(pairs, statistics.mann_whitney(list(pairs.values()), level), strict=True)
    words = {"+": "better", "-": "worse", "=": "no difference"}
    shown = {pair: f"{words[test.sign]} (p = {number(test.p_value, 2)})" for pair, test in tests}
    rows = [[*case, *(shown.get((case, name)) for name in others)] for case in cases]
    note = (
        f"How {reference} fares against each method, by two-sided Mann-Whitney tests at the level {level:g} "
        f"with Holm's correction over the table. Runs that reach the target rank first, by their "
        "evaluations; the others rank by their final value."
    )
    return Table(f"Rank tests of {reference}", ["problem", "n", *others], rows, note)


def acceleration(study: Study, reference: str | None = None) -> Table:
    """The acceleration rate of the method `reference`, by default the first, over each other one."""
    reference, others, cases = _against(study, reference)

    def rate(other: Outcome | None, own: Outcome) -> float | None:
        return None if other is None else statistics.acceleration_rate(other.result.nfev, own.result.nfev)

    rows = [
        [*case, *(rate(cell.get(name), cell[reference]) for name in others)]
        for case, cell in cases.items()
        if cell[reference].target is not None
    ]
    note = (
        f"Each method's mean evaluations over those of {reference}: above 1, {reference} is the faster. "
        "A failed run counts only what it spent, so read this beside the success rates."
    )
    return Table(f"Acceleration rate of {reference}", ["problem", "n", *others], rows, note, digits=3)


def ranking(study: Study) -> Table:
    """A line for each method, over the problems that have a target and that every method finished."""
    names = "success_rate", "mean_evaluations", "deviation", "expected_running_time"
    rate, evaluations, deviations, times = (matrix(study, name) for name in names)
    rows: list[Sequence[Any]] = []
    if len(rate):
        index = statistics.performance_index(rate, evaluations, deviations)
        fastest = (statistics.performance_ratios(times) == 1).sum(axis=0)
        rows = list(zip(study.methods, 100 * rate.mean(0), (rate > 0).sum(0), fastest, index, strict=True))
    note = (
        f"Over {len(rate)} pairs of problem and dimension. Solved: by one run or more. "
        "Fastest: with the least ERT. "
        "The performance index gives equal weight to success rate, evaluations and deviation."
    )
    return Table("Overall", ["method", "success %", "solved", "fastest", "performance index"], rows, note, 3)


def scaling(study: Study) -> Table:
    """The O(n^a) fit of the expected running time, for each method and problem in several dimensions."""
    rows = []
    for (method, problem), outcomes in study._series().items():
        if all(outcome.target is not None for outcome in outcomes):
            times = [statistics.summary(outcome).expected_running_time for outcome in outcomes]
            fit = statistics.power_law([outcome.dim for outcome in outcomes], times)
            rows.append([problem, method, f"{np.isfinite(times).sum()} of {len(times)}", *fit])
    columns = ["problem", "method", "dimensions solved", "exponent a", "low", "high", "coefficient c"]
    note = (
        "ERT = c n^a, fitted to the dimensions in which a run reached the target. "
        "Low and high are the 95% confidence interval of a, which needs three such dimensions."
    )
    return Table("Scaling", columns, rows, note, digits=3)


def matrix(study: Study, statistic: str) -> np.ndarray:
    """A field of `statistics.Summary` as (cases, methods), for the cases with a target and every method."""
    statistic, methods = known_name("statistic", statistic, statistics.Summary._fields), study.methods
    rows = [
        [getattr(statistics.summary(cell[name]), statistic) for name in methods]
        for cell in study._cases().values()
        if len(cell) == len(methods) and all(outcome.target is not None for outcome in cell.values())
    ]
    return np.array(rows, float).reshape(len(rows), len(methods))


def _against(study: Study, reference: str | None) -> tuple[str, list[str], dict[Any, dict[str, Outcome]]]:
    methods = study.methods
    if reference not in methods:
        reference = methods[0] if reference is None else known_name("reference", reference, methods)
    cases = {case: cell for case, cell in study._cases().items() if reference in cell}
    return str(reference), [name for name in methods if name != reference], cases
