"""The user's objective and constraints, as one function from flat points to scores."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import scores
from jaxmonkey.core.repair import repair
from jaxmonkey.core.space import Space
from jaxmonkey.objective.constraints import equality_tolerance
from jaxmonkey.objective.hosted import HostFunction
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.traced import TracedFunction


@record
class Outline:
    """All that a method knows of a function, in a program that is compiled apart from it."""

    outputs: int = static()
    differentiable: bool = static()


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
    shared: bool = static(default=False)  # points that are compared with each other get the same key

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

    @property
    def differentiable(self) -> bool:
        return getattr(self.function, "differentiable", isinstance(self.function, TracedFunction))

    @property
    def equalities(self) -> bool:
        return any(constraint.outputs > 1 for constraint in self.constraints)

    def outline(self, gradients: bool) -> "Objective":
        """The same for all objectives of a shape. It cannot `measure`."""
        function: Any = Outline(1, gradients and self.differentiable)
        constraints: Any = tuple(Outline(constraint.outputs, False) for constraint in self.constraints)
        return replace(self, function=function, constraints=constraints)

    def slope(self, space: Space, x: Array, key: Array) -> Array:
        """The gradient of the score. Components that are not finite, or of integer variables, are zero."""
        function: Any = self.function
        slope = jax.grad(lambda x: self.sign * function.at(x, key)[0])(x)
        return jnp.where(
            jnp.isfinite(slope) & (True if space.integers is None else ~space.integers), slope, 0
        )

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
