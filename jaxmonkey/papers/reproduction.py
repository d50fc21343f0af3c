"""Runs a paper's experiments as one study, and sets the results beside the published ones."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxmonkey import studies
from jaxmonkey.objective.checks import known_name, whole_number
from jaxmonkey.papers import gea, ma, maga, makha, smo
from jaxmonkey.papers.experiment import Experiment, Line
from jaxmonkey.papers.figures import Row
from jaxmonkey.papers.sharing import sharing_programs
from jaxmonkey.papers.verdicts import VERDICTS
from jaxmonkey.studies import Cell, Study, Table

PAPERS = {"ma": ma, "maga": maga, "smo": smo, "makha": makha, "gea": gea}
QUICK_RUNS = 4
_ROMAN = {"i": "1", "ii": "2", "iii": "3"}


@dataclasses.dataclass(frozen=True, eq=False)
class Reproduction:
    """The runs, and the paper's tables with our figures in them. `reproduce` returns one.

    Attributes:
        study: The runs.
        tables: The paper's tables.
    """

    study: Study
    tables: Sequence[Table]

    def __repr__(self) -> str:
        return "\n\n".join(f"{table.title}\n{table}" for table in self.tables)


def reproduce(
    paper: str,
    out: str | os.PathLike[str] | None = None,
    *,
    table: str | int | Sequence[str | int] | None = None,
    quick: bool = False,
    runs: float | None = None,
    report: bool = True,
    progress: bool | None = None,
    devices: Any = None,
) -> Reproduction:
    """Repeat the experiments of "ma", "maga", "smo", "makha" or "gea". The papers' figures need float64.

    Args:
        paper: The name of the paper.
        out: A folder for the cells and the report. The same call resumes there.
        table: A table's number or name, or a list of them. By default, all but those that take hours.
        quick: Whether to do four runs, and only some lines of the costly tables.
        runs: The runs of every cell. By default the paper's number where that is cheap.
        report, progress, devices: As in `study`.

    Returns:
        A `Reproduction`.

    Example:
        >>> from jaxmonkey import papers
        >>> "gea" in papers.PAPERS
        True
        >>> papers.reproduce("gea", "results/gea", quick=True)  # doctest: +SKIP
    """
    paper = known_name("paper", paper, PAPERS)
    count = whole_number("runs", runs) if runs is not None else QUICK_RUNS if quick else None
    experiments = chosen(paper, table)
    plans = [plan(one, quick, count, _tag(paper, one)) for one in experiments]
    cells = [cell for lines in plans for _, cell in lines]
    study = studies.run(cells, out, title=PAPERS[paper].TITLE, progress=progress, devices=devices)
    outcomes, tables = {outcome._place: outcome for outcome in study}, []
    for experiment, planned in zip(experiments, plans, strict=True):
        if lines := [Line(row, outcomes[cell._place]) for row, cell in planned if cell._place in outcomes]:
            tables += [made for make in experiment.tables.values() for made in make(lines)]
    if len((totals := tally(tables)).rows) > 1:
        tables.append(totals)
    if report and out is not None:
        studies.write_report(study, out, tables)
    return Reproduction(study, tables)


def table_names(paper: str) -> dict[str, Experiment]:
    return {name: one for one in PAPERS[paper].EXPERIMENTS for name in one.tables}


def chosen(paper: str, table: Any) -> list[Experiment]:
    """The experiments that `table` needs, each with only the tables that were asked for."""
    experiments: Sequence[Experiment] = PAPERS[paper].EXPERIMENTS
    asked = [] if table is None else table if isinstance(table, list | tuple) else [table]
    if not asked:
        return [one for one in experiments if not one.on_request]
    spelled = (_ROMAN.get(str(name).lower(), name) for name in asked)
    names = {known_name(f"{paper} table", name, table_names(paper)) for name in spelled}
    return [
        dataclasses.replace(one, tables={name: make for name, make in one.tables.items() if name in names})
        for one in experiments
        if names & one.tables.keys()
    ]


def plan(experiment: Experiment, quick: bool, runs: int | None, tag: str = "") -> list[tuple[Row, Cell]]:
    """Each published line that will be repeated, with its cell."""
    rows = [row for row in experiment.rows if not quick or experiment.quick(row)] or experiment.rows[:1]
    cells = sharing_programs([experiment.cell(row) for row in rows])
    return [
        (row, dataclasses.replace(cell, runs=runs or cell.runs, **_labels(row, tag)))
        for row, cell in zip(rows, cells, strict=True)
    ]


def _labels(row: Row, tag: str) -> Mapping[str, Any]:
    return {"method_label": row["method"], "problem_label": row["problem"] + tag}


def _tag(paper: str, experiment: Experiment) -> str:
    """What tells a function's cells from those of the paper's other experiments."""
    name = next(iter(experiment.tables))
    return "" if len(PAPERS[paper].EXPERIMENTS) == 1 else f" ({'Table ' * name[0].isdigit()}{name})"


def tally(tables: Sequence[Table]) -> Table:
    """How often each verdict occurs, in each column of verdicts."""
    rows = [
        [table.title, column, *(sum(row[i] == verdict for row in table.rows) for verdict in VERDICTS)]
        for table in tables
        for i, column in enumerate(table.columns)
        if column.endswith("verdict")
    ]
    return Table("Verdicts", ["table", "column", *VERDICTS], rows)
