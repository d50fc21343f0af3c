"""The kind of device that code is being traced for."""

import contextlib
import contextvars
from collections.abc import Iterator

_ON_ACCELERATOR = contextvars.ContextVar("on_accelerator", default=False)


@contextlib.contextmanager
def traced_for(accelerator: bool) -> Iterator[None]:
    """Give the code that is traced within the form for an accelerator, or that for a CPU."""
    token = _ON_ACCELERATOR.set(accelerator)
    try:
        yield
    finally:
        _ON_ACCELERATOR.reset(token)


def on_accelerator() -> bool:
    """Whether the code that is being traced gets the form for an accelerator."""
    return _ON_ACCELERATOR.get()
