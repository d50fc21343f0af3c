"""Global optimisation on JAX: batched runs, thousands of dimensions, five papers reproduced."""

from jaxmonkey import problems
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
from jaxmonkey.methods.ma import MA
from jaxmonkey.methods.maga import MAGA
from jaxmonkey.methods.registry import METHODS
from jaxmonkey.run.minimize import maximize, minimize
from jaxmonkey.run.solver import Solver

__all__ = [
    "MA",
    "MAGA",
    "METHODS",
    "Box",
    "Evaluator",
    "Method",
    "Population",
    "Problem",
    "Result",
    "Solver",
    "Status",
    "Stream",
    "__version__",
    "host",
    "maximize",
    "minimize",
    "noisy",
    "problems",
]
