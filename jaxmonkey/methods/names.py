"""Methods by name. The registry fills the table, so that a method can name others without importing them."""

import types
from collections.abc import Mapping
from typing import Any

from jaxmonkey.core.method import Method
from jaxmonkey.objective.checks import known_name

classes: dict[str, type[Method]] = {}
METHODS: Mapping[str, type[Method]] = types.MappingProxyType(classes)


def as_method(method: Any) -> Method:
    """A method from its name, its class or itself."""
    if isinstance(method, str):
        return METHODS[known_name("method", method, METHODS)]()
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a name, such as 'de', or a method, such as jm.DE(); got {method!r:.80}."
        )
    return method
