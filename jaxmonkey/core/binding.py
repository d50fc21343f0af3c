"""Turns the user's functions into functions of flat points, checking what they return."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.least_squares.jacobian import LeastSquares
from jaxmonkey.core.meshes import varying
from jaxmonkey.core.objective import Function, Objective
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.constraints import Constraint, Layout
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.losses import Loss
from jaxmonkey.objective.objectives import Objectives
from jaxmonkey.objective.residuals import HostResiduals, as_rows, as_vector
from jaxmonkey.objective.traced import TracedFunction, trace
from jaxmonkey.objective.values import one_number, plain
from jaxmonkey.objective.variables import Variables
from jaxmonkey.objective.wrappers import Half, Marked, both


def bind(
    fun: Marked,
    constraints: Sequence[Constraint],
    box: Box,
    args: Any,
    sign: int,
    loss: Loss | None = None,
    objectives: Objectives | None = None,
) -> tuple[Objective, list[Binding]]:
    """Check and trace the user's functions. The bindings of host functions must outlive the search.

    With a `loss`, `fun` returns the residuals of a fit. With `objectives`, it returns several.
    """
    bindings: list[Binding] = []

    def lower(name: str, function: Marked, args: Any, finish: Callable[[Any], Any], outputs: int) -> Function:
        if not function.on_host:
            call = flat(name, function, box._variables, finish)
            return trace(name, call, jax.ShapeDtypeStruct((box.size,), box.dtype), args, function.vectorized)
        if is_traced(box._variables):
            raise ValueError(
                f"{name} runs on the host, which cannot read traced bounds of log variables, or traced "
                "leaves that search leaves out. Make the box outside jit and vmap; use args for data."
            )
        hosted = _unmasked(function) if function.vectorized else function
        bindings.append(Binding(hosted, box._variables, args, lambda out: finish(plain(out)), outputs))
        return bindings[-1].compiled_side()

    def lower_constraint(rule: Constraint, with_value: bool) -> tuple[Function, Layout]:
        layout = rule.layout() if rule.function.on_host else None

        def finish(output: Any) -> Any:
            nonlocal layout
            numbers, layout = rule.residuals(output[:-value_size] if with_value else output, layout)
            return np.append(numbers, output[-value_size:]) if with_value else numbers

        function = _joined(rule.function, vector_of) if with_value else rule.function
        outputs = 0 if layout is None else layout.size + with_value * value_size
        lowered = lower(rule.name, function, args if rule.args is None else rule.args, finish, outputs)
        assert layout is not None
        return lowered, layout

    joint = next((k for k, rule in enumerate(constraints) if _gives_value(rule, fun, args)), None)
    fit, value_size = None, 1
    vector_of: Callable[[Any], Any] | None = None
    if objectives is not None:
        vector_of, value_size = objectives, objectives.count + 1
        fun = _with_rows(fun) if fun.vectorized and fun.on_host else fun
        function = lower("fun", fun, args, objectives, value_size)
    elif loss is None:
        function = lower("fun", fun, args, one_number, 1)
    elif fun.on_host:
        fit = LeastSquares.on_host(box.size)
        vector_of, value_size = HostResiduals(fit.sketch, loss), fit.sketch + 1
        fun = _with_rows(fun) if fun.vectorized else fun
        function = lower("fun", fun, args, vector_of, value_size)
    else:
        function, fit = _sum_of_squares(fun, box, args, loss)
    lowered = [lower_constraint(rule, k == joint) for k, rule in enumerate(constraints)]
    rules, layouts = tuple(rule for rule, _ in lowered), tuple(layout for _, layout in lowered)
    objective = Objective(function, rules, box.dtype.type(sign), fun.noisy, fun.shared, layouts, joint, fit)
    if objectives is not None:
        objective = dataclasses.replace(objective, objectives=objectives.count)
    return objective, bindings


def _sum_of_squares(fun: Marked, box: Box, args: Any, loss: Loss) -> tuple[TracedFunction, LeastSquares]:
    """A function with three outputs: the sum, the numbers that it squares, and what `fun` returned."""
    flat_fun = flat("fun", fun, box._variables, as_vector)

    def call(x: Array, key: Array, args: tuple) -> tuple[Array, Array, Array]:
        vector = flat_fun(x[None], key[None], args)[0] if fun.vectorized else flat_fun(x, key, args)
        residuals = loss.transformed(vector)
        return (residuals**2).sum(keepdims=True), residuals, vector

    point = jax.ShapeDtypeStruct((box.size,), box.dtype)
    function = trace("fun", call, point, args)
    return function, LeastSquares.traced(function, box.size)


def _with_rows(fun: Marked) -> Marked:
    """A vectorized host function's output is read as one array, which a pytree is not."""
    return dataclasses.replace(fun, fn=lambda *arguments: as_rows(plain(fun.fn(*arguments))))


def _gives_value(rule: Constraint, fun: Marked, args: Any) -> bool:
    """Whether they are the halves of one host function, with the same arguments."""
    if not (fun.on_host and isinstance(fun.fn, Half) and fun.fn.index == 0):
        return False
    if rule.function != dataclasses.replace(fun, fn=Half(fun.fn.whole, 1)):
        return False
    if np.any(rule.kept):
        raise ValueError(
            f"{rule.name} has keep_feasible, but is known only once fun has run: give it as a function of "
            "its own."
        )
    return rule.args is None or (rule.args == () and isinstance(args, tuple) and not args)


@dataclasses.dataclass(frozen=True)
class _Joined:
    """A point's constraints and then its value, in one vector. A process pool can pickle it."""

    whole: Callable[..., Any]
    vectorized: bool
    vector_of: Callable[[Any], Any] | None  # if the value is a vector, as a fit's sketch is

    def __call__(self, *arguments: Any) -> np.ndarray:
        value, constraint_values = plain(both(self.whole(*arguments)))
        if self.vectorized:
            value = value if self.vector_of is None else np.stack(list(map(self.vector_of, as_rows(value))))
            return np.column_stack([*jax.tree.leaves(constraint_values), value])
        value = one_number(value) if self.vector_of is None else self.vector_of(value)
        return np.concatenate([*map(np.ravel, jax.tree.leaves(constraint_values)), value])


def _joined(half: Any, vector_of: Callable[[Any], Any] | None) -> Marked:
    return dataclasses.replace(half, fn=_Joined(half.fn.whole, half.vectorized, vector_of))


def flat(
    name: str, function: Marked, variables: Variables, finish: Callable[[Any], Any]
) -> Callable[..., Array]:
    """A JAX function as one of flat points, their keys' data and `args`."""

    def call(x: Array, key: Array, args: tuple) -> Array:
        noise = (jax.random.wrap_key_data(key, impl="threefry2x32"),) if function.noisy else ()
        output = plain(function.fn(variables.unravel(x), *noise, *args))
        if not function.vectorized:
            return jnp.asarray(finish(output), x.dtype)
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(output)]
        if {shape[:1] for shape in shapes} != {(len(x),)}:
            raise ValueError(
                f"{name} is vectorized and got {len(x)} points, but returned shape "
                f"{', '.join(map(str, shapes))}: return one value per point, along the first axis."
            )
        return jax.vmap(lambda row: jnp.asarray(finish(row), x.dtype))(output)

    return lambda x, key, args: varying.evaluated(lambda x: call(x, key, args), x)


def _unmasked(function: Marked) -> Marked:
    """A batch's values become one array before each is read, which would lose their mask."""
    return dataclasses.replace(function, fn=lambda *arguments: plain(function.fn(*arguments)))
