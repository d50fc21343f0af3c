"""The public name of `reports.plots`."""

from jaxmonkey.reports.plots import *  # noqa: F403
from jaxmonkey.reports.plots import __all__ as __all__
