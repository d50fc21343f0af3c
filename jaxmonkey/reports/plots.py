"""Figures. Each function returns a matplotlib `Figure`, and needs neither pyplot nor a display."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmonkey.drawing import canvas, curves
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import marked
from jaxmonkey.reports import conditions, statistics, tables
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.scaling_plots import fixed_budget, scaling
from jaxmonkey.reports.study import Study
from jaxmonkey.run.result import Result

__all__ = ["boxes", "convergence", "ecdf", "fixed_budget", "landscape", "profiles", "scaling"]

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LANDSCAPE_POINTS = 160
COCO_TARGETS = tuple(10 ** (2 - step / 5) for step in range(51))


def convergence(results: Mapping[str, Result] | Study, f_min: float | None = None) -> "Figure":
    """The best value against evaluations: the median run, and bands for the central 50% and 80% of runs.

    In a study, a run that has reached the target is drawn at it.

    Args:
        results: Results by label; or a study, for a panel per problem and dimension.
        f_min: With results by label, the minimum, to show the error.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> figure = jm.studies.plots.convergence(study)
    """
    if not isinstance(results, Study):
        histories = {name: result.history for name, result in results.items()}
        return curves.convergence([curves.Panel("", histories, f_min)], list(results))
    panels = [
        curves.Panel(
            title=conditions.title(cell.values()),
            histories={name: one.result.history for name, one in cell.items()},
            f_min=_f_min(cell),
            floor=_shared_target_error(cell),
        )
        for cell in results._cases().values()
    ]
    return curves.convergence(panels, results.methods)


def profiles(study: Study) -> "Figure":
    """Dolan-Moré profiles of the expected running time, over the study's problems and dimensions.

    Args:
        study: A finished `Study`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> figure = jm.studies.plots.profiles(study)
    """
    costs = tables.matrix(study, "expected_running_time")
    if not len(costs):
        raise ValueError("A profile needs problems with a target: give the study a target or a tolerance.")
    factors, shares = statistics.performance_profile(costs)
    factors, shares = np.append(factors, 2 * factors[-1]), np.vstack([shares, shares[-1]])
    unsolved = np.isinf(costs).all(axis=1).sum()
    figure, (axes,) = canvas.panels(
        [f"pairs of problem and n: {len(costs)}; solved by no method: {unsolved}"]
    )
    for index, share in enumerate(shares.T):
        axes.step(factors, share, where="post", markevery=[-1], clip_on=False, **canvas.style(index))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, factors[-1]), ylim=(-0.02, 1.02), ylabel="share of problems solved")
    axes.set_xlabel("within this factor of the least expected running time")
    canvas.legend(figure, study.methods)
    return figure


def ecdf(study: Study, targets: Sequence[float] | None = None) -> "Figure":
    """The share of (problem, target, run) reached against evaluations per dimension, as COCO draws it.

    Failed runs restart in simulation; a cross marks a typical longest real run.

    Args:
        study: A finished `Study`.
        targets: Errors: by default 51, from 100 to 1e-8. Those below a problem's own target are left out, as
            its runs stop there.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> figure = jm.studies.plots.ecdf(study)
    """
    errors = np.asarray(COCO_TARGETS if targets is None else targets, float)
    if errors.ndim != 1 or not len(errors) or not np.isfinite(errors).all():
        raise ValueError(f"targets must be a list of errors, such as [1, 1e-4]; got {targets!r:.80}.")
    by_dim = known_cases(study)
    if not by_dim:
        raise ValueError("An ECDF needs a problem with an f_min that every method finished: give f_min.")
    titles = [f"n = {dim:,}, {len(cells)} problem{'s' * (len(cells) > 1)}" for dim, cells in by_dim.items()]
    figure, panes = canvas.panels(titles)
    for axes, (dim, cells) in zip(panes, by_dim.items(), strict=True):
        longest = max(float(one.result.nfev.max()) for cell in cells for one in cell.values())
        grid = np.geomspace(1, 30 * max(longest, 1), 5 * curves.CURVE_POINTS)
        reached_none = []
        for index, name in enumerate(study.methods):
            share, style = np.zeros_like(grid), canvas.style(index)
            for cell in cells:
                times = np.sort(statistics.running_times(cell[name], _reachable(errors, cell)), axis=None)
                share += np.searchsorted(times, grid, side="right") / times.size / len(cells)
            axes.step(grid / dim, share, where="post", markevery=[-1], clip_on=False, **style)
            budget = np.median([cell[name].result.nfev.max() for cell in cells])
            axes.plot(budget / dim, np.interp(budget, grid, share), "x", color=style["color"], markersize=8)
            if not share.any():
                reached_none.append(name)
        if reached_none:  # their curves lie on each other, however far apart their errors are
            canvas.remark(axes, f"no target reached: {', '.join(reached_none)}")
        axes.set(xscale="log", xlim=grid[[0, -1]] / dim, ylim=(-0.02, 1.02))
        axes.set(xlabel="evaluations / n", ylabel="share of targets reached")
    canvas.legend(figure, study.methods)
    return figure


def known_cases(study: Study) -> dict[int, list[dict[str, Outcome]]]:
    """By dimension, the problems with an `f_min` that every method finished."""
    by_dim: dict[int, list[dict[str, Outcome]]] = {}
    for (_, dim), cell in study._cases().items():
        if len(cell) == len(study.methods) and _f_min(cell) is not None:
            by_dim.setdefault(dim, []).append(cell)
    return dict(sorted(by_dim.items()))


def _reachable(errors: np.ndarray, cell: Mapping[str, Outcome]) -> np.ndarray:
    stops = [one.target - (one.f_min or 0) for one in cell.values() if one.target is not None]
    floor = max(stops, default=-math.inf)
    kept = errors[errors >= floor - 1e-3 * abs(floor)]  # a tolerance comes back rounded from the target
    return kept if len(kept) else np.array([floor])


def boxes(study: Study) -> "Figure":
    """Box plots of the final errors, down to the target; of the evaluations where every run reached it.

    Args:
        study: A finished `Study`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> figure = jm.studies.plots.boxes(study)
    """
    cases, names = study._cases(), study.methods
    figure, panes = canvas.panels([conditions.title(cell.values()) for cell in cases.values()])
    for axes, cell in zip(panes, cases.values(), strict=True):
        if all(one.target is not None and one.result.success.all() for one in cell.values()):
            samples = [outcome.result.nfev for outcome in cell.values()]
            canvas.value_axis(axes, samples, False)
            axes.set_ylabel("evaluations to the target")
        else:
            errors = [statistics.censored_errors(outcome) for outcome in cell.values()]
            shown = canvas.value_axis(axes, errors, _f_min(cell) is not None)
            samples = list(map(shown, errors))
            reached = [one for one in cell.values() if one.target is not None and one.result.success.any()]
            for level in {statistics.target_error(one) for one in reached}:
                canvas.target_line(axes, shown(level))
        for name, sample in zip(cell, samples, strict=True):
            _box(axes, names.index(name), np.asarray(sample))
        axes.set(xticks=[], xlim=(-0.6, len(names) - 0.4))
    canvas.legend(figure, names, lines=False)
    return figure


def _box(axes: Any, index: int, sample: np.ndarray) -> None:
    style, finite = canvas.style(index), sample[np.isfinite(sample)]
    colour = {"color": style["color"]}
    if len(finite) < len(sample):
        place = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top"}
        axes.text(index, 0.99, f"{len(sample) - len(finite)} inf", fontsize=canvas.SMALL, **place, **colour)
    if len(finite):
        parts = dict.fromkeys(("whiskerprops", "capprops", "medianprops"), colour)
        parts["boxprops"] = {"edgecolor": style["color"], "facecolor": (style["color"], 0.2)}
        parts["flierprops"] = {"marker": ".", "markersize": 3, "markeredgecolor": style["color"]}
        axes.boxplot([finite], positions=[index], widths=0.6, patch_artist=True, manage_ticks=False, **parts)
        axes.plot(index, np.median(finite), **style)


def landscape(problem: Problem, population: Any = None, args: Any = ()) -> "Figure":
    """A problem of two dimensions, with the rows of `population` on it and a star at its optimum.

    Args:
        problem: The `Problem`.
        population: Points to mark, one a row.
        args: Data for the objective.

    Returns:
        A Matplotlib figure.

    Example:
        >>> from jaxmonkey import problems
        >>> figure = landscape(problems.get("rastrigin", 2))
    """
    if not isinstance(problem, Problem) or problem.box.shape != (2,):
        found = f"{problem.dim} dimensions" if isinstance(problem, Problem) else f"{problem!r:.80}"
        raise ValueError(f"landscape needs a Problem of two dimensions, got {found}.")
    points = np.empty((0, 2)) if population is None else np.atleast_2d(getattr(population, "x", population))
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"population must have shape (agents, 2), got {points.shape}.")
    sides = np.linspace(problem.box.lower, problem.box.upper, LANDSCAPE_POINTS).T
    mesh = np.stack(np.meshgrid(*sides), axis=-1)
    values = np.ma.masked_invalid(_values(problem, mesh.reshape(-1, 2), args).reshape(mesh.shape[:2]))
    figure, (axes,) = canvas.panels([problem.name], size=(4.4, 3.8))
    # Levels of equal area show the valleys, however steep the walls are.
    levels: Any = np.unique(np.quantile(values.compressed(), np.linspace(0, 1, 21))) if values.count() else []
    if len(levels) > 1:
        from matplotlib.colors import BoundaryNorm

        filled = axes.contourf(*sides, values, levels, norm=BoundaryNorm(levels, 256), cmap="Blues_r")
        figure.colorbar(filled, format="{x:.3g}").ax.tick_params(labelsize=canvas.SMALL)
    if problem.x_min is not None:
        axes.plot(*problem.x_min, "*", color="gold", markeredgecolor="black", markersize=13)
    axes.plot(*points.T, "o", color="#D55E00", markeredgecolor="white", markeredgewidth=0.6, markersize=5)
    axes.set(xlabel="$x_1$", ylabel="$x_2$", xlim=sides[0, [0, -1]], ylim=sides[1, [0, -1]])
    axes.grid(False)
    return figure


def _values(problem: Problem, points: np.ndarray, args: Any) -> np.ndarray:
    fun = marked(problem.fun)
    if fun.on_host:
        extra = (np.zeros(2, np.uint32),) * fun.noisy + tuple(args)
        return np.array(fun(points, *extra) if fun.vectorized else [fun(x, *extra) for x in points], float)
    extra = (jax.random.key(0),) * fun.noisy + tuple(args)
    return np.asarray(jax.jit(jax.vmap(lambda x: fun(x, *extra)))(points), float)


def _shared_target_error(cell: Mapping[str, Outcome]) -> float:
    errors = set(map(statistics.target_error, cell.values()))
    return errors.pop() if len(errors) == 1 else -math.inf


def _f_min(cell: Mapping[str, Outcome]) -> float | None:
    return next(iter(cell.values())).f_min
