"""The region to search, as the user states it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.checks import is_traced, whole_number
from jaxmonkey.objective.variables import Variables, is_number_list, is_numeric, namespace


@jax.tree_util.register_pytree_node_class
class Box:
    """Finite lower and upper bounds on every variable.

    `lower` and `upper` are scalars, arrays or pytrees. `shape` gives scalar bounds a size. With `like`,
    points are pytrees like it, and the bounds may be one number for all or one per leaf or subtree.

    >>> Box(-5, 5, shape=3)
    Box(-5, 5, shape=(3,))
    >>> Box({"w": -1, "b": 0}, 1, like={"w": np.zeros((2, 2)), "b": 0.0}).size
    5
    """

    def __init__(self, lower: Any, upper: Any, *, shape: Any = None, like: Any = None) -> None:
        if shape is not None and like is not None:
            raise ValueError("Box takes shape or like, not both: like already has a shape.")
        self._variables = Variables.of(_template(lower, upper, shape) if like is None else like)
        if self._variables.size == 0:
            raise ValueError("The box has no dimensions: give it at least one coordinate.")
        self._precision = _precision((lower, upper, like))
        self._lower, self._upper = self._flatten("lower", lower), self._flatten("upper", upper)
        if not is_traced((self._lower, self._upper)):
            self._check()

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self._variables.size

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a point; `(size,)` when points are pytrees."""
        return self._variables.shapes[0] if self._variables.is_array else (self.size,)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the search: that of the bounds, as far as JAX's setting allows."""
        return jax.dtypes.canonicalize_dtype(self._precision)

    @property
    def lower(self) -> Any:
        return self._as_point(self._lower)

    @property
    def upper(self) -> Any:
        return self._as_point(self._upper)

    def _as_point(self, bound: Any) -> Any:
        return self._variables.unravel(namespace(bound).broadcast_to(bound, (self.size,)))

    def _flatten(self, name: str, bound: Any) -> Any:
        """A flat bound, or a scalar where all are equal: kernels then load one number, not a vector."""
        if is_numeric(bound) and np.ndim(bound) == 0 and not np.iscomplexobj(bound):
            return namespace(bound).asarray(bound, dtype=float)
        flat = self._variables.spread(name, bound)
        return flat if is_traced(flat) or (flat != flat[0]).any() else flat[0, ...]

    def _check(self) -> None:
        lower, upper = np.broadcast_arrays(np.atleast_1d(self._lower), self._upper)
        with np.errstate(over="ignore", invalid="ignore"):
            width = upper.astype(self.dtype) - lower.astype(self.dtype)
        faults = [
            (~(np.isfinite(lower) & np.isfinite(upper)), "Bounds must be finite: choose a range to search."),
            (lower > upper, "The lower bound is above the upper one: swap them."),
            (~np.isfinite(width), f"The width overflows {self.dtype}: narrow it, or rescale the variable."),
        ]
        for wrong, remedy in faults:
            if wrong.any():
                i = int(wrong.argmax())
                name = self._variables.coordinate_name(i)
                raise ValueError(f"Coordinate {i}, {name}, has bounds [{lower[i]}, {upper[i]}]. {remedy}")

    def __repr__(self) -> str:
        def show(bound: Any) -> str:
            if is_traced(bound):
                return "<traced>"
            return f"{bound:g}" if np.ndim(bound) == 0 else np.array2string(np.asarray(bound), threshold=6)

        return f"Box({show(self._lower)}, {show(self._upper)}, shape={self.shape})"

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[Variables, np.dtype]]:
        return (self._lower, self._upper), (self._variables, self._precision)

    @classmethod
    def tree_unflatten(cls, static: tuple[Variables, np.dtype], bounds: tuple[Any, Any]) -> "Box":
        box = object.__new__(cls)
        box._variables, box._precision = static
        box._lower, box._upper = bounds
        return box


def as_box(bounds: Any, x0: Any = None) -> Box:
    """A `Box` from a `Box`, SciPy's `Bounds`, or `(low, high)` pairs."""
    if isinstance(bounds, Box):
        if not is_traced(bounds):
            bounds._check()  # the precision may have changed since it was made
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        one_for_all = np.size(bounds.lb) == np.size(bounds.ub) == 1 and x0 is not None
        return Box(bounds.lb, bounds.ub, shape=np.shape(x0)[-1:] if one_for_all else None)
    remedy = "Use jm.Box(lower, upper), or one (low, high) pair per coordinate."
    if bounds is None:
        raise ValueError(f"bounds is missing. {remedy}")
    if type(bounds) is tuple and len(bounds) == 2 and all(getattr(b, "ndim", 0) for b in bounds):
        raise ValueError(f"bounds looks like (lower, upper) arrays, where pairs are expected. {remedy}")
    try:
        bounds = bounds if hasattr(bounds, "shape") else list(bounds)
        pairs = namespace(bounds).asarray(bounds)
    except (ValueError, TypeError):
        raise ValueError(f"bounds cannot be read as pairs: got {bounds!r:.80}. {remedy}") from None
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(f"bounds has shape {pairs.shape}, where (n, 2) is expected. {remedy}")
    if (
        pairs.shape == (2, 2)
        and not is_traced(pairs)
        and (pairs[:, 0] == pairs[:, 1]).all()
        and pairs[0, 0] < pairs[1, 0]
    ):
        raise ValueError(
            f"bounds looks like (lower, upper), since as pairs it would fix both coordinates. {remedy}"
        )
    return Box(*pairs.reshape(-1, 2).T)


def _template(lower: Any, upper: Any, shape: Any) -> Any:
    """The structure of a point, when the user gave no example of one."""
    if shape is not None:
        axes = shape if isinstance(shape, tuple | list) else (shape,)
        return jax.ShapeDtypeStruct(tuple(whole_number("shape", axis, 0) for axis in axes), float)
    trees = [jax.tree.map(_shape_of, bound, is_leaf=is_number_list) for bound in (lower, upper)]
    trees.sort(
        key=lambda tree: sum(len(path) for path, _ in jax.tree.leaves_with_path(tree))
    )  # a prefix first
    try:
        template = jax.tree.map(lambda a, subtree: jax.tree.map(lambda b: _common(a, b), subtree), *trees)
    except ValueError as error:
        raise ValueError(f"lower and upper do not fit each other: {error}") from None
    if template is None or getattr(template, "shape", None) == ():
        raise ValueError(
            f"Box({lower!r}, {upper!r}) does not say how many dimensions it has: add shape=n, or like=params."
        )
    return template


def _shape_of(bound: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(namespace(bound).asarray(bound).shape, float)


def _common(a: jax.ShapeDtypeStruct, b: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.broadcast_shapes(a.shape, b.shape), float)


def _precision(tree: Any) -> np.dtype:
    """float32 if every typed real among the bounds is that narrow, else float64."""
    typed = [leaf for leaf in jax.tree.leaves(tree) if not getattr(leaf, "weak_type", False)]
    reals = [leaf.dtype for leaf in typed if jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)]
    return np.dtype(np.float32 if reals and all(real.itemsize <= 4 for real in reals) else np.float64)
