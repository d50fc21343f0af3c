"""The region to search, as the user states it."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.aliases import PyTree
from jaxmonkey.objective.checks import caller_level, is_traced, whole_number
from jaxmonkey.objective.choice import Choice
from jaxmonkey.objective.variables import (
    Logarithms,
    Variables,
    as_numbers,
    inward,
    is_number_list,
    is_numeric,
    namespace,
)


@jax.tree_util.register_pytree_node_class
class Box:
    """Lower and upper bounds on every variable. They are finite, unless the search is given a `scale`.

    A variable is complex if its leaf of `like` is, or without `like`, if a bound is. It is two
    coordinates. A complex bound limits the real and the imaginary part, and a real bound holds for both.
    A `Choice` stands under its name in both bounds.

    Args:
        lower: The lower bounds: a scalar, an array or a pytree.
        upper: The upper bounds, likewise.
        shape: The shape of a point, where the bounds are scalars.
        like: A pytree that points resemble. The bounds may then be one number for all, or one per leaf or
            subtree.
        search: The leaves of `like` to search: a function of a leaf, or a pytree of booleans. The others pass
            through, and every leaf keeps its dtype.
        log: A mask of the variables to search over their logarithm.

    Example:
        >>> Box(-5, 5, shape=3)
        Box(-5, 5, shape=(3,))
        >>> Box({"w": -1, "b": 0}, 1, like={"w": np.zeros((2, 2)), "b": 0.0}).size
        5
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        *,
        shape: int | Sequence[int] | None = None,
        like: PyTree | None = None,
        search: Callable[[Any], bool] | PyTree | None = None,
        log: PyTree | None = None,
    ) -> None:
        if shape is not None and like is not None:
            raise ValueError("Box takes shape or like, not both: like already has a shape.")
        if search is not None and like is None:
            raise ValueError("search picks among the leaves of like, which is missing: add like=params.")
        stated, (lower, upper) = lower, _with_indices(lower, upper)
        variables = Variables.of(_template(lower, upper, shape) if like is None else like, search)
        if _choices_in(stated):
            variables = variables.with_choices(stated)
        self._variables = variables
        if variables.size == 0:
            raise ValueError("The box has no dimensions: give it at least one coordinate.")
        if search is not None:  # only the searched leaves have a say in the precision
            like = [np.zeros((), slot.dtype) for slot in variables.searched if slot.dtype is not None]
        self._precision = _precision((lower, upper, like))
        self._lower, self._upper = self._flatten("lower", lower), self._flatten("upper", upper)
        logs = variables.mask("log", log)
        if not is_traced((self._lower, self._upper)):
            self._check(logs)
        self._fit_leaves()
        if logs.any():
            logarithms = Logarithms(logs, self._lower, self._upper)
            self._variables = dataclasses.replace(variables, logarithms=logarithms)

    @property
    def size(self) -> int:
        """The number of real coordinates."""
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
    def lower(self) -> PyTree:
        return self._as_point(self._lower)

    @property
    def upper(self) -> PyTree:
        return self._as_point(self._upper)

    def _as_point(self, bound: Any) -> Any:
        return self._variables.assemble(namespace(bound).broadcast_to(bound, (self.size,)), typed=False)

    def _flatten(self, name: str, bound: Any) -> Any:
        """A flat bound, or a scalar where all are equal: kernels then load one number, not a vector."""
        if is_numeric(bound) and np.ndim(bound) == 0 and not np.iscomplexobj(bound):
            return namespace(bound).asarray(bound, dtype=float)
        flat = self._variables.spread(name, bound)
        return flat if is_traced(flat) or (flat != flat[0]).any() else flat[0, ...]

    def _fit_leaves(self) -> None:
        """Narrow the bounds to values that each leaf's dtype holds, so that no cast leaves the box."""
        for own in dict.fromkeys(slot.dtype for slot in self._variables.searched):
            dtype = np.finfo(own).dtype if own is not None and own.kind == "c" else own
            if dtype is None or dtype == np.float64 or dtype == np.float32 == self._precision:
                continue
            xp, mask = namespace((self._lower, self._upper)), self._variables.having(own)
            if jnp.issubdtype(dtype, jnp.integer):
                info = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
                # The largest int of a wide type rounds up, as a float, to one that is too large.
                top = float(info.max - (info.max >> 23))
                low, high = (xp.clip(bound, float(info.min), top) for bound in (self._lower, self._upper))
            else:
                top = float(jnp.finfo(dtype).max)
                low, high = inward(xp.clip(self._lower, -top, top), xp.clip(self._upper, -top, top), dtype)
            self._lower = xp.where(mask & xp.isfinite(self._lower), low.astype(float), self._lower)
            self._upper = xp.where(mask & xp.isfinite(self._upper), high.astype(float), self._upper)

    def _check(self, logs: Any = False, finite: bool = False) -> None:
        lower, upper, logs = np.broadcast_arrays(np.atleast_1d(self._lower), self._upper, logs)
        endless = np.isinf(lower) | np.isinf(upper)
        with np.errstate(over="ignore", invalid="ignore"):
            width = upper.astype(self.dtype) - lower.astype(self.dtype)
        faults = [
            (
                ~((lower < np.inf) & (upper > -np.inf)),
                "They hold no finite number: choose a range to search.",
            ),
            (endless & finite, "Bounds must be finite: choose a range to search, or give x0 and scale."),
            (lower > upper, "The lower bound is above the upper one: swap them."),
            (
                logs & (lower <= 0),
                "It is marked in log, so its bounds must be positive: raise the lower one.",
            ),
            (
                ~endless & ~np.isfinite(width),
                f"The width overflows {self.dtype}: narrow it, or rescale the variable.",
            ),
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

    def tree_flatten(self) -> tuple[tuple[Any, Any, Variables], np.dtype]:
        return (self._lower, self._upper, self._variables), self._precision

    @classmethod
    def tree_unflatten(cls, precision: np.dtype, parts: tuple[Any, Any, Variables]) -> "Box":
        box = object.__new__(cls)
        box._precision = precision
        box._lower, box._upper, box._variables = parts
        return box


def _choices_in(bound: Any) -> dict[Any, Choice]:
    return {path: leaf for path, leaf in jax.tree.leaves_with_path(bound) if isinstance(leaf, Choice)}


def _with_indices(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The bounds, with the range of its indices in place of each `Choice`."""
    if _choices_in(lower) != _choices_in(upper):
        raise ValueError("A Choice must stand in both lower and upper, as the same object under one name.")
    if not _choices_in(lower):
        return lower, upper

    def end(leaf: Any, share: int) -> Any:
        return np.full(leaf.shape, share * (len(leaf.options) - 1)) if isinstance(leaf, Choice) else leaf

    return jax.tree.map(lambda leaf: end(leaf, 0), lower), jax.tree.map(lambda leaf: end(leaf, 1), upper)


def as_box(bounds: Any, x0: Any = None, finite: bool = True) -> Box:
    """A `Box` from a `Box`, SciPy's `Bounds`, or pairs, perhaps by name; unless `finite`, from x0 alone."""
    box = _everywhere(x0) if bounds is None and not finite else _read(bounds, x0)
    if not is_traced((box._lower, box._upper)):
        box._check(finite=finite)  # the precision may have changed since it was made
    return box


def with_integers(box: Box, integrality: Any) -> tuple[Box, np.ndarray]:
    """The mask of the integers that the search rounds, and a box that rounds those among its logarithms."""
    variables, logarithms = box._variables, box._variables.logarithms
    integers = variables.mask("integrality", integrality) | variables.having(jnp.integer)
    integers[[coordinate for coordinate, _ in variables.choices]] = True
    if not integers.any():
        return box, integers
    xp = namespace((box._lower, box._upper))
    first, last = xp.ceil(box._lower), xp.floor(box._upper)
    if xp is np and (empty := integers & (first > last)).any():
        name = variables.coordinate_name(int(empty.argmax()))
        raise ValueError(f"integrality marks {name}, but its bounds hold no integer: widen them.")
    if logarithms is None:
        return box, integers
    lower, upper = xp.where(integers, first, box._lower), xp.where(integers, last, box._upper)
    rounding = Logarithms(logarithms.mask, lower, upper, integers & logarithms.mask)
    parts = box._lower, box._upper, dataclasses.replace(variables, logarithms=rounding)
    return Box.tree_unflatten(box._precision, parts), integers & ~logarithms.mask


def first_point(box: Box, x0: Any, integrality: Any) -> Any:
    """A batch of one point at which to try a function: `x0`, or else the middle of the box."""
    variables = box._variables
    if x0 is not None:
        flat = variables.ravel_points("x0", x0)[:1]
    else:
        flat = namespace(box).broadcast_to(box._lower / 2 + box._upper / 2, (1, box.size))
    xp = namespace((flat, box))
    flat = xp.where(with_integers(box, integrality)[1], xp.round(flat), flat)
    return variables.unravel(variables.encoded(xp.clip(flat, box._lower, box._upper)).astype(box.dtype))


def _everywhere(x0: Any) -> Box:
    """All of space, for points like `x0`. In a pytree, arrays of integers are counters, and pass through."""
    x0 = as_numbers(x0)
    if is_numeric(x0) or is_number_list(x0):
        return Box(-np.inf, np.inf, like=namespace(x0).asarray(x0))
    picks = jax.tree.map(_is_continuous, x0)
    if not any(jax.tree.leaves(picks)):
        raise ValueError(f"x0 holds no floating-point numbers to search: got {x0!r:.80}.")
    held = [path for path, leaf in jax.tree.leaves_with_path(x0) if _is_integer_array(leaf)]
    if held:
        names = ", ".join(f"x0{jax.tree_util.keystr(path)}" for path in held)
        warnings.warn(
            f"These hold integers, and are held fixed: {names}. To search them, convert them to floats. To "
            "choose, and to silence this, give bounds=jm.Box(-inf, inf, like=x0, search=...).",
            stacklevel=caller_level(),
        )
    return Box(-np.inf, np.inf, like=x0, search=picks)


def _is_integer_array(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and is_numeric(leaf) and bool(jnp.issubdtype(leaf.dtype, jnp.integer))


def _is_continuous(leaf: Any) -> bool:
    leaf = as_numbers(leaf)
    return is_numeric(leaf) and (not hasattr(leaf, "dtype") or bool(jnp.issubdtype(leaf.dtype, jnp.inexact)))


def _named_ends(name: str, entry: Any) -> tuple[Any, Any]:
    """The lower and the upper bounds in a pair, or in a mapping of pairs that may be nested."""
    if isinstance(entry, Choice):
        return entry, entry
    if isinstance(entry, Mapping):
        ends = {key: _named_ends(f"{name}[{key!r}]", item) for key, item in entry.items()}
        return {key: low for key, (low, _) in ends.items()}, {key: high for key, (_, high) in ends.items()}
    remedy = (
        "Give (low, high): two numbers, or for a variable that is an array, a tuple of two arrays. For "
        "options, give jm.Choice([...])."
    )
    entry = as_numbers(entry)
    sized = isinstance(entry, tuple | list) or (is_numeric(entry) and np.ndim(entry) > 0)
    if not sized or len(entry) != 2:
        raise ValueError(f"{name} is {entry!r:.80}, which is not a pair. {remedy}")
    low, high = (-np.inf if entry[0] is None else entry[0]), (np.inf if entry[1] is None else entry[1])
    pair = as_numbers(low), as_numbers(high)
    if not all(is_numeric(end) or is_number_list(end) for end in pair):
        raise ValueError(f"{name} is {entry!r:.80}, which is not a pair of numbers. {remedy}")
    low, high = (end if is_numeric(end) else namespace(end).asarray(end) for end in pair)
    if np.shape(low) == np.shape(high) == (2,) and (type(entry) is not tuple or type(entry[0]) is tuple):
        raise ValueError(f"{name} is {entry!r:.80}, which may be two pairs or (low, high). {remedy}")
    return low, high


def _read(bounds: Any, x0: Any) -> Box:
    if isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, Mapping | Choice):
        return Box(*_named_ends("bounds", bounds))
    if isinstance(bounds, list | tuple) and any(isinstance(item, Choice) for item in bounds):
        raise ValueError(
            "bounds is a list with a Choice: give them by name, as {'kind': jm.Choice(...), ...}."
        )
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        one_for_all = np.size(bounds.lb) == np.size(bounds.ub) == 1 and x0 is not None
        return Box(bounds.lb, bounds.ub, shape=np.shape(x0)[-1:] if one_for_all else None)
    remedy = "Use jm.Box(lower, upper), or one (low, high) pair per coordinate."
    if bounds is None:
        raise ValueError(f"bounds is missing. {remedy} To search without bounds, give x0 and scale.")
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
    if pairs.dtype == object:  # as in SciPy, None is no bound
        absent = np.equal(pairs, None)  # type: ignore[call-overload]
        if any(map(np.iscomplexobj, pairs.flat)):
            pairs = np.where(absent, [complex(-np.inf, -np.inf), complex(np.inf, np.inf)], pairs).astype(
                complex
            )
        else:
            pairs = np.where(absent, [-np.inf, np.inf], pairs).astype(float)
    return Box(*pairs.reshape(-1, 2).T)


def _template(lower: Any, upper: Any, shape: Any) -> Any:
    """The structure of a point, when the user gave no example of one."""
    if shape is not None:
        axes = shape if isinstance(shape, tuple | list) else (shape,)
        kind = complex if any(map(np.iscomplexobj, jax.tree.leaves((lower, upper)))) else float
        return jax.ShapeDtypeStruct(tuple(whole_number("shape", axis, 0) for axis in axes), kind)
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
    array = namespace(bound).asarray(bound)
    return jax.ShapeDtypeStruct(array.shape, complex if np.iscomplexobj(array) else float)


def _common(a: jax.ShapeDtypeStruct, b: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.broadcast_shapes(a.shape, b.shape), np.promote_types(a.dtype, b.dtype))


def _precision(tree: Any) -> np.dtype:
    """float32 if every typed real among the bounds is that narrow, else float64."""
    typed = [leaf for leaf in jax.tree.leaves(tree) if not getattr(leaf, "weak_type", False)]
    dtypes = [leaf.dtype for leaf in typed if isinstance(getattr(leaf, "dtype", None), np.dtype)]
    reals = [jnp.finfo(dtype).dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return np.dtype(np.float32 if reals and all(real.itemsize <= 4 for real in reals) else np.float64)
