"""Figures of how cost and error grow with the dimension."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmonkey.drawing import canvas, curves
from jaxmonkey.reports import conditions, statistics
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Series = Mapping[str, Sequence[Outcome]]  # one problem's outcomes by method, in rising dimension


def scaling(study: Study) -> "Figure":
    """Expected running time against the dimension, with its O(n^a) fit and what that rests on.

    A bar is the 95% bootstrap interval, and a point at which some runs failed is labelled with its successes.
    Where none succeeded, a hollow mark with an arrow is the lower bound: the evaluations of all runs. A
    problem without a target is drawn as in `fixed_budget`.

    Args:
        study: A finished `Study`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], [2, 3], runs=3, max_evals=5000, tolerance=1e-3)
        >>> figure = jm.studies.plots.scaling(study)
    """
    figure = _by_problem(study, _running_times)
    canvas.make_room_for_legends_below(figure)
    return figure


def fixed_budget(study: Study) -> "Figure":
    """The final error against the dimension: the median run, the quartiles, and the best and worst runs.

    It compares methods where few runs, or none, reach the target. A run that does is drawn at the target.

    Args:
        study: A finished `Study`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxmonkey as jm
        >>> study = jm.study(["de", "random"], ["sphere"], [2, 3], runs=3, max_evals=500)
        >>> figure = jm.studies.plots.fixed_budget(study)
    """
    return _by_problem(study, _errors)


def _by_problem(study: Study, draw: Callable[[Any, Series, Sequence[str]], None]) -> "Figure":
    problems: dict[str, dict[str, list[Outcome]]] = {}
    for (method, problem), outcomes in study._series().items():
        problems.setdefault(problem, {})[method] = outcomes
    if not problems:
        raise ValueError("A scaling plot needs a problem in several dimensions: give the study more dims.")
    titles = [conditions.title(_cells(series), with_dim=False) for series in problems.values()]
    figure, panes = canvas.panels(titles)
    for axes, series in zip(panes, problems.values(), strict=True):
        canvas.dimension_axis(axes, sorted({one.dim for one in _cells(series)}))
        draw(axes, series, study.methods)
    canvas.legend(figure, study.methods, lines=False)
    return figure


def _cells(series: Series) -> list[Outcome]:
    return [one for outcomes in series.values() for one in outcomes]


def _running_times(axes: Any, series: Series, names: Sequence[str]) -> None:
    if any(one.target is None for one in _cells(series)):
        _errors(axes, series, names)
        return
    axes.set_yscale("log")
    axes.set_ylabel("expected running time")
    keys, intervals = [], []
    for name, outcomes in series.items():
        style = canvas.style(names.index(name))
        solved = [one for one in outcomes if one.result.success.any()]
        unsolved = [one for one in outcomes if not one.result.success.any()]
        places = _aside(series, name) * np.array([one.dim for one in unsolved])
        canvas.lower_bounds(axes, places, [one._evaluations for one in unsolved], style)
        for one in solved:
            _running_time(axes, one, style)
            ends = statistics.running_time_interval(one.result.nfev, one.result.success)
            intervals.append((one.dim, ends, style["color"]))
        fit = statistics.running_time_law(outcomes)
        if math.isfinite(fit.exponent):
            dims = np.array([one.dim for one in solved], float)
            line = style | {"marker": "", "label": _fit_label(fit, solved)}
            keys += axes.plot(dims, fit.coefficient * dims**fit.exponent, **line)
    # Whole decades, or a rise of 1% would look steep. The factor leaves room for the arrows.
    bottom, top = axes.get_ylim()
    bottom, top = 10 ** np.floor(np.log10(bottom)), 10 ** np.ceil(np.log10(2 * top))
    axes.set_ylim(bottom, top)
    for dim, ends, colour in intervals:
        axes.vlines(dim, *np.clip(ends, bottom, top), color=colour, linewidth=0.6)
    if not all(one.result.success.any() for one in _cells(series)):
        hollow = {"color": "0.4", "markerfacecolor": "white", "markersize": 4}
        keys += axes.plot([], [], "o", label="lower bound: no run succeeded", **hollow)
    if keys:
        canvas.legend_below(axes, keys)


def _aside(series: Series, name: str) -> float:
    """A factor for a method's dimensions, so that equal lower bounds stand side by side."""
    dims = [one.dim for one in _cells(series)]
    place = list(series).index(name) - (len(series) - 1) / 2
    gap = min(0.03, 0.12 / len(series))  # as a share of the axis
    return (max(dims) / min(dims)) ** (gap * place)


def _running_time(axes: Any, solved: Outcome, style: dict[str, Any]) -> None:
    success = solved.result.success
    point = solved.dim, statistics.expected_running_time(solved.result.nfev, success)
    axes.plot(*point, **style)
    if not success.all():
        text = {"color": style["color"], "fontsize": canvas.SMALL - 2, "ha": "right", "va": "bottom"}
        axes.annotate(f"{success.sum()}/{len(success)}", point, (-2, 2), textcoords="offset points", **text)


def _fit_label(fit: statistics.PowerLaw, solved: Sequence[Outcome]) -> str:
    """The exponent and its interval, with the dimensions that it is fitted to and the successes in those."""
    success = np.concatenate([one.result.success for one in solved])
    interval = f"{fit.low:.2f} to {fit.high:.2f}" if math.isfinite(fit.low) else "no interval"
    return (
        f"$n^{{{fit.exponent:.2f}}}$ ({interval}), {success.sum()}/{len(success)} successes\n"
        f"in {len(solved)} dimensions, {solved[0].dim:,} to {solved[-1].dim:,}"
    )


def _errors(axes: Any, series: Series, names: Sequence[str]) -> None:
    def spread(outcome: Outcome) -> np.ndarray:
        return curves.quantiles(statistics.censored_errors(outcome), [0, 0.25, 0.5, 0.75, 1])

    cells = sorted(_cells(series), key=lambda one: one.dim)
    spreads = {name: np.array([spread(one) for one in outcomes]) for name, outcomes in series.items()}
    targets = {one.dim: statistics.target_error(one) for one in cells if one.target is not None}
    known = all(one.f_min is not None for one in cells)
    shown = canvas.value_axis(axes, [*spreads.values(), list(targets.values())], known, "final ")
    for name, outcomes in series.items():
        dims, style = [one.dim for one in outcomes], canvas.style(names.index(name))
        best, low, median, high, worst = shown(spreads[name]).T
        axes.vlines(dims, best, worst, color=style["color"], linewidth=0.6)
        axes.vlines(dims, low, high, color=style["color"], linewidth=3, alpha=0.5)
        axes.plot(dims, median, **style)
    if targets:
        canvas.target_line(axes, shown(np.array(list(targets.values()))), list(targets))
    budgets = dict.fromkeys(conditions.budget(one) for one in (cells[0], cells[-1]))
    is_shared = len({(one.dim, conditions.budget(one)) for one in cells}) == len({one.dim for one in cells})
    axes.set_xlabel(
        f"{axes.get_xlabel()}\nbudget: {' to '.join(budgets) if is_shared else 'differs by method'}"
    )
