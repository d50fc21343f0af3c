"""Constraints in the forms that users write, reduced to one: lower <= fun(x) <= upper."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.checks import known_name
from jaxmonkey.objective.variables import is_number_list, namespace
from jaxmonkey.objective.wrappers import Marked, marked


def equality_tolerance(dtype: Any) -> float:
    """How far an equality may be off, relative to its bound where that is larger than 1."""
    return 1e-8 if dtype == np.float64 else 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    name: str
    function: Marked
    lower: np.ndarray
    upper: np.ndarray
    args: tuple | None = None  # its own arguments, in place of the objective's

    @property
    def equalities(self) -> int:
        return int((self.lower == self.upper).sum())

    def residuals(self, output: Any) -> Any:
        """The total excess of the inequalities, followed by the error of each equality."""
        parts = [output] if is_number_list(output) else jax.tree.leaves(output)
        xp = namespace(parts)
        arrays = [xp.ravel(xp.asarray(part)) for part in parts]
        if not arrays or any(array.dtype.kind not in "iuf" for array in arrays):
            raise TypeError(
                f"{self.name} must return real numbers, such as 1 - x[0] for x[0] >= 1; got {output!r:.80}."
            )
        values = xp.concatenate(arrays)
        if self.lower.size not in (1, values.size):
            raise ValueError(f"{self.name} returned {values.size} values for {self.lower.size} bounds.")
        lower, upper = (np.broadcast_to(bound, values.shape) for bound in (self.lower, self.upper))
        equal = lower == upper
        capped, floored = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
        excess = xp.concatenate([values[capped] - upper[capped], lower[floored] - values[floored]])
        errors = (values[equal] - upper[equal]) / np.maximum(1, abs(upper[equal]))
        if self.function.on_host and errors.size != self.equalities:
            errors = np.array([np.linalg.norm(errors)])  # only the bounds tell a host function's size
        return xp.concatenate([xp.maximum(excess, 0).sum(keepdims=True), errors])


def as_constraints(constraints: Any) -> list[Constraint]:
    if constraints is None:
        return []
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [_as_constraint(f"constraints[{i}]", item) for i, item in enumerate(items)]


def _as_constraint(name: str, item: Any) -> Constraint:
    args: tuple | None = ()
    lower: Any
    upper: Any
    if isinstance(item, dict) and {"type", "fun"} <= item.keys():
        kind = known_name(f"type of {name}", item["type"], ["eq", "ineq"])
        fun, lower, upper, args = item["fun"], 0, 0 if kind == "eq" else np.inf, tuple(item.get("args", ()))
    elif hasattr(item, "lb") and hasattr(item, "ub"):
        lower, upper = item.lb, item.ub
        if hasattr(item, "fun"):
            fun, args = item.fun, () if _takes_x_alone(item.fun) else None
        else:
            fun = _linear(name, getattr(item, "A", None))
    elif callable(item):
        fun, lower, upper, args = item, -np.inf, 0, None
    else:
        raise TypeError(
            f"{name} is {item!r:.80}. Give a function that is <= 0 where feasible, "
            "or SciPy's NonlinearConstraint or LinearConstraint."
        )
    low, high = (a.ravel() for a in np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float)))
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"{name} has lb={lower!r} and ub={upper!r}, which no value can meet: correct them.")
    function = marked(fun, name)
    if function.noisy:
        raise ValueError(f"{name} is noisy, but constraints must be exact: average it over fixed samples.")
    return Constraint(name, function, low, high, args)


def _linear(name: str, matrix: Any) -> Callable[[Any], Any]:
    dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix

    def product(x: Any) -> Any:
        leaves = [leaf.ravel() for leaf in jax.tree.leaves(x) if hasattr(leaf, "ravel")]
        flat = namespace(leaves).concatenate(leaves)
        if dense is None:
            return flat
        if dense.shape[1] != flat.size:
            raise ValueError(
                f"{name} has a matrix of shape {dense.shape}, but x has {flat.size} coordinates."
            )
        return namespace(leaves).asarray(dense) @ flat

    return product


def _takes_x_alone(fun: Any) -> bool:
    try:
        inspect.signature(fun.fn if isinstance(fun, Marked) else fun).bind(None)
    except TypeError:
        return False
    except ValueError:  # built-in functions have no signature
        pass
    return True
