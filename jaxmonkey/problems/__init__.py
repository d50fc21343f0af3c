"""Test functions, the papers' suites of them, and applications."""

from jaxmonkey.problems.clusters import lennard_jones
from jaxmonkey.problems.fuzzy import FuzzyVariable, expected_value, trapezoidal, triangular
from jaxmonkey.problems.large_scale import cec2013
from jaxmonkey.problems.linear_systems import TransferFunction, approximation
from jaxmonkey.problems.lookup import get, names
from jaxmonkey.problems.suites import SuiteEntry, suite
from jaxmonkey.problems.transforms import moved, rotated, shifted

__all__ = [
    "FuzzyVariable",
    "SuiteEntry",
    "TransferFunction",
    "approximation",
    "cec2013",
    "expected_value",
    "get",
    "lennard_jones",
    "moved",
    "names",
    "rotated",
    "shifted",
    "suite",
    "trapezoidal",
    "triangular",
]
