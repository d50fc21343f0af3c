"""A Pareto front: two or three objectives in pairs, and more as parallel coordinates."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmonkey.drawing import canvas, fonts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(runs: Sequence[np.ndarray], labels: Sequence[str]) -> "Figure":
    """Each run has a row of objectives for each point, and a colour of its own."""
    if not sum(map(len, runs)):
        raise ValueError("There is nothing to plot: the front has no point. Its message says why.")
    if len(labels) > 3:
        return _parallel(runs, labels)
    pairs = list(itertools.combinations(range(len(labels)), 2))
    drawn, panes = canvas.panels([""] * len(pairs))
    for axes, (across, up) in zip(panes, pairs, strict=True):
        for number, points in enumerate(runs):
            marks = canvas.style(number) | {"linestyle": "none", "markersize": 2.5}
            axes.plot(points[:, across], points[:, up], **marks)
        axes.set_xlabel(**_text("xlabel", labels[across]))
        axes.set_ylabel(**_text("ylabel", labels[up]))
    return drawn


def _parallel(runs: Sequence[np.ndarray], labels: Sequence[str]) -> "Figure":
    """A line for each point, with each objective scaled to its range."""
    drawn, (axes,) = canvas.panels([""], (canvas.WIDTH, 3.2))
    every = np.concatenate(runs)
    low, high = every.min(axis=0), every.max(axis=0)
    for number, points in enumerate(runs):
        heights = (points - low) / np.where(high > low, high - low, 1)
        axes.plot(heights.T, color=canvas.style(number)["color"], linewidth=0.6, alpha=0.4)
    look = {"ha": "center", "fontsize": canvas.SMALL}
    for place, label in enumerate(labels):
        axes.axvline(place, 0.13, 0.93, color="0.2", linewidth=0.8)
        axes.text(place, 1.03, f"{high[place]:.4g}", va="bottom", **look)
        axes.text(place, -0.03, f"{low[place]:.4g}", va="top", **look)
        axes.text(place, -0.12, **_text("s", label), va="top", **look)
    axes.set_ylim(-0.18, 1.1)
    axes.set_axis_off()
    return drawn


def _text(keyword: str, label: str) -> dict[str, Any]:
    """A user's name for an objective is drawn as it is written."""
    text, families = fonts.drawable(label)
    return {keyword: text, "fontfamily": families, "parse_math": False}
