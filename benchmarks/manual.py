"""Puts the benchmarks' stored results into the manual's tables and figures. It measures nothing.

    python -m benchmarks.manual

A page has a table between the lines `<!-- table: NAME -->` and `<!-- end -->`. A figure's file holds a hash
of the result that it shows. `tests/test_manual.py` fails if either differs from the stored result.
"""

import functools
import hashlib
import json
import re
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks import (
    audit,
    callers_vmap,
    choices,
    cmaes_check,
    control,
    cross_check,
    error_bars,
    fronts,
    generation,
    gpu_check,
    grouped,
    headlines,
    layouts,
    learning,
    learning_with_gradients,
    least_squares,
    markdown,
    nsga2,
    reproductions,
    scaling,
    shifted_scaling,
    speed,
    store,
    width,
)
from benchmarks.scorecard import tables as scorecard
from jaxmonkey.papers import PAPERS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.S)


def sources():
    """How each result that the manual shows was made."""
    used = {name for _, *names in (*TABLES.values(), *FIGURES.values()) for name in names}
    rows = []
    for result in sorted(map(store.read, used), key=lambda result: result["command"]):
        versions = ", ".join(f"{package} {version}" for package, version in result["versions"].items())
        rows.append([f"`{result['command']}`", result.get("minutes", ""), result["hardware"], versions])
    return markdown.table(["command", "minutes", "hardware", "versions"], rows)


# The function that makes each table, and the results whose figures it takes.
TABLES = {
    "headlines": (
        headlines.table,
        *("speed", "layouts", "scorecard", "peers-nist", "learning", "generation", "fronts"),
    ),
    "width": (width.table, "width"),
    "bbob": (scorecard.bbob, "scorecard"),
    "real-problems": (scorecard.real_problems, "scorecard", "peers-cec2011"),
    "constraints": (scorecard.constraints, "scorecard"),
    "many-dimensions": (scorecard.many_dimensions, "scorecard"),
    "interacting": (scorecard.interacting, "scorecard"),
    "hidden-groups": (grouped.table, "grouped"),
    "gradients": (functools.partial(scorecard.many_dimensions, gradients=True), "scorecard"),
    "clusters": (scorecard.atoms, "scorecard"),
    "certified-fits": (scorecard.certified_fits, "scorecard", "peers-nist"),
    "error-bars": (error_bars.table, "error-bars"),
    "many-fits": (least_squares.table, "many-fits"),
    "choices": (choices.table, "choices"),
    "fronts": (fronts.table, "fronts"),
    "nsga2": (nsga2.table, "nsga2"),
    "cmaes-check": (cmaes_check.table, "cmaes-check"),
    "de-check": (cmaes_check.table, "de-check"),
    "numpy-check": (cross_check.table, "numpy-check"),
    "speed-of-peers": (speed.peer_table, "speed"),
    "speed-of-methods": (speed.method_table, "speed"),
    "sizes": (scaling.size_table, "scaling"),
    "cores": (scaling.core_table, "scaling"),
    "costs": (scorecard.costs, "scorecard"),
    "layouts": (layouts.table, "layouts"),
    "callers-vmap": (callers_vmap.table, "callers-vmap"),
    "gpu-check": (gpu_check.table, "gpu-check"),
    "learning": (learning.table, "learning"),
    "learning-with-gradients": (learning_with_gradients.table, "learning-with-gradients"),
    "generation": (generation.table, "generation"),
    "control": (control.table, "control"),
    "audit": (audit.table, "audit"),
    **{f"paper-{paper}": (reproductions.page, f"paper-{paper}") for paper in PAPERS},
    "sources": (sources,),
}
FIGURES = {
    "docs/width.png": (width.draw, "width"),
    "docs/speed.png": (speed.draw, "speed"),
    "docs/learning.png": (learning.draw, "learning"),
    "docs/scaling.png": (shifted_scaling.draw, "shifted-scaling"),
}


def filled(text):
    """A page's text, with each table as the stored results give it."""

    def block(match):
        opening, name, closing = match.groups()
        make, *results = TABLES[name]
        table = make(*(store.read(result)["figures"] for result in results))
        return f"{opening}\n{table}\n\n{closing}"

    return BLOCK.sub(block, text)


def digest(result):
    return hashlib.sha256(json.dumps(store.load(result)).encode()).hexdigest()


def main():
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
    for path, (draw, result) in FIGURES.items():
        with rc_context({"axes.spines.top": False, "axes.spines.right": False}):
            figure = Figure(layout="constrained")
            draw(figure, store.load(result))
            figure.savefig(ROOT / path, dpi=110, metadata={"Source": digest(result)})


if __name__ == "__main__":
    main()
