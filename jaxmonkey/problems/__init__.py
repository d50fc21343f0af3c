"""Test functions, the papers' suites of them, and applications."""

from jaxmonkey.problems.lookup import get, names
from jaxmonkey.problems.suites import SuiteEntry, suite
from jaxmonkey.problems.transforms import moved, rotated, shifted

__all__ = ["SuiteEntry", "get", "moved", "names", "rotated", "shifted", "suite"]
