"""The public name of `reports.tables`."""

from jaxmonkey.reports.tables import *  # noqa: F403
from jaxmonkey.reports.tables import __all__ as __all__
