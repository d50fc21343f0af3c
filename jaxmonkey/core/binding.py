"""Turns the user's functions into functions of flat points, checking what they return."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.measure import Function, Objective
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.constraints import Constraint
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.traced import trace
from jaxmonkey.objective.values import one_number, plain
from jaxmonkey.objective.wrappers import Marked


def bind(
    fun: Marked, constraints: Sequence[Constraint], box: Box, args: Any, sign: int
) -> tuple[Objective, list[Binding]]:
    """Check and trace the user's functions. The bindings of host functions must outlive the search."""
    bindings: list[Binding] = []

    def lower(name: str, function: Marked, args: Any, finish: Callable[[Any], Any], outputs: int) -> Function:
        if function.on_host:
            if is_traced(box._variables):
                raise ValueError(
                    f"{name} runs on the host, which cannot read traced bounds of log variables, or traced "
                    "leaves that search leaves out. Make the box outside jit and vmap; use args for data."
                )
            hosted = _unmasked(function) if function.vectorized else function
            bindings.append(Binding(hosted, box._variables, args, lambda out: finish(plain(out)), outputs))
            return bindings[-1].compiled_side()

        def call(x: Array, key: Array, args: tuple) -> Array:
            noise = (jax.random.wrap_key_data(key, impl="threefry2x32"),) if function.noisy else ()
            return jnp.asarray(
                finish(plain(function.fn(box._variables.unravel(x), *noise, *args))), box.dtype
            )

        return trace(name, call, jax.ShapeDtypeStruct((box.size,), box.dtype), args)

    function = lower("fun", fun, args, one_number, 1)
    limits = tuple(
        lower(c.name, c.function, args if c.args is None else c.args, c.residuals, 1 + c.equalities)
        for c in constraints
    )
    return Objective(function, limits, box.dtype.type(sign), fun.noisy), bindings


def _unmasked(function: Marked) -> Marked:
    """A batch's values become one array before each is read, which would lose their mask."""
    return dataclasses.replace(function, fn=lambda *arguments: plain(function.fn(*arguments)))
