"""optax optimisers as fields of a method."""

from typing import Any

from jaxmonkey.core.method import setting


def transformation() -> Any:
    """A field that holds an optax gradient transformation, or None for the method's own rule."""

    def check(name: str, value: Any) -> Any:
        if not (callable(getattr(value, "init", None)) and callable(getattr(value, "update", None))):
            raise TypeError(
                f"{name} must be an optax optimiser, such as optax.adam(0.01); got {value!r:.80}."
            )
        return value

    return setting(None, check)
