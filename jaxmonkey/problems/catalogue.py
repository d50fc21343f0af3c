"""Every named problem, with its usual box and its optimum."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import noisy
from jaxmonkey.problems import clusters, constrained, fixed, linear_systems, scalable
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
        _check_dim(name, dim, len(self.x_min))
        return benchmark(
            name,
            self.fun,
            Box(self.lower, self.upper, shape=len(self.x_min)),
            self.f_min,
            self.x_min,
            constraints=self.constraints,
            integrality=None if self.integrality is None else np.array(self.integrality),
            least_everywhere=self.least_everywhere,
        )


@dataclasses.dataclass(frozen=True)
class Application:
    """A problem made by a builder, with the best point known."""

    build: Callable[[], Problem]
    x_min: tuple[float, ...]
    f_min: float

    def __call__(self, name: str, dim: int | None) -> Problem:
        _check_dim(name, dim, len(self.x_min))
        return dataclasses.replace(self.build(), name=name, x_min=np.array(self.x_min), f_min=self.f_min)


def _check_dim(name: str, dim: int | None, size: int) -> None:
    if dim not in (None, size):
        raise ValueError(f"{name} has exactly {size} dimensions, got dim={dim}. Leave dim out.")


def _fletcher_powell(name: str, dim: int | None) -> Problem:
    dim = DEFAULT_DIM if dim is None else whole_number(f"dim of {name}", dim)
    if dim > 4000:
        raise ValueError(
            f"{name} needs {16 * dim**2:,} bytes for its two tables at dim={dim}. Use a dim of at most 4000."
        )
    fun, x_min = scalable.fletcher_powell(dim)
    return benchmark(name, fun, Box(-np.pi, np.pi, shape=dim), 0, x_min, least_everywhere=True)


def _lennard_jones(name: str, dim: int | None) -> Problem:
    dim = DEFAULT_DIM if dim is None else whole_number(f"dim of {name}", dim, 6)
    if dim % 3:
        raise ValueError(
            f"{name} has three coordinates for each atom, got dim={dim}. Use {dim - dim % 3}, say."
        )
    return dataclasses.replace(clusters.lennard_jones(dim // 3), name=name)


CATALOGUE: dict[str, Callable[[str, int | None], Problem]] = {
    "ackley": Scalable(scalable.ackley, -32, 32),
    "cigar": Scalable(scalable.cigar, -10, 10),
    "ellipsoid": Scalable(scalable.ellipsoid, -100, 100),
    "extended_cube": Scalable(scalable.extended_cube, -100, 100, x_min=1, min_dim=2),
    "fletcher_powell": _fletcher_powell,
    "griewank": Scalable(scalable.griewank, -600, 600),
    "lennard_jones": _lennard_jones,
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
    "beale": Fixed(fixed.beale, -4.5, 4.5, (3, 0.5)),
    "bird": Fixed(fixed.bird, -2 * np.pi, 2 * np.pi, (4.70104313, 3.152938504), -106.764536749265),
    "booth": Fixed(fixed.booth, -10, 10, (1, 3)),
    "branin": Fixed(fixed.branin, (-5, 0), (10, 15), (np.pi, 2.275), 1.25 / np.pi),
    "bukin_6": Fixed(fixed.bukin_6, -15, 3, (-10, 1)),
    "carrom_table": Fixed(
        fixed.carrom_table, -10, 10, (9.64616767, 9.64616767), -24.1568155473912, least_everywhere=False
    ),
    "cross_leg_table": Fixed(fixed.cross_leg_table, -10, 10, (0, 0), -1),
    "dekkers_aarts": Fixed(fixed.dekkers_aarts, -20, 20, (0, 14.94511215), -24776.5183423177),
    "easom": Fixed(fixed.easom, -10, 10, (np.pi, np.pi), -1),
    "egg_holder": Fixed(
        fixed.egg_holder, -512, 512, (512, 404.2318051), -959.640662720851, least_everywhere=False
    ),
    "foxholes": Fixed(fixed.foxholes, -65.536, 65.536, (-31.97833484, -31.97833484), 0.99800383779445),
    "goldstein_price": Fixed(fixed.goldstein_price, -2, 2, (0, -1), 3),
    "hartmann_3": Fixed(fixed.hartmann_3, 0, 1, (0.114614339, 0.55564885, 0.852546954), -3.86278214782076),
    "hartmann_6": Fixed(
        fixed.hartmann_6,
        0,
        1,
        (0.201689511, 0.150010692, 0.476873974, 0.27533243, 0.311651617, 0.657300534),
        -3.32236801141552,
    ),
    "helical_valley": Fixed(fixed.helical_valley, -1000, 1000, (1, 0, 0)),
    "himmelblau": Fixed(fixed.himmelblau, -5, 5, (3, 2)),
    "kowalik": Fixed(
        fixed.kowalik,
        -5,
        5,
        (0.192833453, 0.190836239, 0.123117296, 0.13576599),
        0.000307485987805607,
        least_everywhere=False,
    ),
    "levy_13": Fixed(fixed.levy_13, -10, 10, (1, 1)),
    "powell": Fixed(fixed.powell, -1000, 1000, (0, 0, 0, 0)),
    "schaffer": Fixed(scalable.sine_envelope, -100, 100, (0, 0)),
    "shekel_5": Fixed(
        partial(fixed.shekel, wells=5),
        0,
        10,
        (4.000037153, 4.000133277, 4.000037153, 4.000133277),
        -10.1531996790582,
    ),
    "shekel_7": Fixed(
        partial(fixed.shekel, wells=7),
        0,
        10,
        (4.000572916, 4.000689366, 3.999489709, 3.999606159),
        -10.4029405668187,
    ),
    "shekel_10": Fixed(
        partial(fixed.shekel, wells=10),
        0,
        10,
        (4.000746532, 4.000592934, 3.999663398, 3.999509801),
        -10.536409816692,
    ),
    "shubert": Fixed(fixed.shubert, -10, 10, (-7.083506408, 4.858056879), -186.730908831024),
    "six_hump_camel": Fixed(fixed.six_hump_camel, -5, 5, (0.0898420131, -0.712656403), -1.03162845348988),
    "wood": Fixed(fixed.wood, -1000, 1000, (1, 1, 1, 1)),
    "zettl": Fixed(fixed.zettl, -5, 5, (-0.02989598505, 0), -0.0037912372204689),
    "ma_example_1": Fixed(
        constrained.ma_example_1,
        0,
        10,
        (1.227971353, 4.245373366),
        -0.0958250414180358,
        least_everywhere=False,
        constraints=constrained.MA_EXAMPLE_1_LIMITS,
    ),
    "pressure_vessel": Fixed(
        constrained.pressure_vessel,
        (1, 1, 10, 10),
        (99, 99, 200, 200),
        (13, 7, 42.09844559543, 176.6365958494),
        6059.71433513982,
        least_everywhere=False,
        constraints=(constrained.pressure_vessel_limits,),
        integrality=(True, True, False, False),
    ),
    "spring": Fixed(
        constrained.spring,
        (0.05, 0.25, 2),
        (2, 1.3, 15),
        (0.05168906108309, 0.3567177398029, 11.28896575169),
        0.0126652327886753,
        least_everywhere=False,
        constraints=(constrained.spring_limits,),
    ),
    "welded_beam": Fixed(
        constrained.welded_beam,
        0.1,
        (2, 10, 10, 2),
        (0.2057296397845, 3.470488665692, 9.036623910391, 0.2057296397866),
        1.72485230861331,
        least_everywhere=False,
        constraints=(constrained.welded_beam_limits,),
    ),
    "unstable_plant": Application(
        linear_systems.unstable_plant,
        (129.2973107, -450.7108204, 13.08865617, -91.74953046),
        8.79545198540245,
    ),
    "delayed_plant": Application(
        linear_systems.delayed_plant,
        (3.269532889, 3.162133589, 2.252377748, 0.5016878648),
        0.00137497172679836,
    ),
}
ALIASES = {"schwefel": "schwefel_2_26"}
