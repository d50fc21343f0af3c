"""The look of all figures: a journal's page wide, and legible in grey or to the colour-blind."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmonkey.drawing import fonts
from jaxmonkey.drawing.fonts import width

NORMAL, SMALL = 9, 8
WIDTH, COLUMNS = 7.2, 3
LINE_HEIGHT = 0.13  # of a panel's own legend, in inches
LETTER = 0.058  # the room for one letter of a tick's label, as a share of a narrow panel
# Beyond these, matplotlib's margins and spare ticks would overflow. Larger values are not drawn.
TINY, VAST = 1e-307, 1e250
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"  # Okabe and Ito's
_MARKERS, _DASHES = "os^Dv<>Ph", ("-", "--", "-.", ":")


def style(index: int) -> dict[str, Any]:
    """The line of method number `index`."""
    options = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _DASHES}
    return {name: row[index % len(row)] for name, row in options.items()} | {
        "markersize": 4,
        "linewidth": 1.3,
    }


def panels(titles: Sequence[str], size: tuple[float, float] = (4.8, 3.4)) -> tuple[Any, list[Any]]:
    """A figure with a panel for each title. `size` is that of a figure with only one."""
    from matplotlib.figure import Figure

    if not titles:
        raise ValueError("There is nothing to plot: no cell of the study has finished.")
    columns = 2 if len(titles) == 4 else min(len(titles), COLUMNS)
    rows = math.ceil(len(titles) / columns)
    figure = Figure(size if len(titles) == 1 else (WIDTH, 0.4 + 2.1 * rows), dpi=150, layout="constrained")
    panes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for axes, title in zip(panes, titles, strict=True):
        text, families = _wrapped(title, 84 // columns)
        axes.set_title(text, fontsize=NORMAL, fontfamily=families, parse_math=False)
        dress(axes)
    return figure, panes


def dress(axes: Any) -> None:
    axes.tick_params(which="both", labelsize=SMALL)
    axes.xaxis.label.set_fontsize(SMALL)
    axes.yaxis.label.set_fontsize(SMALL)
    axes.yaxis.get_offset_text().set_fontsize(SMALL)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(linewidth=0.4, color="0.9")
    axes.set_axisbelow(True)


def legend(figure: Any, names: Sequence[str], lines: bool = True) -> None:
    from matplotlib.lines import Line2D

    changes: dict[str, Any] = {} if lines else {"linestyle": ""}
    handles = [Line2D([], [], **style(i) | changes) for i in range(len(names))]
    letters = int(13 * figure.get_figwidth())
    labels = [_wrapped(str(name), letters - 10) for name in names]
    texts = [text for text, _ in labels]
    columns = max(1, letters // (6 + max(map(width, texts), default=0)))
    key = figure.legend(
        handles, texts, loc="outside lower center", ncols=columns, frameon=False, fontsize=SMALL
    )
    for text, (_, families) in zip(key.get_texts(), labels, strict=True):
        text.set(parse_math=False, fontfamily=families)
    figure.set_figheight(figure.get_figheight() + 0.18 * (math.ceil(len(names) / columns) - 1))


def _wrapped(label: str, columns: int) -> tuple[str, list[str]]:
    text, families = fonts.drawable(label)
    return textwrap.fill(text, max(columns * len(text) // max(width(text), 1), 1)), families


def value_axis(axes: Any, samples: Sequence[Any], errors: bool, prefix: str = "") -> Callable[[Any], Any]:
    """Choose the vertical scale, and return the function that makes values fit to draw on it.

    A logarithmic axis cannot show an error of zero, so those lie on a dotted floor marked 0.
    """
    values = np.concatenate([np.ravel(sample) for sample in samples]).astype(float)
    values = values[abs(values) < VAST]
    positive = values[values > 0]
    axes.set_ylabel(prefix + ("error" if errors else "best value"))
    zeros, floor = len(positive) < len(values), -np.inf
    if len(positive) and (errors if zeros else positive.max() > 10 * positive.min()):
        axes.set_yscale("log")
        floor = TINY
        if (decades := np.log10(positive.max()) - np.log10(positive.min())) > 100:
            _round_decades(axes, 50 if decades < 300 else 100)
        if zeros:
            floor = max(positive.min() / 10 ** max(1, decades / 10), TINY)
            axes.update_datalim([(1, positive.max())], updatex=False)  # the floor alone has no height
            _mark_as_zero(axes, floor)
    elif not len(values):
        axes.set_yticks([])
        axes.text(
            0.5, 0.5, "no finite, feasible value", transform=axes.transAxes, fontsize=SMALL, ha="center"
        )
    else:
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False, useMathText=True)
    return lambda shown: np.where(abs(shown) < VAST, np.maximum(shown, floor), np.nan)


def _round_decades(axes: Any, stride: int) -> None:
    """Over so wide a range, matplotlib's own last tick may be infinite, and its margin may reach zero."""
    from matplotlib.ticker import FixedLocator, NullLocator

    axes.yaxis.set_major_locator(FixedLocator([10.0**power for power in range(-300, 301, stride)]))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ymargin(0.025)


def _mark_as_zero(axes: Any, floor: float) -> None:
    axes.axhline(floor, color="0.5", linewidth=0.6, linestyle=":")
    axes.text(
        -0.04, floor, "0", transform=axes.get_yaxis_transform(), fontsize=SMALL, ha="right", va="center"
    )
    axes.tick_params(axis="y", which="minor", left=False, labelleft=False)

    def above_the_floor(value: float, _: Any) -> str:
        clear = value > floor**0.92 * axes.get_ylim()[1] ** 0.08  # by 8% of the height
        return f"$10^{{{round(math.log10(value))}}}$" if clear else ""

    axes.yaxis.set_major_formatter(above_the_floor)


def lower_bounds(axes: Any, places: Any, bounds: Any, style: dict[str, Any]) -> None:
    """Hollow marks with arrows that point up, for values that are only known to be larger."""
    axes.plot(places, bounds, **style | {"linestyle": "none", "markerfacecolor": "white"})
    for point in zip(places, bounds, strict=True):
        arrow = {"arrowstyle": "<-", "color": style["color"], "linewidth": 0.7, "shrinkA": 0, "shrinkB": 2}
        axes.annotate("", point, (0, 12), textcoords="offset points", fontsize=SMALL - 2, arrowprops=arrow)


def target_line(axes: Any, levels: Any, places: Sequence[float] = ()) -> None:
    """The level at which runs stop: one across the panel, or one at each of `places`."""
    line = {"color": "0.5", "linewidth": 0.6, "linestyle": "--", "zorder": 1}
    if places:
        axes.plot(places, levels, **line)
    else:
        axes.axhline(levels, **line)
    text = {"fontsize": SMALL - 1, "color": "0.4", "va": "center", "rotation": 90, "annotation_clip": False}
    place = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
    axes.annotate("target", (1, np.ravel(levels)[-1]), (1, 0), **place, **text)


def remark(axes: Any, words: str) -> None:
    """Small text in a panel's upper left corner."""
    text, families = _wrapped(words, 28)
    look = {"fontsize": SMALL - 1, "fontfamily": families, "color": "0.4", "parse_math": False}
    axes.text(0.03, 0.97, text, transform=axes.transAxes, va="top", in_layout=False, **look)


def legend_below(axes: Any, lines: Sequence[Any]) -> None:
    """A panel's own legend, under the label of its axis, where it hides no data."""
    from matplotlib.transforms import offset_copy

    under = offset_copy(axes.transAxes, axes.figure, y=-30, units="points")
    place = {"loc": "upper center", "bbox_to_anchor": (0.45, 0), "bbox_transform": under, "borderaxespad": 0}
    tight = {"labelspacing": 0.2, "borderpad": 0, "handlelength": 1.6, "handletextpad": 0.4}
    axes.legend(handles=lines, frameon=False, fontsize=SMALL - 1, **place, **tight)


def make_room_for_legends_below(figure: Any) -> None:
    """Make each row of panels taller by its longest legend."""
    lines: dict[int, int] = {}
    for axes in filter(lambda axes: axes.get_legend(), figure.axes):
        row = axes.get_subplotspec().rowspan.start
        count = sum(len(text.get_text().splitlines()) for text in axes.get_legend().get_texts())
        lines[row] = max(lines.get(row, 0), count)
    figure.set_figheight(figure.get_figheight() + LINE_HEIGHT * sum(lines.values()))


def dimension_axis(axes: Any, dims: Sequence[int]) -> None:
    axes.set_xscale("log")
    axes.set_xlabel("dimension n")
    margin = max(1.25, (dims[-1] / dims[0]) ** 0.08)  # room for the marks that stand side by side
    axes.set_xlim(dims[0] / margin, dims[-1] * margin)
    ticks = list(dims[:1])
    for dim in dims:  # as many as have room for their labels
        if dim / ticks[-1] > (dims[-1] / dims[0]) ** (LETTER * len(f"{ticks[-1]:,}{dim:,}") / 2):
            ticks.append(dim)
    axes.set_xticks(ticks, [f"{dim:,}" for dim in ticks])
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
