"""Tables of how cost and error grow with the dimension."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmonkey.drawing.curves import quantiles
from jaxmonkey.reports import conditions, statistics
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.study import Study
from jaxmonkey.reports.typeset import Estimate, Table


def scaling(study: Study) -> Table:
    """The O(n^a) fit of the expected running time, with the dimensions and successes that it rests on.

    Args:
        study: A finished `Study`.

    Returns:
        The `Table`, with a line for each method and problem that has a target in several dimensions.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], [2, 3], runs=3, max_evals=5000, tolerance=1e-3)
        >>> jm.studies.tables.scaling(study).rows[1][-2]
        '2 (3/3); 3 (3/3)'
    """
    rows: list[list[Any]] = []
    for (method, problem), outcomes in study._series().items():
        if all(one.target is not None for one in outcomes):
            fit = statistics.running_time_law(outcomes)
            solved = [one for one in outcomes if one.result.success.any()]
            unsolved = [one for one in outcomes if not one.result.success.any()]
            successes = [f"{one.dim:,} ({one.result.success.sum()}/{len(one.values)})" for one in solved]
            misses = [f"{one.dim:,}" + " !" * _contradicts(one, fit) for one in unsolved]
            share = f"{len(solved)} of {len(outcomes)}"
            rows.append([problem, method, share, *fit, _listed(successes), _listed(misses)])
    columns = ["problem", "method", "dimensions solved", "exponent a", "low", "high", "coefficient c"]
    columns += ["solved n (successes/runs)", "unsolved n"]
    note = (
        "ERT = c n^a, fitted to the solved dimensions alone: those in which a run reached the target. "
        "The exponent needs two of them, and its 95% confidence interval, from low to high, three."
    )
    if any("!" in row[-1] for row in rows):
        note += " At an n marked !, the runs spent more than the fit predicts, and still none succeeded."
    return Table("Scaling", columns, rows, note + conditions.sentence(study), 3)


def _contradicts(unsolved: Outcome, fit: statistics.PowerLaw) -> bool:
    predicted = np.log(fit.coefficient) + fit.exponent * np.log(unsolved.dim)
    return bool(unsolved._evaluations > 0 and np.log(unsolved._evaluations) > predicted)


def _listed(items: Sequence[str]) -> str:
    return "; ".join(items) or "none"


def fixed_budget(study: Study) -> Table:
    """The error that each method ends with in each dimension: the median run, and the quartiles.

    It compares methods where few runs, or none, reach the target.

    Args:
        study: A finished `Study`.

    Returns:
        The `Table`, with a line for each problem and dimension.

    Example:
        >>> import jaxmonkey as jm
        >>> study = jm.study(["de", "random"], ["sphere"], [2, 3], runs=3, max_evals=500)
        >>> [row[1:3] for row in jm.studies.tables.fixed_budget(study).rows]
        [[2, '500'], [3, '500']]
    """
    rows = []
    for case, cell in study._cases().items():
        budgets = " or ".join(dict.fromkeys(map(conditions.budget, cell.values())))
        errors = {name: _error(outcome) for name, outcome in cell.items()}
        rows.append([*case, budgets, *map(errors.get, study.methods)])
    note = "The median of the runs' final errors, with the quartiles. The budget is in evaluations a run."
    if any(outcome.f_min is None for outcome in study):
        note += " Where f_min is unknown, the final value stands for the error."
    if any(outcome.target is not None for outcome in study):
        note += " A run that reaches the target stops, and counts at the target's error, marked ≤."
    columns = ["problem", "n", "budget", *study.methods]
    return Table("Error at a fixed budget", columns, rows, note + conditions.sentence(study), 3)


def _error(outcome: Outcome) -> Estimate:
    errors = statistics.censored_errors(outcome)
    low, median, high = quantiles(errors, [0.25, 0.5, 0.75])
    sign = "≤" if math.isfinite(median) and median <= statistics.target_error(outcome) else ""
    return Estimate(median, sign, interval=(low, high) if low < high else ())
