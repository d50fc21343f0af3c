"""Grids of runs: their store, statistics, tables, plots and reports."""

from jaxmonkey.studies import plots, statistics, tables
from jaxmonkey.studies.bias import Audit, audit
from jaxmonkey.studies.cell import Cell
from jaxmonkey.studies.grids import grid, study
from jaxmonkey.studies.outcomes import Outcome, Study
from jaxmonkey.studies.report import write_report
from jaxmonkey.studies.runner import CellFailed, run
from jaxmonkey.studies.store import load
from jaxmonkey.studies.table import Table

__all__ = [
    "Audit",
    "Cell",
    "CellFailed",
    "Outcome",
    "Study",
    "Table",
    "audit",
    "grid",
    "load",
    "plots",
    "run",
    "statistics",
    "study",
    "tables",
    "write_report",
]
