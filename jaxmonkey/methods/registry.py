"""Methods by name."""

import types
from collections.abc import Mapping
from typing import Any

from jaxmonkey.core.checks import known_name
from jaxmonkey.core.method import Method
from jaxmonkey.methods.ma import MA
from jaxmonkey.methods.maga import MAGA

METHODS: Mapping[str, type[Method]] = types.MappingProxyType(
    {
        "ma": MA,
        "maga": MAGA,
    }
)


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
