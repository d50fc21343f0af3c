"""Approximating a linear system by one of low order: section IV of the MAGA paper."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.box import Box, as_box
from jaxmonkey.objective.checks import real_number, whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems.benchmark import composed
from jaxmonkey.problems.kernels import constant


@dataclasses.dataclass(frozen=True, eq=False)
class TransferFunction:
    """numerator(s) / denominator(s) * exp(-delay s), with coefficients from the highest power down.

    Args:
        numerator: The coefficients of the numerator.
        denominator: Those of the denominator.
        delay: The dead time.

    Example:
        >>> lag = TransferFunction([1], [1, 1])
        >>> float(abs(lag(1.0)))
        0.5
    """

    numerator: Any
    denominator: Any
    delay: float = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "numerator", _vector("numerator", self.numerator))
        object.__setattr__(self, "denominator", _vector("denominator", self.denominator))
        object.__setattr__(self, "delay", real_number("delay", self.delay))

    def __call__(self, s: Any) -> Any:
        return np.polyval(self.numerator, s) / np.polyval(self.denominator, s) * np.exp(-self.delay * s)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Approximation(Problem):
    """A model-fitting problem. `model(x)` is the `TransferFunction` that a point stands for."""

    model: Callable[[Any], TransferFunction] = dataclasses.field(repr=False)


def approximation(
    plant: Callable[[np.ndarray], Any],
    order: int = 2,
    *,
    bounds: Any = None,
    delay: bool = False,
    match_gain: bool = False,
    frequencies: Any = None,
) -> Approximation:
    """The problem of fitting a low-order model H to a plant G: minimise the sum of |G(jw) - H(jw)|^2.

    H is (c[r-1] s^(r-1) + ... + c[0]) / (s^r + b[r-1] s^(r-1) + ... + b[0]). A point holds the c, then
    the b, each from the highest power down.

    Args:
        plant: G, a function of complex s.
        order: r, the degree of the denominator.
        bounds: By default [-1000, 1000] for a coefficient and [0, 10] for tau.
        delay: Whether to multiply H by exp(-tau s), and add tau at the end of a point.
        match_gain: Whether to set c[0] so that H(0) = G(0), and take it out of the point.
        frequencies: The w. By default 61 from 0.01 to 1e10, five a decade.

    Returns:
        A `Problem` whose points are the coefficients of H.

    Example:
        >>> approximation(TransferFunction([1], [1, 3, 3, 1]), order=2).dim
        4
    """
    order = whole_number("order", order)
    for name, flag in (("delay", delay), ("match_gain", match_gain)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")
    w = np.logspace(-2, 10, 61) if frequencies is None else _vector("frequencies", frequencies)
    response = _response(plant, w, "Leave that frequency out.")
    gain = float(_response(plant, np.zeros(1), "Set match_gain=False.")[0].real) if match_gain else None
    free = order - match_gain
    box = _box(bounds, free + order, delay)
    # s^r ... s^0, all divided by the largest: H is the same, and nothing overflows.
    scale = np.maximum(np.abs(w), 1)[:, None]
    powers = (1j * w[:, None] / scale) ** np.arange(order, -1, -1) * scale ** -np.arange(order + 1.0)

    def parts(x: Array) -> tuple[Array, Array, Any]:
        c, b = x[:free], x[free : free + order]
        return c if gain is None else jnp.append(c, gain * b[-1]), jnp.insert(b, 0, 1), x[-1] if delay else 0

    def cost(x: Array) -> Array:
        numerator, denominator, tau = parts(x)
        s = jnp.asarray(powers, jnp.result_type(x, 1j))
        model = jnp.sum(s[:, 1:] * numerator, axis=1) / jnp.sum(s * denominator, axis=1)
        error = constant(response, s) - model * (jnp.exp(constant(-1j * w, s) * tau) if delay else 1)
        return jnp.sum(error.real**2 + error.imag**2)

    model = composed(lambda x: TransferFunction(*parts(x)), box.size)
    return Approximation(composed(cost, box.size), box, "approximation", model=model)


def _box(bounds: Any, coefficients: int, delay: bool) -> Box:
    box = as_box([(-1000, 1000)] * coefficients + [(0, 10)] * int(delay) if bounds is None else bounds)
    if box.shape != (coefficients + delay,):
        raise ValueError(
            f"bounds has shape {box.shape}, but the model has {coefficients} free coefficients"
            f"{' and a delay' if delay else ''}. Give one (low, high) pair for each."
        )
    return box


def _response(plant: Any, frequencies: np.ndarray, remedy: str) -> np.ndarray:
    if not callable(plant):
        raise TypeError(f"plant must be a TransferFunction, or a function of complex s, got {plant!r:.80}.")
    with np.errstate(all="ignore"):
        response = np.asarray(plant(1j * frequencies), dtype=complex)
    if response.shape != frequencies.shape:
        raise ValueError(
            f"plant must return one value for each s: {frequencies.shape}, got {response.shape}."
        )
    if not np.isfinite(response).all():
        raise ValueError(
            f"plant is not finite at frequency {frequencies[~np.isfinite(response)][0]:g}. {remedy}"
        )
    return response


def _vector(name: str, values: Any) -> np.ndarray:
    try:
        vector = np.atleast_1d(values)
    except ValueError:
        vector = np.empty(0)
    if vector.dtype.kind not in "iuf" or vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a list of finite real numbers, got {values!r:.80}.")
    return vector.astype(float)


def unstable_plant() -> Approximation:
    """A second-order model of an unstable plant of fourth order."""
    return approximation(TransferFunction([60, 25850, 685000, -2500000], [1, 105, 10450, 45000, -500000]))


def delayed_plant() -> Approximation:
    """A second-order model with delay and equal gain. The plant, stable and of fourth order, is made up."""
    plant = TransferFunction(3 * np.poly([-0.5, -3, -8]), np.poly([-1, -2, -4, -6]), delay=0.5)
    return approximation(plant, bounds=[(-10, 10), (0, 10), (0, 10), (0, 10)], delay=True, match_gain=True)
