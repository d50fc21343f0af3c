"""Convergence curves: the best value against evaluations, over several runs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmonkey.drawing import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS = 200

History = tuple[Any, Any]  # evaluations and best values, with any leading axes of runs


class Panel(NamedTuple):
    title: str
    histories: Mapping[str, History]  # by label
    f_min: float | None  # with it, the panel shows errors
    floor: float = -np.inf  # the height at which runs stop, and below which nothing is drawn


def convergence(panels: Sequence[Panel], names: Sequence[str]) -> "Figure":
    """The median run, and bands for the central 50% and 80%. A label's place in `names` sets its style."""
    figure, panes = canvas.panels([panel.title for panel in panels])
    for axes, (_, histories, least, floor) in zip(panes, panels, strict=True):
        bands = {name: _bands(history, least or 0, floor) for name, history in histories.items()}
        shown = canvas.value_axis(axes, [band for _, band in bands.values()], least is not None)
        shade = 0.4 / max(len(bands), 3)  # overlapping bands must not hide the lines
        for name, (nfev, band) in bands.items():
            style, (lowest, low, median, high, highest) = canvas.style(names.index(name)), shown(band)
            for edges in (lowest, highest), (low, high):
                axes.fill_between(nfev, *edges, color=style["color"], alpha=shade, linewidth=0)
            axes.plot(nfev, median, markevery=[-1], **style)
        if any((band == floor).any() for _, band in bands.values()):
            canvas.target_line(axes, shown(floor))
        spent = np.concatenate([nfev for nfev, _ in bands.values()])
        axes.set(xlim=(spent.min() / 1.2, spent.max() * 1.3), xscale="log", xlabel="evaluations")
    if any(names):
        canvas.legend(figure, names)
    return figure


def quantiles(values: Any, shares: Sequence[float]) -> np.ndarray:
    """Linear quantiles along the first axis, which stay infinite, not NaN, where runs found nothing."""
    with np.errstate(invalid="ignore"):
        linear = np.quantile(values, shares, axis=0)
    return np.where(np.isnan(linear), np.quantile(values, shares, axis=0, method="higher"), linear)


def _bands(history: History, f_min: float, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of the best so far on a common grid. A run that has ended keeps its last value."""
    nfev, fun = (np.asarray(part, float).reshape(-1, np.shape(part)[-1]) for part in history)
    grid = np.geomspace(max(nfev[:, 0].max(), 1), max(nfev.max(), 1), CURVE_POINTS)
    # A run keeps only some records, so join them with straight lines as its own plot would.
    values = [np.interp(np.log(grid), np.log(np.maximum(n, 1)), np.arange(len(n))) for n in nfev]
    curves = [_between(row - f_min, places) for row, places in zip(fun, values, strict=True)]
    return grid, quantiles(np.maximum(curves, floor), [0.1, 0.25, 0.5, 0.75, 0.9])


def _between(records: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Records at fractional places: geometric between positive ones, else the earlier one."""
    before, after, share = records[places.astype(int)], records[np.ceil(places).astype(int)], places % 1
    smooth = (before > 0) & (after > 0) & np.isfinite(before + after)
    with np.errstate(all="ignore"):
        return np.where(smooth, before ** (1 - share) * after**share, before)
