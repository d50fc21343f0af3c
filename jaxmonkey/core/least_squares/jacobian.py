"""The Jacobian of a JAX function's residuals, in the cheaper mode and in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.differences import neighbour
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import if_any
from jaxmonkey.core.xla.kernels import computed_once
from jaxmonkey.objective.derivatives import has_forward_mode, has_reverse_mode, unit_products
from jaxmonkey.objective.program import Program
from jaxmonkey.objective.traced import MOST_ELEMENTS, TracedFunction

# Above this, a Jacobian for each point costs more than the steps that it saves.
MOST_DIM = 256
# Up to here, sums are quicker than a matrix product, and let XLA compile the search as one kernel.
FEW_VARIABLES = 8


class LeastSquares(NamedTuple):
    """What is known, when compiling, of an objective that is a sum of squares."""

    forward: bool = False  # whether JAX can differentiate it in this mode
    reverse: bool = False
    gauss_newton: bool = False  # whether each gradient, or each value of a host function, informs of J
    sketch: int = 0  # the numbers to which a host function's residuals are reduced

    @classmethod
    def on_host(cls, dim: int) -> "LeastSquares":
        is_small = dim <= MOST_DIM
        return cls(gauss_newton=is_small, sketch=max(256, 8 * dim) if is_small else 0)

    @classmethod
    def traced(cls, function: TracedFunction, dim: int) -> "LeastSquares":
        forward, reverse = has_forward_mode(function), has_reverse_mode(function)
        return cls(forward, reverse, gauss_newton=(forward or reverse) and dim <= MOST_DIM)


def residual_function(function: TracedFunction, key: Array) -> Callable[[Array], Array]:
    return lambda x: function.all_at(x, key)[1]


def is_affordable(function: TracedFunction, fit: LeastSquares, dim: int) -> bool:
    """Whether to hold the whole Jacobian. Without both modes, there is no other way."""
    return function.program.size * dim <= MOST_ELEMENTS or not (fit.forward and fit.reverse)


def jacobian(
    residuals: Callable[[Array], Array], program: Program, fit: LeastSquares, x: Array
) -> tuple[Array, Array]:
    """The `residuals`, which come from this `program`, and their Jacobian with a row for each variable."""
    count = program.jaxpr.outvars[1].aval.size
    if fit.forward and (len(x) <= count or not fit.reverse):
        return residuals(x), unit_products(
            program, lambda tangent: jax.jvp(residuals, (x,), (tangent,))[1], x
        )
    values, pull_back = jax.vjp(residuals, x)
    return values, unit_products(program, lambda cotangent: pull_back(cotangent)[0], values).T


def _mended(
    residuals: Callable[[Array], Array], program: Program, space: Space, x: Array, rows: Array
) -> Array:
    """The Jacobian's `rows`, with forward differences in place of any entry that is not finite.

    JAX's derivative is NaN where it meets 0 times infinity, as that of (t / tau) ** 0.5 does at t = 0.
    """
    ends = space.clip(neighbour(space, x, jnp.finfo(x.dtype).eps ** 0.5 * space.width))

    def along(unit: Array) -> Array:
        moved = jnp.where(unit > 0, ends, x)
        return (residuals(moved) - residuals(x)) / (moved - x).sum()

    rows = jnp.where(jnp.isfinite(rows), rows, unit_products(program, along, x))
    return jnp.where(jnp.isfinite(rows), rows, 0)


def _products(values: Array, rows: Array) -> tuple[Array, Array]:
    """J'r and J'J."""
    if len(rows) > FEW_VARIABLES:
        return jnp.dot(rows, values, precision="highest"), jnp.dot(rows, rows.T, precision="highest")
    return (rows * values).sum(axis=1), jnp.stack([(rows * row).sum(axis=1) for row in rows])


def _has_failed(values: Array, derivatives: Array) -> Array:
    return jnp.isfinite((values**2).sum()) & ~jnp.isfinite(derivatives).all()


class NormalEquations(NamedTuple):
    residuals: Array  # r
    gradient: Array  # J'r
    matrix: Array  # J'J
    failed: Array  # whether JAX's derivatives were not finite, though the residuals are


def normal_equations(
    function: TracedFunction, fit: LeastSquares, space: Space, x: Array, key: Array
) -> NormalEquations:
    residuals = residual_function(function, key)
    if is_affordable(function, fit, len(x)):
        values, rows = computed_once(jacobian(residuals, function.program, fit, x))
        gradient, matrix = _products(values, rows)
        has_failed = _has_failed(values, gradient)

        def mend(_: tuple[Array, Array]) -> tuple[Array, Array]:
            return _products(values, _mended(residuals, function.program, space, x, rows))

        return NormalEquations(values, *if_any(has_failed, mend, (gradient, matrix)), has_failed)

    values, pull_back = jax.vjp(residuals, x)
    gradient, matrix = pull_back(values)[0], normal_matrix(residuals, pull_back, x)
    return NormalEquations(values, gradient, matrix, _has_failed(values, gradient))


def normal_matrix(residuals: Callable[[Array], Array], pull_back: Callable[[Array], Any], x: Array) -> Array:
    """J'J, one column at a time as J' (J e), so that J is never held."""

    def column(unit: Array) -> Array:
        return pull_back(jax.jvp(residuals, (x,), (unit,))[1])[0]

    return lax.map(column, jnp.eye(len(x), dtype=x.dtype))
