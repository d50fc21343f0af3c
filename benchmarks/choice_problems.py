"""Problems with unordered choices and real variables. Each takes NumPy or `jax.numpy` as `xp`.

The real variables lie in [-1, 1]. Those from papers are rescaled to that, and shifted off its centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Mixed(NamedTuple):
    fun: Callable  # of xp, the options' indices and the real variables
    counts: tuple  # of the options of each choice
    reals: int


def _pick(xp, table, options):
    """For each choice, its row's entry."""
    return xp.asarray(table)[np.arange(len(table)), options]


def _rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def sphere_com():
    """SphereCOM (Hamano et al. 2024): one option of each choice is right, whatever the reals."""
    centre = np.random.default_rng(1).uniform(-0.6, 0.6, 5)
    return Mixed(lambda xp, c, x: 9 * xp.sum((x - centre) ** 2) + xp.sum(c != 0), (5,) * 5, 5)


def own_settings():
    """Each option has a price, and a best setting of its own."""
    rng = np.random.default_rng(2)
    price, setting = 0.3 * np.array([rng.permutation(6) for _ in range(6)]), rng.uniform(-0.7, 0.7, (6, 6))
    return Mixed(
        lambda xp, c, x: xp.sum(_pick(xp, price, c) + 9 * (x - _pick(xp, setting, c)) ** 2), (6,) * 6, 6
    )


def three_functions():
    """After Func-3C (Ru et al. 2020): each choice adds one of three classic functions of two variables."""

    def fun(xp, c, x):
        a, b = 2 * x[0], 2 * x[1]
        rosenbrock = (100 * (b - a**2) ** 2 + (a - 1) ** 2) / 300
        camel = ((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2) / 10
        beale = sum((term - a + a * b ** (k + 1)) ** 2 for k, term in enumerate([1.5, 2.25, 2.625])) / 50
        first, second = (
            xp.stack([rosenbrock, camel, beale]),
            xp.stack([rosenbrock, camel, beale, beale, beale]),
        )
        return first[c[0]] + second[c[1]] + xp.stack([5 * camel, 2 * rosenbrock, 2 * beale, 3 * beale])[c[2]]

    return Mixed(fun, (3, 5, 4), 2)


def interacting_pairs():
    """Neighbouring choices have a joint price, and all move the minimum of a rotated ellipsoid."""
    rng = np.random.default_rng(4)
    price, shifts, turn = rng.random((7, 4, 4)), rng.uniform(-0.2, 0.2, (8, 4, 4)), _rotation(rng, 4)

    def fun(xp, c, x):
        z = turn @ (x - _pick(xp, shifts, c).sum(axis=0))
        return xp.asarray(price)[np.arange(7), c[:-1], c[1:]].sum() + np.logspace(0, 2, 4) @ z**2

    return Mixed(fun, (4,) * 8, 4)


def rosenbrock_clo():
    """RosenbrockCLO (Hamano et al. 2024): a choice counts only if all before it are right."""

    def fun(xp, c, x):
        z = 3 * x
        return xp.sum(100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2) + 5 - xp.cumprod(c == 0).sum()

    return Mixed(fun, (5,) * 5, 5)


def proximity():
    """MCProximity (Hamano et al. 2024): each real variable belongs near its choice's place."""
    return Mixed(lambda xp, c, x: xp.sum((3 * x - 0.5 - c / 5) ** 2 + c / 5), (5,) * 5, 5)


def ackley():
    """Ackley-5C (Ru et al. 2020): five of six coordinates are choices among 17 levels."""

    def fun(xp, c, x):
        z = xp.concatenate([c / 8 - 1, x - 0.3])
        return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(z**2))) - xp.exp(xp.mean(xp.cos(2 * np.pi * z)))

    return Mixed(fun, (17,) * 5, 1)


def shifted_rastrigin():
    """Each choice has a price, and shifts two coordinates of Rastrigin's function."""
    rng = np.random.default_rng(8)
    price, shifts = np.array([rng.permutation(6) for _ in range(3)]), rng.uniform(-0.6, 0.6, (3, 6, 2))

    def fun(xp, c, x):
        z = 3 * (x - _pick(xp, shifts, c).ravel())
        return _pick(xp, price, c).sum() + xp.sum(z**2 + 3 * (1 - xp.cos(2 * np.pi * z)))

    return Mixed(fun, (6,) * 3, 6)


def kernel_ridge():
    """The validation error of kernel ridge regression, by kernel, distance, warping, ridge and lengths."""
    rng = np.random.default_rng(9)
    inputs = rng.uniform(0.05, 1, (70, 2))
    targets = np.sin(3 * np.log(inputs[:, 0])) + abs(inputs[:, 1] - 0.5) + 0.05 * rng.normal(size=70)
    warped = np.stack([inputs, np.log(inputs), np.sqrt(inputs), inputs**2])

    def fun(xp, c, x):
        points = xp.asarray(warped)[c[2]] / 10 ** (1.5 * x[:2])
        gaps = abs(points[:, None] - points[:35])
        r = xp.stack([xp.sqrt((gaps**2).sum(axis=2)), gaps.sum(axis=2), gaps.max(axis=2)])[c[1]]
        shapes = [
            xp.exp(-(r**2)),
            xp.exp(-r),
            (1 + r) * xp.exp(-r),
            1 / (1 + r**2),
            xp.maximum(1 - r, 0) ** 2,
        ]
        kernel = xp.stack(shapes)[c[0]]
        weights = xp.linalg.solve(kernel[:35] + 10 ** (3 * x[2] - 3) * np.eye(35), targets[:35])
        return xp.mean((kernel[35:] @ weights - targets[35:]) ** 2)

    return Mixed(fun, (5, 3, 4), 3)


TUNING = {
    "SphereCOM": sphere_com,
    "own settings": own_settings,
    "three functions": three_functions,
    "interacting pairs": interacting_pairs,
}
HELD_OUT = {
    "RosenbrockCLO": rosenbrock_clo,
    "MCProximity": proximity,
    "Ackley-5C": ackley,
    "shifted Rastrigin": shifted_rastrigin,
    "kernel ridge": kernel_ridge,
}
