"""The study in examples/scaling_shifted.toml: the evaluations for each success, against the dimension.

python -m benchmarks.shifted_scaling
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import store
from jaxmonkey import studies

FILE = Path(__file__).parents[1] / "examples" / "scaling_shifted.toml"


def draw(figure, figures):
    """Where no run succeeds, a hollow mark shows the evaluations that were spent: a lower bound."""
    figure.set_size_inches(9, 5.4)
    panels = figure.subplots(2, len(figures) // 2, sharex=True, sharey=True)
    for axes, (problem, methods) in zip(panels.flat, figures.items(), strict=True):
        for number, (method, cells) in enumerate(methods.items()):
            dims, evaluations, successes = np.transpose(cells)
            style = {"color": f"C{number}", "marker": "os^"[number]}
            axes.loglog(
                dims, np.where(successes, evaluations / successes.clip(1), np.nan), label=method, **style
            )
            axes.loglog(dims, np.where(successes, np.nan, evaluations), ":", markerfacecolor="none", **style)
        axes.set_title(problem)
    figure.supxlabel("dimension", fontsize=10)
    figure.supylabel("evaluations for each success", fontsize=10)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )


def main():
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.check_call([sys.executable, "-m", "jaxmonkey", "study", FILE, "--out", folder])
        for outcome in studies.load(folder):
            cell = [outcome.dim, outcome.result.nfev.sum(), outcome.result.success.sum()]
            figures.setdefault(outcome.problem, {}).setdefault(outcome.method, []).append(cell)
    store.save("shifted-scaling", figures)


if __name__ == "__main__":
    main()
