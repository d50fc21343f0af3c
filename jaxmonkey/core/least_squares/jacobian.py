"""The Jacobian of a JAX function's residuals, in the cheaper mode and in bounded memory."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.objective.arguments import at_row
from jaxmonkey.objective.program import has_rule
from jaxmonkey.objective.traced import MOST_ELEMENTS, TracedFunction

# Above this, a Jacobian for each point costs more than the steps that it saves.
MOST_DIM = 256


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
    def traced(cls, function: TracedFunction, point: jax.ShapeDtypeStruct) -> "LeastSquares":
        """A `while_loop` has only the forward mode, a `custom_vjp` the reverse, and a callback neither."""
        forward, reverse = _modes(at_row(function, 0), point)
        return cls(forward, reverse, gauss_newton=(forward or reverse) and point.shape[0] <= MOST_DIM)

    @property
    def differentiable(self) -> bool:
        return self.reverse or (self.forward and self.gauss_newton)


def _modes(function: TracedFunction, point: jax.ShapeDtypeStruct) -> list[bool]:
    if function.program.is_plain:
        return [True, True]

    def works(mode: Callable) -> bool:
        def derivative(function: TracedFunction, x: Array) -> Array:
            return mode(function.at)(x, jnp.zeros(2, jnp.uint32))

        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            jax.jit(derivative).lower(function, point)
            return True
        return False

    return [works(jax.jacfwd), works(jax.jacrev)]


def residual_function(function: TracedFunction, key: Array) -> Callable[[Array], Array]:
    return lambda x: function.all_at(x, key)[1]


def is_affordable(function: TracedFunction, fit: LeastSquares, dim: int) -> bool:
    """Whether to hold the whole Jacobian. Without both modes, there is no other way."""
    return function.program.size * dim <= MOST_ELEMENTS or not (fit.forward and fit.reverse)


def jacobian(function: TracedFunction, fit: LeastSquares, x: Array, key: Array) -> tuple[Array, Array]:
    """The residuals, and their Jacobian with a row for each variable."""
    residuals = residual_function(function, key)
    count = function.program.jaxpr.outvars[1].aval.size
    in_chunks = max(MOST_ELEMENTS // function.program.size, 1)

    def mapped(product: Callable[[Array], Array], size: int) -> Array:
        def unit_product(k: Array) -> Array:
            return product((jnp.arange(size) == k).astype(x.dtype))

        numbers = jnp.arange(size)
        if size <= in_chunks:
            return jax.vmap(unit_product)(numbers)
        return lax.map(unit_product, numbers, batch_size=in_chunks)

    if fit.forward and (len(x) <= count or not fit.reverse):
        return residuals(x), mapped(lambda tangent: jax.jvp(residuals, (x,), (tangent,))[1], len(x))
    values, pull_back = jax.vjp(residuals, x)
    return values, mapped(lambda cotangent: pull_back(cotangent)[0], count).T


def normal_equations(
    function: TracedFunction, fit: LeastSquares, x: Array, key: Array
) -> tuple[Array, Array, Array]:
    """The residuals r, and J'r and J'J."""
    if is_affordable(function, fit, len(x)):
        values, rows = jacobian(function, fit, x, key)
        rows = jnp.where(jnp.isfinite(rows), rows, 0)
        gradient = jnp.dot(rows, values, precision="highest")
        if fit.reverse and has_rule(function.program.jaxpr, ("pow", "sqrt", "cbrt")):
            # A root has an infinite derivative at 0, as in (t / tau) ** 0.5 at t = 0. In the forward mode,
            # that residual's derivatives are then all NaN. The reverse loses only those of the root's inputs.
            (in_reverse,) = jax.vjp(residual_function(function, key), x)[1](values)
            gradient = jnp.where(jnp.isfinite(in_reverse), in_reverse, gradient)
        return values, gradient, jnp.dot(rows, rows.T, precision="highest")

    # One column at a time, as J' (J e), so that J is never held.
    residuals = residual_function(function, key)
    values, pull_back = jax.vjp(residuals, x)

    def column(unit: Array) -> Array:
        return pull_back(jax.jvp(residuals, (x,), (unit,))[1])[0]

    return values, pull_back(values)[0], lax.map(column, jnp.eye(len(x), dtype=x.dtype))
