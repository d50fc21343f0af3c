"""Every named problem, with its usual box and its optimum."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmonkey.core.box import Box
from jaxmonkey.core.checks import whole_number
from jaxmonkey.core.problem import Problem
from jaxmonkey.core.wrappers import noisy
from jaxmonkey.problems import scalable
from jaxmonkey.problems.benchmark import benchmark

DEFAULT_DIM = 30


@dataclasses.dataclass(frozen=True)
class Scalable:
    """A function of any dimension, whose optimum has equal coordinates. `f_min` is per coordinate."""

    fun: Callable[..., Any]
    lower: float
    upper: float
    x_min: float = 0
    f_min: float = 0
    min_dim: int = 1
    least_everywhere: bool = True

    def __call__(self, name: str, dim: int | None) -> Problem:
        dim = DEFAULT_DIM if dim is None else whole_number(f"dim of {name}", dim, self.min_dim)
        box = Box(self.lower, self.upper, shape=dim)
        f_min = self.f_min * dim
        return benchmark(name, self.fun, box, f_min, self.x_min, least_everywhere=self.least_everywhere)


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A function of one dimension only, that of `x_min`."""

    fun: Callable[..., Any]
    lower: Any
    upper: Any
    x_min: tuple[float, ...]
    f_min: float = 0
    least_everywhere: bool = True
    constraints: tuple[Callable[..., Any], ...] = ()
    integrality: tuple[bool, ...] | None = None

    def __call__(self, name: str, dim: int | None) -> Problem:
        size = len(self.x_min)
        if dim not in (None, size):
            raise ValueError(f"{name} has exactly {size} dimensions, got dim={dim}. Leave dim out.")
        return benchmark(
            name,
            self.fun,
            Box(self.lower, self.upper, shape=size),
            self.f_min,
            self.x_min,
            constraints=self.constraints,
            integrality=None if self.integrality is None else np.array(self.integrality),
            least_everywhere=self.least_everywhere,
        )


def _fletcher_powell(name: str, dim: int | None) -> Problem:
    dim = DEFAULT_DIM if dim is None else whole_number(f"dim of {name}", dim)
    if dim > 4000:
        raise ValueError(
            f"{name} holds two dim x dim tables, {16 * dim**2:,} bytes at dim={dim}. Use a dim of at most 4000."
        )
    fun, x_min = scalable.fletcher_powell(dim)
    return benchmark(name, fun, Box(-np.pi, np.pi, shape=dim), 0, x_min, least_everywhere=True)


CATALOGUE: dict[str, Callable[[str, int | None], Problem]] = {
    "ackley": Scalable(scalable.ackley, -32, 32),
    "cigar": Scalable(scalable.cigar, -10, 10),
    "ellipsoid": Scalable(scalable.ellipsoid, -100, 100),
    "extended_cube": Scalable(scalable.extended_cube, -100, 100, x_min=1, min_dim=2),
    "fletcher_powell": _fletcher_powell,
    "griewank": Scalable(scalable.griewank, -600, 600),
    "noisy_quartic": Scalable(noisy(scalable.noisy_quartic), -1.28, 1.28),
    "penalized_1": Scalable(scalable.penalized_1, -50, 50, x_min=-1),
    "penalized_2": Scalable(scalable.penalized_2, -50, 50, x_min=1),
    "rastrigin": Scalable(scalable.rastrigin, -5.12, 5.12),
    "rosenbrock": Scalable(scalable.rosenbrock, -5, 10, x_min=1, min_dim=2),
    "schwefel_1_2": Scalable(scalable.schwefel_1_2, -100, 100),
    "schwefel_2_21": Scalable(scalable.schwefel_2_21, -100, 100),
    "schwefel_2_22": Scalable(scalable.schwefel_2_22, -10, 10),
    "schwefel_2_26": Scalable(
        scalable.schwefel_2_26, -500, 500, 420.968746359982, -418.9828872724337, least_everywhere=False
    ),
    "sine_envelope": Scalable(scalable.sine_envelope, -100, 100, min_dim=2),
    "sphere": Scalable(scalable.sphere, -100, 100),
    "step": Scalable(scalable.step, -100, 100),
    "styblinski_tang": Scalable(scalable.styblinski_tang, -5, 5, -2.903534027771177, -39.16616570377141),
    "sum_squares": Scalable(scalable.sum_squares, -5.12, 5.12),
    "trigonometric": Scalable(scalable.trigonometric, -1000, 1000),
    "zakharov": Scalable(scalable.zakharov, -5, 10),
}
ALIASES = {"schwefel": "schwefel_2_26"}
