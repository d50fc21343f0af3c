"""The derivatives of a traced function, in whichever mode JAX has them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.objective.identity import nested
from jaxmonkey.objective.program import Program
from jaxmonkey.objective.traced import MOST_ELEMENTS, TracedFunction


def has_forward_mode(function: TracedFunction) -> bool:
    """A `custom_vjp` has none, and nor has a callback."""
    return _has_mode(function.program, function.place_of_x, jax.jacfwd)


def has_reverse_mode(function: TracedFunction) -> bool:
    """A `while_loop` has none, and nor has a callback."""
    return _has_mode(function.program, function.place_of_x, jax.jacrev)


@functools.lru_cache(maxsize=64)
def _has_mode(program: Program, place_of_x: int, mode: Callable[..., Any]) -> bool:
    def first_sum(*inputs: Any) -> Array:
        return jax.core.eval_jaxpr(program.jaxpr, inputs[:place_of_x], *inputs[place_of_x:])[0].sum()

    types = [variable.aval for variable in (*program.jaxpr.constvars, *program.jaxpr.invars)]
    try:
        derivative = jax.make_jaxpr(mode(first_sum, place_of_x))(*types)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # The forward mode of a `custom_vjp` traces to this primitive, and fails only when it is lowered.
    return all(e.primitive.name != "custom_lin" for inner in nested(derivative) for e in inner.eqns)


def value_and_gradient(function: TracedFunction, x: Array, key: Array) -> tuple[Array, Array]:
    """Of the function's first value."""

    def value(x: Array) -> Array:
        return function.at(x, key)[0]

    if has_reverse_mode(function):
        return jax.value_and_grad(value)(x)
    return value(x), unit_products(function.program, lambda tangent: jax.jvp(value, (x,), (tangent,))[1], x)


def unit_products(program: Program, product: Callable[[Array], Array], like: Array) -> Array:
    """`product` of each unit vector that is shaped `like` this one, as many at a time as memory allows."""
    numbers, at_once = jnp.arange(len(like)), max(MOST_ELEMENTS // program.size, 1)

    def with_unit(k: Array) -> Array:
        return product((numbers == k).astype(like.dtype))

    if len(like) <= at_once:
        return jax.vmap(with_unit)(numbers)
    return lax.map(with_unit, numbers, batch_size=at_once)
