"""An objective that brings its own box and constraints."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxmonkey.objective.aliases import PyTree
from jaxmonkey.objective.box import Box, as_box


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, with its box and constraints. Pass it to `minimize` as `fun`.

    Args:
        fun: The objective.
        box: The region to search: a `Box`, or bounds by name.
        name: Its label in tables.
        f_min: The minimum, if it is known.
        x_min: A point that has the minimum, if one is known.
        constraints: As in `minimize`.
        integrality: A mask of the integer variables.

    Example:
        >>> import jaxmonkey as jm
        >>> problem = jm.Problem(lambda x: (x**2).sum(), jm.Box(-5, 5, shape=3), "sphere", f_min=0.0)
        >>> problem.dim
        3
    """

    fun: Callable[..., Any]
    box: Box
    name: str = "problem"
    f_min: float | None = None
    x_min: PyTree | None = dataclasses.field(default=None, repr=False)
    constraints: tuple[Any, ...] = ()
    integrality: PyTree | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.box, Mapping):
            object.__setattr__(self, "box", as_box(self.box, finite=False))

    @property
    def dim(self) -> int:
        return self.box.size

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return self.fun(x, *args)
