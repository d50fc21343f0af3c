"""Global optimisation on JAX: batched runs, thousands of dimensions, five papers reproduced."""

from jaxmonkey import papers, problems, studies
from jaxmonkey._version import __version__
from jaxmonkey.core.box import Box
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method
from jaxmonkey.core.problem import Problem
from jaxmonkey.core.random import Stream
from jaxmonkey.core.result import Result
from jaxmonkey.core.selection import Population
from jaxmonkey.core.tally import Status
from jaxmonkey.core.wrappers import host, noisy
from jaxmonkey.methods.abc import ABC
from jaxmonkey.methods.aea import AEA
from jaxmonkey.methods.auto import Auto
from jaxmonkey.methods.bat import Bat
from jaxmonkey.methods.bga import BGA
from jaxmonkey.methods.chain import Chain
from jaxmonkey.methods.cmaes import CMAES, SeparableCMAES
from jaxmonkey.methods.coordinate import CoordinateSearch
from jaxmonkey.methods.de import DE
from jaxmonkey.methods.fep import FEP
from jaxmonkey.methods.gea import GEA
from jaxmonkey.methods.krill_herd import KrillHerd
from jaxmonkey.methods.ma import MA
from jaxmonkey.methods.maga import MAGA
from jaxmonkey.methods.makha import MAKHA
from jaxmonkey.methods.ogaq import OGAQ
from jaxmonkey.methods.polish import Polish
from jaxmonkey.methods.pso import PSO
from jaxmonkey.methods.registry import METHODS
from jaxmonkey.methods.restart import Restart
from jaxmonkey.methods.restart_cmaes import RestartCMAES
from jaxmonkey.methods.shade import SHADE
from jaxmonkey.methods.smo import SMO
from jaxmonkey.methods.widen import Widen
from jaxmonkey.run.minimize import maximize, minimize
from jaxmonkey.run.solver import Solver
from jaxmonkey.studies import audit, study

__all__ = [
    "ABC",
    "AEA",
    "BGA",
    "CMAES",
    "DE",
    "FEP",
    "GEA",
    "MA",
    "MAGA",
    "MAKHA",
    "METHODS",
    "OGAQ",
    "PSO",
    "SHADE",
    "SMO",
    "Auto",
    "Bat",
    "Box",
    "Chain",
    "CoordinateSearch",
    "Evaluator",
    "KrillHerd",
    "Method",
    "Polish",
    "Population",
    "Problem",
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
    "host",
    "maximize",
    "minimize",
    "noisy",
    "papers",
    "problems",
    "studies",
    "study",
]
