"""The methods, a folder a family, and their names."""

from jaxmonkey.methods import registry
from jaxmonkey.methods.names import METHODS, as_method

__all__ = ["METHODS", "as_method", "registry"]
