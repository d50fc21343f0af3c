"""A fit: the data, the curve with its band of one standard error, and the residuals beneath."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmonkey.drawing import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MANY_POINTS = 300  # above this, error bars would hide the curve


class Series(NamedTuple):
    """One real output of a model."""

    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    residuals: np.ndarray
    grid: np.ndarray
    curve: np.ndarray
    band: np.ndarray | None


def fit(series: list[Series], x_label: str, y_label: str, residual_label: str, title: str) -> "Figure":
    figure, (above,) = canvas.panels([title], (4.8, 4.0))
    rows = figure.add_gridspec(2, 1, height_ratios=(3, 1))
    above.set_subplotspec(rows[0])
    below = figure.add_subplot(rows[1], sharex=above)
    canvas.dress(below)
    for number, each in enumerate(series):
        _draw(above, below, each, canvas.style(number)["color"], is_alone=len(series) == 1)
    above.set_ylabel(y_label, parse_math=False)  # a column's name may have dollar signs
    above.tick_params(labelbottom=False)
    below.axhline(0, color="0.4", linewidth=0.6)
    below.set_xlabel(x_label, parse_math=False)
    below.set_ylabel(residual_label)
    handles, labels = above.get_legend_handles_labels()
    entries = dict(zip(labels[::-1], handles[::-1], strict=True))  # the first of each kind
    place = {"loc": "outside lower center", "ncols": len(entries)}
    figure.legend(entries.values(), entries, frameon=False, fontsize=canvas.SMALL, **place)
    return figure


def _draw(above: Any, below: Any, series: Series, colour: str, is_alone: bool) -> None:
    is_few = len(series.x) <= MANY_POINTS
    marks = {"linestyle": "none", "marker": "o", "markersize": 2.5 if is_few else 1}
    marks["color"] = "0.25" if is_alone else colour
    order = np.argsort(series.grid)
    grid, curve = series.grid[order], series.curve[order]
    if series.band is not None:
        edges = curve - series.band[order], curve + series.band[order]
        above.fill_between(grid, *edges, color=colour, alpha=0.3, linewidth=0, label="one standard error")
    above.plot(grid, curve, color=colour, linewidth=1.2, zorder=3, label="fit")
    bars = series.sigma if is_few else None
    above.errorbar(series.x, series.y, bars, elinewidth=0.6, label="data", **marks)
    below.plot(series.x, series.residuals, **marks)
