"""The user's objective and constraints, as one function from flat points to scores."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import scores
from jaxmonkey.core.repair import repair
from jaxmonkey.core.space import Space
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.constraints import Constraint, equality_tolerance
from jaxmonkey.objective.hosted import Binding, HostFunction
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.traced import TracedFunction, trace
from jaxmonkey.objective.variables import namespace
from jaxmonkey.objective.wrappers import Marked

Function = TracedFunction | HostFunction


class Sample(NamedTuple):
    """An evaluated point. Without constraints, the score is the value and the last two fields are None."""

    x: Array  # as the objective saw it: rounded and repaired
    score: Array
    value: Array | None = None
    violation: Array | None = None


@record
class Objective:
    function: Function
    constraints: tuple[Function, ...]
    sign: Array  # -1 when maximising
    noisy: bool = static()

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.function, *self.constraints)

    @property
    def on_host(self) -> bool:
        return any(isinstance(function, HostFunction) for function in self.functions)

    @property
    def size(self) -> int:
        """The elements in the largest array that evaluating one point makes, as far as JAX can see."""
        return max(f.program.size if isinstance(f, TracedFunction) else 1 for f in self.functions)

    def measure(self, space: Space, points: Array, keys: Array, live: Array) -> tuple[Sample, Array, Any]:
        """The samples, which of them were really evaluated, and whether a host function asks to halt."""
        points = repair(self.constraints, space, space.round(points), live)
        points = jax.lax.optimization_barrier(points)  # else computed again for each use
        violation, halts = jnp.zeros(len(points), space.dtype), []
        for constraint in self.constraints:
            residuals, live, halt, points = constraint(points, keys, live)
            errors = abs(residuals[:, 1:])
            violation += residuals[:, 0] + jnp.where(
                errors <= equality_tolerance(space.dtype), 0, errors
            ).sum(1)
            halts.append(halt)
        values, live, halt, points = self.function(points, keys, live)
        values = jnp.where(live, scores.finite_or_worst(self.sign * values[:, 0]), jnp.inf)
        halted = jnp.any(jnp.array([h for h in (*halts, halt) if h is not None])) if self.on_host else None
        if not self.constraints:
            return Sample(points, values), live, halted
        violation = jnp.where(live, scores.finite_or_worst(violation), jnp.inf)
        return Sample(points, scores.of(values, violation), values, violation), live, halted


def bind(
    fun: Marked, constraints: Sequence[Constraint], box: Box, args: Any, sign: int
) -> tuple[Objective, list[Binding]]:
    """Check and trace the user's functions. The bindings of host functions must outlive the search."""
    bindings: list[Binding] = []

    def lower(name: str, function: Marked, args: Any, finish: Callable[[Any], Any], outputs: int) -> Function:
        if function.on_host:
            bindings.append(Binding(function, box._variables, args, finish, outputs))
            return bindings[-1].compiled_side()

        def call(x: Array, key: Array, args: tuple) -> Array:
            noise = (jax.random.wrap_key_data(key, impl="threefry2x32"),) if function.noisy else ()
            return jnp.asarray(finish(function.fn(box._variables.unravel(x), *noise, *args)), box.dtype)

        return trace(name, call, jax.ShapeDtypeStruct((box.size,), box.dtype), args)

    function = lower("fun", fun, args, _one_number, 1)
    limits = tuple(
        lower(c.name, c.function, args if c.args is None else c.args, c.residuals, 1 + c.equalities)
        for c in constraints
    )
    return Objective(function, limits, box.dtype.type(sign), fun.noisy), bindings


def _one_number(output: Any) -> Any:
    if isinstance(output, float):
        return [output]
    remedy = "fun must return one real number"
    if isinstance(output, tuple | list | dict) and not (isinstance(output, list) and len(output) == 1):
        shapes = jax.tree.map(np.shape, output)
        raise ValueError(
            f"{remedy}, but returned a {type(output).__name__} of shape ({len(output)},), whose items have "
            f"the shapes {shapes}. Return the value alone."
        )
    value = namespace(output).asarray(output)
    if value.dtype.kind not in "biufV":  # V: JAX's narrow floats
        raise TypeError(f"{remedy}, but returned {'None' if output is None else value.dtype}.")
    if value.size != 1:
        raise ValueError(f"{remedy}, but returned shape {value.shape}. Reduce it, with jnp.sum for instance.")
    return value.reshape(1)
