"""The standard tables of a study."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmonkey.objective.checks import known_name
from jaxmonkey.reports import conditions, statistics
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.scaling_tables import fixed_budget, scaling
from jaxmonkey.reports.study import LOWER_BOUND, Study, running_time, summary
from jaxmonkey.reports.typeset import BEST, Estimate, Table, number

__all__ = [
    "acceleration",
    "comparison",
    "errors",
    "fixed_budget",
    "ranking",
    "running_times",
    "scaling",
    "summary",
]

_VERDICTS = {"+": "better", "-": "worse", "=": "no difference", "?": "cannot tell"}
_MARKS = {"+": "", "-": "†", "=": "†", "?": "?"}  # by the test of the best against another


def standard(study: Study) -> list[Table]:
    """Those of the tables below that have something to say about this study."""
    compared = len(study.methods) > 1
    makers: list[Callable[[Study], Table]] = [summary, *[fixed_budget] * bool(study._series())]
    makers += [*[errors] * compared, running_times, *[comparison, acceleration, ranking] * compared]
    return [table for make in (*makers, scaling) if (table := make(study)).rows]


def errors(study: Study, level: float = 0.05) -> Table:
    """Each method's median error, with marks on the best of each row and those not significantly worse.

    Args:
        study: A finished `Study`.
        level: The significance level of the tests.

    Returns:
        The `Table`.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> text = jm.studies.tables.errors(study).text()
    """
    rows = []
    for case, cell in study._cases().items():
        # A run stops at its target, so how far it happened to pass it says nothing.
        floor = max(-math.inf if one.target is None else one.target for one in cell.values())
        samples = {name: np.maximum(one.values, floor) for name, one in cell.items()}
        costs = {name: float(np.median(sample)) for name, sample in samples.items()}
        marks = _marks(costs, samples, level)
        shown = {name: _median_error(one, marks[name]) for name, one in cell.items()}
        rows.append([*case, *map(shown.get, study.methods)])
    note = "The final value where f_min is unknown. Runs that reach the target tie, at ≤ its error."
    note += _legend(study, level)
    return _table(study, "Median error", ["problem", "n", *study.methods], rows, note)


def _median_error(outcome: Outcome, mark: str) -> Estimate:
    median, target = np.median(outcome.errors), statistics.target_error(outcome)
    return Estimate(median, "≤", mark, shown=target) if median <= target else Estimate(median, mark=mark)


def running_times(study: Study, level: float = 0.05) -> Table:
    """The expected running time of each method with its bootstrap interval, marked as in `errors`.

    Args:
        study: A finished `Study`.
        level: The significance level of the tests.

    Returns:
        The `Table`.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> text = jm.studies.tables.running_times(study).text()
    """
    rows = []
    for case, every in study._cases().items():
        if cell := {name: one for name, one in every.items() if one.target is not None}:
            runs = {name: (one.result.nfev, one.result.success) for name, one in cell.items()}
            costs = {name: statistics.expected_running_time(*runs[name]) for name in cell}
            marks = _marks(costs, dict(zip(cell, statistics.standings([*cell.values()]), strict=True)), level)
            shown = {}
            for name in cell:
                ends = [end for end in statistics.running_time_interval(*runs[name]) if not math.isnan(end)]
                estimate = Estimate(costs[name], mark=marks[name], interval=ends)
                shown[name] = estimate if math.isfinite(estimate) else running_time(cell[name])
            rows.append([*case, *map(shown.get, study.methods)])
    note = "All runs' evaluations per success, with a 95% bootstrap interval." + LOWER_BOUND
    columns = ["problem", "n", *study.methods]
    return _table(study, "Expected running time", columns, rows, note + _legend(study, level), 3)


def _marks(costs: Mapping[str, float], samples: Mapping[str, np.ndarray], level: float) -> dict[str, str]:
    best = min(costs, key=costs.__getitem__)
    if len(costs) == 1 or math.isinf(costs[best]):
        return dict.fromkeys(costs, "")
    others = [name for name in costs if costs[name] > costs[best]]
    tests = statistics.rank_tests([(samples[best], samples[name]) for name in others], level)
    return dict.fromkeys(costs, BEST) | {name: _MARKS[t.sign] for name, t in zip(others, tests, strict=True)}


def _legend(study: Study, level: float) -> str:
    return (len(study.methods) > 1) * (
        f" {BEST} is the best of its row. † is not significantly worse, by a Mann-Whitney test at the level "
        f"{level:g} with Holm's correction over the row. ? has too few runs to tell."
    )


def comparison(study: Study, reference: str | None = None, level: float = 0.05) -> Table:
    """Mann-Whitney tests of the method `reference`, by default the first, against each other one.

    Args:
        study: A finished `Study`.
        reference: The label of a method.
        level: The significance level of the tests.

    Returns:
        The `Table`.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> text = jm.studies.tables.comparison(study).text()
    """
    reference, others, cases = _against(study, reference)
    pairs: dict[tuple, Any] = {
        (case, name): statistics.standings([cell[reference], cell[name]])
        for case, cell in cases.items()
        for name in others
        if name in cell
    }
    tests = zip(pairs, statistics.rank_tests(list(pairs.values()), level), strict=True)
    shown = {pair: f"{_VERDICTS[test.sign]} (p = {number(test.p_value, 2)})" for pair, test in tests}
    rows = [[*case, *(shown.get((case, name)) for name in others)] for case in cases]
    note = (
        f"How {reference} fares against each method, by two-sided Mann-Whitney tests at the level {level:g} "
        f"with Holm's correction over the table. Runs that reach the target rank first, by their "
        "evaluations; the others rank by their final value."
    )
    if any(text.startswith(_VERDICTS["?"]) for text in shown.values()):
        note += " Some tests have too few runs ever to be significant: add runs."
    return _table(study, f"Rank tests of {reference}", ["problem", "n", *others], rows, note)


def acceleration(study: Study, reference: str | None = None) -> Table:
    """The acceleration rate of the method `reference`, by default the first, over each other one.

    Args:
        study: A finished `Study`.
        reference: The label of a method.

    Returns:
        The `Table`.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> text = jm.studies.tables.acceleration(study).text()
    """
    reference, others, cases = _against(study, reference)
    rows = [
        [*case, *(acceleration_of(cell[reference], cell.get(name)) for name in others)]
        for case, cell in cases.items()
        if cell[reference].target is not None
    ]
    note = (
        f"Each method's mean evaluations over those of {reference}: above 1, {reference} is the faster. "
        "A failed run counts only what it spent, so where one method never succeeds the rate is only a "
        "bound, and where neither does there is none."
    )
    return _table(study, f"Acceleration rate of {reference}", ["problem", "n", *others], rows, note, 3)


def acceleration_of(own: Outcome, other: Outcome | None) -> Estimate | None:
    if other is None or not (own.result.success.any() or other.result.success.any()):
        return None
    sign = "<" if not own.result.success.any() else "" if other.result.success.any() else ">"
    return Estimate(statistics.acceleration_rate(other.result.nfev, own.result.nfev), sign)


def ranking(study: Study) -> Table:
    """A line for each method, over the problems that have a target and that every method finished.

    Args:
        study: A finished `Study`.

    Returns:
        The `Table`.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> len(jm.studies.tables.ranking(study).rows)
        2
    """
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
        "The performance index gives equal weight to success rate, evaluations and deviation, so a "
        "method that always fails, but by the same amount, scores up to 1/3."
    )
    columns = ["method", "success %", "solved", "fastest", "performance index"]
    return _table(study, "Overall", columns, rows, note, 3)


def matrix(study: Study, statistic: str) -> np.ndarray:
    """A field of `statistics.Summary` as (cases, methods), for the cases with a target and every method."""
    statistic, methods = known_name("statistic", statistic, statistics.Summary._fields), study.methods
    rows = [
        [getattr(statistics.summary(cell[name]), statistic) for name in methods]
        for cell in study._cases().values()
        if len(cell) == len(methods) and all(outcome.target is not None for outcome in cell.values())
    ]
    return np.array(rows, float).reshape(len(rows), len(methods))


def _table(study: Study, title: str, columns: list[str], rows: Any, note: str, digits: int = 4) -> Table:
    return Table(title, columns, rows, note + conditions.sentence(study), digits)


def _against(study: Study, reference: str | None) -> tuple[str, list[str], dict[Any, dict[str, Outcome]]]:
    methods = study.methods
    if reference not in methods:
        reference = methods[0] if reference is None else known_name("reference", reference, methods)
    cases = {case: cell for case, cell in study._cases().items() if reference in cell}
    return str(reference), [name for name in methods if name != reference], cases
