"""An objective that brings its own box and constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxmonkey.objective.box import Box


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, with its box and, where they are known, its minimum and a point that has it."""

    fun: Callable[..., Any]
    box: Box
    name: str = "problem"
    f_min: float | None = None
    x_min: Any = dataclasses.field(default=None, repr=False)
    constraints: tuple[Any, ...] = ()
    integrality: Any = dataclasses.field(default=None, repr=False)

    @property
    def dim(self) -> int:
        return self.box.size

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(x, *args)
