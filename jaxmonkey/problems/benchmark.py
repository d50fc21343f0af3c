"""How a formula becomes a `Problem`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.box import Box
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import Half, Marked


@dataclasses.dataclass(frozen=True, eq=False)
class Benchmark(Problem):
    """A problem that says whether `f_min` is its least value everywhere, and how it was moved and turned."""

    least_everywhere: bool = dataclasses.field(default=False, repr=False)
    shift: int | str | None = dataclasses.field(default=None, repr=False)  # a seed, or words
    rotate: int | str | None = dataclasses.field(default=None, repr=False)


def benchmark(
    name: str,
    fun: Callable[..., Any],
    box: Box,
    f_min: float | None = None,
    x_min: Any = None,
    *,
    constraints: Iterable[Callable[..., Any]] = (),
    integrality: Any = None,
    least_everywhere: bool = False,
) -> Benchmark:
    """A problem whose functions take lists and NumPy arrays too, and refuse a point of the wrong shape."""
    return Benchmark(
        fun=composed(fun, box.size),
        box=box,
        name=name,
        f_min=None if f_min is None else float(f_min),
        x_min=None if x_min is None else np.full(box.size, x_min, dtype=float),
        constraints=tuple(composed(g, box.size) for g in constraints),
        integrality=integrality,
        least_everywhere=least_everywhere,
    )


def composed(fun: Callable[..., Any], dim: int, inner: Callable[[Array], Array] = lambda x: x) -> Any:
    """`x -> fun(inner(x))` for points of `dim` coordinates, keeping a mark such as `noisy`."""
    if isinstance(fun, Marked):
        return dataclasses.replace(fun, fn=composed(fun.fn, dim, inner))

    def on_point(x: Any, *args: Any) -> Any:
        x = jnp.asarray(x)
        if x.shape != (dim,):
            raise ValueError(
                f"x has shape {x.shape}, but a point of this problem has shape ({dim},). "
                "Give one point; for a batch, use jax.vmap."
            )
        return fun(inner(x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)), *args)

    return on_point


@dataclasses.dataclass(frozen=True)
class _Composed:
    """`x -> fun(inner(x))`, in a form that a process pool can pickle."""

    fun: Callable[..., Any]
    inner: Callable[[Any], Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(self.inner(x), *args)


def composed_unchecked(fun: Callable[..., Any], inner: Callable[[Any], Any]) -> Callable[..., Any]:
    """`composed` for a host or vectorized function, which may get NumPy arrays or rows of points."""
    # The halves of a `joint` function stay halves of one function, which then runs once for each point.
    return Half(_Composed(fun.whole, inner), fun.index) if isinstance(fun, Half) else _Composed(fun, inner)
