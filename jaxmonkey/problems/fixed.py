"""Test functions of a fixed, small dimension."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.problems.kernels import constant, root


def beale(x: Array) -> Array:
    u, v = x
    return (1.5 - u + u * v) ** 2 + (2.25 - u + u * v**2) ** 2 + (2.625 - u + u * v**3) ** 2


def bird(x: Array) -> Array:
    u, v = x
    sin, cos = jnp.sin(u), jnp.cos(v)
    return sin * jnp.exp((1 - cos) ** 2) + cos * jnp.exp((1 - sin) ** 2) + (u - v) ** 2


def booth(x: Array) -> Array:
    u, v = x
    return (u + 2 * v - 7) ** 2 + (2 * u + v - 5) ** 2


def branin(x: Array) -> Array:
    u, v = x
    valley = v - 5.1 / (4 * np.pi**2) * u**2 + 5 / np.pi * u - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(u) + 10


def bukin_6(x: Array) -> Array:
    u, v = x
    # Scaled so that the floor of the valley is exactly 0 at the optimum: 0.01 has no exact binary form.
    return 10 * root(jnp.abs(100 * v - u**2)) + 0.01 * jnp.abs(u + 10)


def carrom_table(x: Array) -> Array:
    u, v = x
    return -((jnp.cos(u) * jnp.cos(v) * jnp.exp(jnp.abs(1 - root(u**2 + v**2) / np.pi))) ** 2) / 30


def cross_leg_table(x: Array) -> Array:
    u, v = x
    # In logarithms, since exp(100) overflows float32.
    waves = jnp.abs(jnp.sin(u) * jnp.sin(v))
    height = jnp.log(jnp.where(waves == 0, 1, waves)) + jnp.abs(100 - root(u**2 + v**2) / np.pi)
    return -jnp.where(waves == 0, 1, jnp.exp(-0.1 * jnp.logaddexp(height, 0)))


def dekkers_aarts(x: Array) -> Array:
    u, v = x
    square = u**2 + v**2
    return 1e5 * u**2 + v**2 - square**2 + 1e-5 * square**4


def easom(x: Array) -> Array:
    u, v = x
    return -jnp.cos(u) * jnp.cos(v) * jnp.exp(-((u - np.pi) ** 2) - (v - np.pi) ** 2)


def egg_holder(x: Array) -> Array:
    u, v = x[0], x[1] + 47
    return -v * jnp.sin(root(jnp.abs(v + u / 2))) - u * jnp.sin(root(jnp.abs(u - v)))


_HOLES = np.array([(u, v) for v in range(-32, 33, 16) for u in range(-32, 33, 16)])


def foxholes(x: Array) -> Array:
    depths = constant(np.arange(1, 26), x) + jnp.sum((x - constant(_HOLES, x)) ** 6, axis=1)
    return 1 / (1 / 500 + jnp.sum(1 / depths))


def goldstein_price(x: Array) -> Array:
    u, v = x
    first = 1 + (u + v + 1) ** 2 * (19 - 14 * u + 3 * u**2 - 14 * v + 6 * u * v + 3 * v**2)
    return first * (30 + (2 * u - 3 * v) ** 2 * (18 - 32 * u + 12 * u**2 + 48 * v - 36 * u * v + 27 * v**2))


def _hartmann(x: Array, sharpness: list[list[float]], centres: list[list[float]]) -> Array:
    distances = jnp.sum(constant(sharpness, x) * (x - constant(centres, x)) ** 2, axis=1)
    return -jnp.sum(constant([1, 1.2, 3, 3.2], x) * jnp.exp(-distances))


def hartmann_3(x: Array) -> Array:
    centres = [
        [0.3689, 0.1170, 0.2673],
        [0.4699, 0.4387, 0.7470],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ]
    return _hartmann(x, [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]], centres)


def hartmann_6(x: Array) -> Array:
    sharpness = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
    return _hartmann(x, sharpness, centres)


def helical_valley(x: Array) -> Array:
    u, v, w = x
    radius = root(u**2 + v**2)
    turns = jnp.arctan2(v, jnp.where(radius == 0, 1, u)) / (2 * np.pi)
    turns = jnp.where(turns < -0.25, turns + 1, turns)  # the helix is cut along the negative second axis
    return 100 * ((w - 10 * turns) ** 2 + (radius - 1) ** 2) + w**2


def himmelblau(x: Array) -> Array:
    u, v = x
    return (u**2 + v - 11) ** 2 + (u + v**2 - 7) ** 2


_RATES = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
_DOSES = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])


def kowalik(x: Array) -> Array:
    b = constant(_DOSES, x)
    return jnp.sum((constant(_RATES, x) - x[0] * (b**2 + b * x[1]) / (b**2 + b * x[2] + x[3])) ** 2)


def levy_13(x: Array) -> Array:
    u, v = x - 1
    first, second, third = (jnp.sin(np.pi * t) ** 2 for t in (3 * u, 3 * v, 2 * v))
    return first + u**2 * (1 + second) + v**2 * (1 + third)


def powell(x: Array) -> Array:
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


_WELLS = [
    [4, 4, 4, 4],
    [1, 1, 1, 1],
    [8, 8, 8, 8],
    [6, 6, 6, 6],
    [3, 7, 3, 7],
    [2, 9, 2, 9],
    [5, 5, 3, 3],
    [8, 1, 8, 1],
    [6, 2, 6, 2],
    [7, 3.6, 7, 3.6],
]
_WELL_WIDTHS = [0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5]


def shekel(x: Array, wells: int) -> Array:
    distances = jnp.sum((x - constant(_WELLS[:wells], x)) ** 2, axis=1)
    return -jnp.sum(1 / (distances + constant(_WELL_WIDTHS[:wells], x)))


def shubert(x: Array) -> Array:
    i = constant(np.arange(1, 6), x)
    u, v = jnp.sum(i * jnp.cos((i + 1) * x[:, None] + i), axis=1)
    return u * v


def six_hump_camel(x: Array) -> Array:
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2


def wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (c - 1) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def zettl(x: Array) -> Array:
    u, v = x
    return (u**2 + v**2 - 2 * u) ** 2 + u / 4
