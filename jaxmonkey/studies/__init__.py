"""Grids of runs and their store, with the public names of what `reports` makes from them."""

from jaxmonkey.reports.ioh import export
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.page import write_report
from jaxmonkey.reports.study import Study
from jaxmonkey.reports.typeset import Table
from jaxmonkey.studies import plots, statistics, tables
from jaxmonkey.studies.bias import Audit, audit
from jaxmonkey.studies.cell import Cell
from jaxmonkey.studies.grids import grid, study
from jaxmonkey.studies.runner import CellFailed, run
from jaxmonkey.studies.store import load

__all__ = ["Audit", "Cell", "CellFailed", "Outcome", "Study", "Table"]
__all__ += ["audit", "export", "grid", "load", "run", "study", "write_report"]
__all__ += ["plots", "statistics", "tables"]
