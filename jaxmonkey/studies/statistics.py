"""The public name of `reports.statistics`."""

from jaxmonkey.reports.statistics import *  # noqa: F403
from jaxmonkey.reports.statistics import __all__ as __all__
