"""Test functions of any dimension.

Where the usual formula subtracts nearly equal numbers at the optimum, an equal one that does not is used:
1 - cos(2 t) is written 2 sin(t)^2.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.problems import draws
from jaxmonkey.problems.kernels import (
    constant,
    one_minus_product,
    root,
    running_sum,
    sin_pi,
    sin_pi_squared,
    times,
    total,
)


def _index(x: Array) -> np.ndarray:
    return np.arange(1.0, x.size + 1)


def sphere(x: Array) -> Array:
    return jnp.sum(x * x)


def ellipsoid(x: Array) -> Array:
    return jnp.sum(constant(np.logspace(0, 6, x.size), x) * x * x)


def sum_squares(x: Array) -> Array:
    return jnp.sum(constant(_index(x), x) * x * x)


def cigar(x: Array) -> Array:
    return x[0] ** 2 + 1e5 * sphere(x[1:])


def step(x: Array) -> Array:
    return sphere(jnp.floor(x + 0.5))


def noisy_quartic(x: Array, key: Array) -> Array:
    return sphere(x * x) + jax.random.uniform(key, dtype=x.dtype)


def zakharov(x: Array) -> Array:
    weighted = jnp.sum(constant(_index(x) / 2, x) * x)
    return sphere(x) + weighted**2 + weighted**4


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def extended_cube(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 3) ** 2 + (x[:-1] - 1) ** 2)


def schwefel_1_2(x: Array) -> Array:
    return sphere(running_sum(x))


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def schwefel_2_22(x: Array) -> Array:
    # A running product can overflow before it meets a zero, which gives NaN; a sum of logarithms cannot.
    logs = jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, jnp.abs(x))))
    return jnp.sum(jnp.abs(x)) + jnp.exp(jnp.sum(logs))


def schwefel_2_26(x: Array) -> Array:
    return -total(x * sin_pi(root(jnp.abs(x)) / np.pi))


def rastrigin(x: Array) -> Array:
    return total(x * x + 20 * sin_pi_squared(x))


def ackley(x: Array) -> Array:
    radius, ripple = root(sphere(x) / x.size), total(sin_pi_squared(x)) / x.size
    return -20 * jnp.expm1(-0.2 * radius) - np.e * jnp.expm1(-2 * ripple)


def griewank(x: Array) -> Array:
    turns = x * constant(1 / (2 * np.pi * np.sqrt(_index(x))), x)
    return sphere(x) / 4000 + one_minus_product(2 * sin_pi_squared(turns))


def _wall(x: Array, edge: float) -> Array:
    """The papers' u(x, edge, 100, 4)."""
    return 100 * jnp.maximum(jnp.abs(x) - edge, 0) ** 4


def penalized_1(x: Array) -> Array:
    d = (x + 1) / 4  # the papers' y - 1
    scale = np.pi / x.size
    chain = total(scale * d[:-1] ** 2 * (1 + 10 * sin_pi_squared(d[1:])) + _wall(x[:-1], 10))
    return chain + scale * (10 * sin_pi_squared(d[0]) + d[-1] ** 2) + _wall(x[-1], 10)


def penalized_2(x: Array) -> Array:
    d = x - 1
    chain = total(0.1 * d[:-1] ** 2 * (1 + sin_pi_squared(3 * d[1:])) + _wall(x[:-1], 5))
    ends = sin_pi_squared(3 * d[0]) + d[-1] ** 2 * (1 + sin_pi_squared(2 * d[-1]))
    return chain + 0.1 * ends + _wall(x[-1], 5)


def sine_envelope(x: Array) -> Array:
    squares = x[:-1] ** 2 + x[1:] ** 2
    u = 0.001 * squares
    return jnp.sum((jnp.sin(root(squares)) ** 2 + u * (1 + u / 2)) / (1 + u) ** 2)


def styblinski_tang(x: Array) -> Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def trigonometric(x: Array) -> Array:
    versine = 2 * jnp.sin(x / 2) ** 2
    return sphere(jnp.sum(versine) + constant(_index(x), x) * versine - jnp.sin(x))


def fletcher_powell(dim: int) -> tuple[Callable[[Array], Array], np.ndarray]:
    """The random trigonometric function in `dim` dimensions, and its optimum."""
    chi, psi = np.floor(201 * draws.uniform("fletcher_powell weights", 0, 2, dim, dim)) - 100
    omega = np.pi * (2 * draws.uniform("fletcher_powell optimum", 0, dim) - 1)

    def fun(x: Array) -> Array:
        # The differences of sines and of cosines, as products: exactly zero at omega.
        middle, chord = (x + constant(omega, x)) / 2, 2 * jnp.sin((x - constant(omega, x)) / 2)
        return sphere(times(chi, chord * jnp.cos(middle)) - times(psi, chord * jnp.sin(middle)))

    return fun, omega
