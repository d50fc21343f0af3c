"""A study's tables and figures as files, and as one page that needs no other file."""

import base64
import dataclasses
import html
import io
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxmonkey.reports import conditions, plots, tables
from jaxmonkey.reports.files import text_file, write_text, writing
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.study import Study
from jaxmonkey.reports.typeset import Table
from jaxmonkey.run.disk.files import atomic_write

PANELS_PER_FIGURE = 12  # a page of a journal

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 68em; margin: 2em auto; padding: 0 1em; }
h1, h2, p { overflow-wrap: anywhere; }
h2 { font-size: 1.2em; margin: 2em 0 .2em; }
.note { color: #555; margin: 0 0 .8em; max-width: 52em; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; border-block: 2px solid; font-size: .9em; }
th, td { padding: .2em .6em; text-align: left; vertical-align: top; }
th { border-bottom: 1px solid; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f4f6f8; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
img { max-width: 100%; }
"""
_META = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
_CAPTIONS = {
    "convergence": (
        "Convergence",
        "The median run's best so far, with bands for the central 50% and 80% of runs. A run that "
        "reaches the target stops, and is drawn there.",
    ),
    "ecdf": (
        "Running times over targets",
        "The share of errors from 100 down to 1e-8, or to the study's target, that runs reach, over the "
        "problems of each dimension. Failed runs restart in simulation. A cross marks the longest real run, "
        "as a median over the problems.",
    ),
    "scaling": (
        "Scaling",
        "Expected running time, with its 95% bootstrap interval, and its successes where some runs failed. "
        "A hollow mark with an arrow is a lower bound: the evaluations of all runs, of which none succeeded. "
        "Each exponent has its 95% interval, and the successes and dimensions that it rests on. Where there "
        "is no target, the final error.",
    ),
    "fixed_budget": (
        "Error at a fixed budget",
        "The median run's final error, with a thick bar between the quartiles and a thin one from the best "
        "run to the worst. A run that reaches the target stops, and is drawn there. The table of the same "
        "name has the budget in each dimension.",
    ),
    "profiles": ("Profiles", "Dolan-Moré performance profiles: higher is better."),
    "boxes": (
        "Boxes",
        "Each run's final error, down to the target; or its evaluations where all runs reached that.",
    ),
}


def write_report(study: Study, out: str | os.PathLike[str], shown: Sequence[Table] | None = None) -> Path:
    """Write report.html, tables.md, tables.tex and figures/*.pdf in `out`.

    Args:
        study: A finished `Study`.
        out: The folder to write in.
        shown: Tables to replace the standard ones.

    Returns:
        The page's path.

    Example:
        >>> import tempfile
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> with tempfile.TemporaryDirectory() as out:
        ...     jm.studies.write_report(study, out).name
        'report.html'
    """
    folder = Path(out).expanduser()
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    shown = [*_failures(study), *(tables.standard(study) if shown is None else shown)]
    about = conditions.tables(study.outcomes)
    write_text(folder / "tables.md", "\n".join(table.markdown() for table in shown + about))
    write_text(folder / "tables.tex", "\n".join(table.latex() for table in shown + about))
    title = html.escape(study.title)
    with text_file(folder / "report.html") as page:
        page.write(f'<!doctype html>\n<html lang="en"><head>{_META}<title>{title}</title>')
        page.write(f"<style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n")
        page.writelines(table.html() for table in shown)
        for kind, part, figure in _figures(study):
            if part == 1:
                page.write('<h2>{}</h2><p class="note">{}</p>'.format(*_CAPTIONS[kind]))
            page.write(_saved(figure, folder / "figures" / f"{kind}{f'-{part}' * (part > 1)}.pdf"))
        page.writelines([*(table.html() for table in about), "</body></html>\n"])
    return folder / "report.html"


def _figures(study: Study) -> Iterator[tuple[str, int, Any]]:
    by_case = _pages(study, [cell.values() for cell in study._cases().values()])
    by_problem: dict[str, list[Outcome]] = {}
    for (_, problem), outcomes in study._series().items():
        by_problem.setdefault(problem, []).extend(outcomes)
    by_dim = [[one for cell in cells for one in cell.values()] for cells in plots.known_cases(study).values()]
    compared = len(study.methods) > 1 and len(tables.matrix(study, "success_rate")) > 0
    kinds = {
        "convergence": by_case,
        "ecdf": _pages(study, by_dim),
        "scaling": _pages(study, list(by_problem.values())),
        "fixed_budget": _pages(study, list(by_problem.values())),
        "profiles": [study] * compared,
        "boxes": by_case,
    }
    for kind, pages in kinds.items():
        for part, page in enumerate(pages, 1):
            yield kind, part, getattr(plots, kind)(page)


def _pages(study: Study, panels: Sequence[Iterable[Outcome]]) -> list[Study]:
    groups = (panels[first : first + PANELS_PER_FIGURE] for first in range(0, len(panels), PANELS_PER_FIGURE))
    return [dataclasses.replace(study, outcomes=tuple(itertools.chain(*group))) for group in groups]


def _saved(figure: Any, path: Path) -> str:
    """Save the figure, and return it as an HTML image."""
    import matplotlib

    picture = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse the default Type 3 fonts
        figure.savefig(picture, format="png", dpi=200)
        figure.set_layout_engine("none")  # laid out once is enough
        with writing(path), atomic_write(path) as file:
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<p><img alt="{path.stem}" width="{round(125 * figure.get_figwidth())}" src="{source}"></p>'


def _failures(study: Study) -> list[Table]:
    rows = [[*place, error] for place, error in study.failures.items()]
    return [Table("Cells that failed", ["method", "problem", "n", "error"], rows)] if rows else []
