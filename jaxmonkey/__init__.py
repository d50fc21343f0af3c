"""Global optimisation on JAX: batched runs, thousands of dimensions, five papers reproduced."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxmonkey._version import __version__
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.tally import Status
from jaxmonkey.fronts.front import Front
from jaxmonkey.fronts.pareto import pareto
from jaxmonkey.methods import METHODS
from jaxmonkey.methods.baselines.abc import ABC
from jaxmonkey.methods.baselines.bat import Bat
from jaxmonkey.methods.baselines.de import DE
from jaxmonkey.methods.baselines.fep import FEP
from jaxmonkey.methods.baselines.pso import PSO
from jaxmonkey.methods.baselines.random_search import RandomSearch
from jaxmonkey.methods.baselines.shade import SHADE
from jaxmonkey.methods.cmaes.cmaes import CMAES, SeparableCMAES
from jaxmonkey.methods.cmaes.restarts import RestartCMAES
from jaxmonkey.methods.combined.chain import Chain
from jaxmonkey.methods.combined.restart import Restart
from jaxmonkey.methods.combined.widen import Widen
from jaxmonkey.methods.default.auto import Auto
from jaxmonkey.methods.default.group_search import GroupSearch
from jaxmonkey.methods.genetic.aea import AEA
from jaxmonkey.methods.genetic.bga import BGA
from jaxmonkey.methods.genetic.maga import MAGA
from jaxmonkey.methods.genetic.ogaq import OGAQ
from jaxmonkey.methods.guiding.gea import GEA
from jaxmonkey.methods.krill.krill_herd import KrillHerd
from jaxmonkey.methods.krill.makha import MAKHA
from jaxmonkey.methods.large.lmmaes import LMMAES
from jaxmonkey.methods.local.basin_hopping import BasinHopping
from jaxmonkey.methods.local.coordinate import CoordinateSearch
from jaxmonkey.methods.local.polish import Polish
from jaxmonkey.methods.monkey.ma import MA
from jaxmonkey.methods.spider.smo import SMO
from jaxmonkey.methods.training.strategy import PGPE, OpenES
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.choice import Choice
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import host, joint, noisy, vectorized
from jaxmonkey.run.asktell import AskTell
from jaxmonkey.run.disk.library import library as _library
from jaxmonkey.run.fitting.curve_fit import curve_fit
from jaxmonkey.run.fitting.least_squares import least_squares
from jaxmonkey.run.minimize import maximize, minimize
from jaxmonkey.run.result import Result
from jaxmonkey.run.scipy_method import scipy_method
from jaxmonkey.run.solver import Solver

if TYPE_CHECKING:
    from jaxmonkey import papers, problems, studies
    from jaxmonkey.studies import audit, study

__all__ = [
    "ABC",
    "AEA",
    "BGA",
    "CMAES",
    "DE",
    "FEP",
    "GEA",
    "LMMAES",
    "MA",
    "MAGA",
    "MAKHA",
    "METHODS",
    "OGAQ",
    "PGPE",
    "PSO",
    "SHADE",
    "SMO",
    "AskTell",
    "Auto",
    "BasinHopping",
    "Bat",
    "Box",
    "Chain",
    "Choice",
    "CoordinateSearch",
    "Evaluator",
    "Front",
    "GroupSearch",
    "KrillHerd",
    "Method",
    "OpenES",
    "Polish",
    "Population",
    "Problem",
    "RandomSearch",
    "Restart",
    "RestartCMAES",
    "Result",
    "SeparableCMAES",
    "Solver",
    "Status",
    "Stream",
    "Widen",
    "__version__",
    "audit",
    "curve_fit",
    "host",
    "joint",
    "least_squares",
    "maximize",
    "minimize",
    "noisy",
    "papers",
    "pareto",
    "problems",
    "scipy_method",
    "studies",
    "study",
    "vectorized",
]

_library.imported()


def __getattr__(name: str) -> Any:
    """These load when first used, so that a script that only searches starts sooner."""
    if name in ("papers", "problems", "studies"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in ("audit", "study"):
        return getattr(importlib.import_module(f"{__name__}.studies"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
