"""Constraints in the forms that users write, reduced to one: lower <= fun(x) <= upper."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.checks import known_name, takes_one
from jaxmonkey.objective.variables import is_number_list, namespace
from jaxmonkey.objective.wrappers import Half, Marked, marked

# The most values of one constraint that are tracked singly: when their number is known, and when it is not.
MOST_SLOTS, HOST_SLOTS = 1024, 64
# A sparse matrix with no more entries than this, zeros included, is faster as a dense one.
SMALL_MATRIX = 2**12


def equality_tolerance(dtype: Any) -> float:
    """How far an equality may be off, relative to its bound where that is larger than 1."""
    return 1e-8 if dtype == np.float64 else 1e-5


@dataclasses.dataclass(frozen=True)
class Layout:
    """The numbers that a constraint gives for a point, in this order:

    the total excess of its inequalities; the `errors` of its equalities; if it is `guarded`, the excess of
    the inequalities with `keep_feasible`; and a slot for each of its `inequalities` and `equalities`.
    """

    errors: int = 0
    inequalities: int = 0
    equalities: int = 0
    guarded: bool = False
    exact: bool = False  # its equalities have `keep_feasible`, so they take no slots: every point meets them

    @property
    def totals(self) -> int:
        return 1 + self.errors + self.guarded

    @property
    def size(self) -> int:
        return self.totals + self.inequalities + self.equalities


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    name: str
    function: Marked
    lower: np.ndarray
    upper: np.ndarray
    args: tuple | None = None  # its own arguments, in place of the objective's
    kept: Any = False  # `keep_feasible`, for all values or for each
    slots: int = MOST_SLOTS

    def summed(self) -> "Constraint":
        """With its totals alone. Study stores know a constraint by the program of this form."""
        function = self.function
        if isinstance(function.fn, _Product):
            function = Marked(dataclasses.replace(function.fn, precision=None))
        return dataclasses.replace(self, function=function, slots=0)

    def layout(self, values: int | None = None) -> Layout:
        """The layout for this many values. If None, the bounds' size gives it, or else every slot is used."""
        sized = values is not None or self.lower.size > 1
        equal, capped, floored = self._sides(self.lower.size if values is None else values)
        exact, guarded = (bool((self.kept & side).any()) for side in (equal, capped | floored))
        counts = int(capped.sum() + floored.sum()), 0 if exact else int(equal.sum())
        inequalities, equalities = (
            min(count if sized else count * self.slots, self.slots) for count in counts
        )
        return Layout(int(equal.sum()), inequalities, equalities, guarded=guarded, exact=exact)

    def residuals(self, output: Any, layout: Layout | None = None) -> tuple[Any, Layout]:
        """What the function returned, in the given layout or in the one that fits it."""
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
        layout = layout or self.layout(values.size)
        lower, upper = (np.broadcast_to(bound, values.shape) for bound in (self.lower, self.upper))
        equal, capped, floored = self._sides(values.size)
        excess = xp.concatenate([values[capped] - upper[capped], lower[floored] - values[floored]])
        errors = (values[equal] - upper[equal]) / np.maximum(1, abs(upper[equal]))
        told = errors if errors.size == layout.errors else np.array([np.linalg.norm(errors)])
        columns = [xp.maximum(excess, 0).sum(keepdims=True), told]
        if layout.guarded:
            kept = np.broadcast_to(self.kept, values.shape)
            kept = np.concatenate([kept[capped], kept[floored]])
            columns.append(xp.maximum(excess[kept], 0).sum(keepdims=True))
        if layout.inequalities:
            columns.append(_in_slots(excess, layout.inequalities, -1, xp.max))
        if layout.equalities:
            columns.append(_in_slots(errors, layout.equalities, 0, xp.linalg.norm))
        return xp.concatenate(columns), layout

    def _sides(self, values: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Masks of the equalities, and of the other values that have an upper bound, and a lower one."""
        lower, upper = (np.full(values, bound) for bound in (self.lower, self.upper))
        equal = lower == upper
        return equal, ~equal & (upper < np.inf), ~equal & (lower > -np.inf)


def _in_slots(values: Any, slots: int, spare: int, fold: Any) -> Any:
    """Fit `values` into a fixed number of slots.

    An unused slot holds a satisfied constraint. If there are too many values, the last slot combines the
    rest.
    """
    xp = namespace(values)
    if len(values) > slots:
        return xp.concatenate([values[: slots - 1], fold(values[slots - 1 :], keepdims=True)])
    return xp.concatenate([values, xp.full(slots - len(values), spare, values.dtype)])


def as_constraints(constraints: Any) -> list[Constraint]:
    if constraints is None:
        return []
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    rules = [_as_constraint(f"constraints[{i}]", item) for i, item in enumerate(items)]
    # The size of a host function is not known before its first call, which must be one that counts.
    unsized = [rule for rule in rules if rule.function.on_host and rule.lower.size == 1]
    share = min(max(2 * HOST_SLOTS // max(len(unsized), 1), 4), HOST_SLOTS)
    return [dataclasses.replace(rule, slots=share) if rule in unsized else rule for rule in rules]


def _as_constraint(name: str, item: Any) -> Constraint:
    if isinstance(item, Constraint):
        return item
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
            fun = _Product(name, _matrix(getattr(item, "A", None)))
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
    kept = np.ravel(getattr(item, "keep_feasible", False)).astype(bool)
    if kept.all() or not kept.any():
        return Constraint(name, function, low, high, args, kept.any())
    if low.size not in (1, kept.size):
        raise ValueError(f"{name} has {kept.size} entries in keep_feasible for {low.size} bounds.")
    return Constraint(name, function, np.full(kept.size, low), np.full(kept.size, high), args, kept)


def _matrix(given: Any) -> Any:
    if not hasattr(given, "tocoo"):
        return given
    entries = given.tocoo()
    if entries.shape[0] * entries.shape[1] > SMALL_MATRIX:
        return entries
    dense = np.zeros(entries.shape, entries.dtype)
    np.add.at(dense, (entries.row, entries.col), entries.data)
    return dense


@dataclasses.dataclass(frozen=True, eq=False)
class _Product:
    """A matrix times x; without a matrix, x itself."""

    name: str
    matrix: Any
    precision: str | None = "highest"  # a GPU's default for float32 keeps 10 bits

    def __call__(self, x: Any) -> Any:
        matrix, leaves = self.matrix, [leaf.ravel() for leaf in jax.tree.leaves(x) if hasattr(leaf, "ravel")]
        flat = jnp.concatenate(leaves)
        if matrix is None:
            return flat
        if matrix.shape[1] != flat.size:
            raise ValueError(
                f"{self.name} has a matrix of shape {matrix.shape}, but x has {flat.size} coordinates."
            )
        if hasattr(matrix, "tocoo"):
            return jax.ops.segment_sum(matrix.data * flat[matrix.col], matrix.row, matrix.shape[0])
        return jnp.matmul(jnp.asarray(matrix), flat, precision=self.precision)


def _takes_x_alone(fun: Any) -> bool:
    fun = fun.fn if isinstance(fun, Marked) else fun
    return takes_one(fun.whole if isinstance(fun, Half) else fun)
