"""The methods, one a file, and their registry."""

from jaxmonkey.methods.registry import METHODS, as_method

__all__ = ["METHODS", "as_method"]
