"""The mapping between the user's variables, an array or a pytree, and one flat vector."""

import contextlib
import dataclasses
import itertools
import math
import numbers
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.arguments import is_data
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.choice import Choice
from jaxmonkey.objective.records import record, static


def namespace(tree: Any) -> Any:
    """NumPy for concrete values, which spares a compilation per operation; `jax.numpy` for traced ones."""
    return jnp if is_traced(tree) else np


def is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array)


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list or tuple, perhaps nested, of plain numbers: an array to most people."""
    if type(value) not in (list, tuple):
        return False
    return all(is_number_list(item) or (is_numeric(item) and np.ndim(item) == 0) for item in value)


def as_numbers(leaf: Any) -> Any:
    """Numbers of a type that JAX does not know, such as a pandas Series or a Fraction, as a NumPy array.

    Anything else is returned as it is.
    """
    foreign = hasattr(leaf, "__array__") or isinstance(leaf, numbers.Number | Sequence)
    if not foreign or isinstance(leaf, str | bytes | type) or not jax.tree_util.all_leaves([leaf]):
        return leaf
    if is_numeric(leaf) and getattr(leaf, "dtype", None) != np.dtype(object):
        return leaf
    try:
        array = np.asarray(leaf)
    except ValueError:  # a ragged sequence
        return leaf
    if array.dtype == object and all(isinstance(item, numbers.Number) for item in array.flat):
        return array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    if array.dtype.kind in "iu":
        return array.astype(float)
    return array if array.dtype.kind in "fc" else leaf


def inward(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """The bounds in `dtype`, rounded toward each other so that no point falls outside the stated box."""
    if is_traced((lower, upper)):
        return jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
    low, high = np.asarray(lower, dtype), np.asarray(upper, dtype)
    roomy = low < high if np.any(low >= high) else True
    with np.errstate(over="ignore"):
        low = np.where(roomy & (low < lower), np.nextafter(low, dtype.type(np.inf)), low)
        high = np.where(roomy & (high > upper), np.nextafter(high, dtype.type(-np.inf)), high)
    return (np.minimum(low, high) if np.any(low > high) else low), high


@dataclasses.dataclass(frozen=True)
class Searched:
    """A leaf that is a variable. Without a `dtype` of its own, it has the search's.

    A complex leaf always has a dtype. Each of its numbers is two coordinates: the real part, then the
    imaginary part.
    """

    shape: tuple[int, ...]
    dtype: np.dtype | None = None

    @classmethod
    def of(cls, leaf: Any, keep_dtype: bool) -> "Searched":
        if keep_dtype and hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False):
            return cls(np.shape(leaf), np.dtype(leaf.dtype))
        return cls(np.shape(leaf), np.dtype(complex) if np.iscomplexobj(leaf) else None)

    @property
    def is_complex(self) -> bool:
        return self.dtype is not None and self.dtype.kind == "c"

    @property
    def coordinates(self) -> tuple[int, ...]:
        """The shape of its real coordinates."""
        return (*self.shape, 2) if self.is_complex else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.coordinates)

    def joined(self, parts: Any) -> Any:
        """Its values from its coordinates. `real + 1j * imag` would turn an infinite bound into NaN."""
        if not self.is_complex:
            return parts
        if isinstance(parts, np.ndarray):
            return np.ascontiguousarray(parts).view(np.result_type(parts, np.complex64))[..., 0]
        return jax.lax.complex(parts[..., 0], parts[..., 1])

    def typed(self, values: Any) -> Any:
        if self.dtype is None or (self.dtype.kind in "fc" and self.dtype.itemsize >= values.dtype.itemsize):
            return values
        on_host = isinstance(values, np.ndarray)
        return values.astype(self.dtype if on_host else jax.dtypes.canonicalize_dtype(self.dtype))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Chosen(Searched):
    """A leaf that is a `Choice`. Its coordinates are the indices of options."""

    choice: Choice
    name: str

    def typed(self, values: Any) -> Any:
        return self.choice._at(self.name, values)


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A leaf that is not a variable, such as an activation function. None stands for an array in `kept`."""

    value: Any


@record
class Logarithms:
    """The coordinates that are searched over their logarithm, their bounds, and the integers among them."""

    mask: Any
    lower: Any
    upper: Any
    integers: Any = False

    def of(self, plain: Any) -> Any:
        xp = namespace((self, plain))
        return xp.where(self.mask, xp.log(xp.where(self.mask, plain, 1)), plain)

    def undone(self, flat: Any) -> Any:
        """Map logarithms back to the user's values, clipped so that the rounding of `exp` keeps them in
        bounds.
        """
        xp = np if isinstance(flat, np.ndarray) and not is_traced(self) else jnp
        logs = xp.minimum(xp.where(self.mask, flat, 0), math.log(jnp.finfo(flat.dtype).max) - 1e-3)
        plain = xp.where(self.integers, xp.round(xp.exp(logs)), xp.exp(logs))
        plain = xp.clip(plain, *inward(self.lower, self.upper, flat.dtype))
        if xp is jnp:  # times 1, with the derivatives of `exp`, which the clip would lose on a bound
            change = jnp.where(self.integers, 0, logs - jax.lax.stop_gradient(logs))
            plain = jax.lax.stop_gradient(plain) * jnp.exp(change)
        return xp.where(self.mask, plain, flat)


@record
class Variables:
    """The structure of a point: a slot for each leaf, and the arrays that pass through unsearched."""

    treedef: Any = static()
    slots: tuple[Searched | Fixed, ...] = static()
    kept: tuple[Any, ...] = ()
    logarithms: Logarithms | None = None

    @classmethod
    def of(cls, like: Any, search: Any = None) -> "Variables":
        """With `search`, the leaves that it picks, each keeping its dtype. Without, every number."""
        leaves, treedef = jax.tree.flatten(like)
        picks = _all_numbers(like) if search is None else _picked(search, like)
        _refuse_shared(like, picks)
        slots: list[Searched | Fixed] = []
        kept = []
        for leaf, pick in zip(leaves, picks, strict=True):
            if pick:
                slots.append(Searched.of(as_numbers(leaf), keep_dtype=search is not None))
            elif isinstance(leaf, np.ndarray | np.generic | jax.Array) and is_data(leaf):
                slots.append(Fixed(None))
                kept.append(leaf if is_traced(leaf) or _is_key(leaf) else np.array(leaf)[()])
            else:
                slots.append(Fixed(leaf))
        return cls(treedef, tuple(slots), tuple(kept))

    @property
    def searched(self) -> list[Searched]:
        return [slot for slot in self.slots if isinstance(slot, Searched)]

    def with_choices(self, bounds: Any) -> "Variables":
        """Each `Choice` among the `bounds` takes the place of its leaf."""
        found = dict(jax.tree.leaves_with_path(bounds))
        slots = []
        for path, slot in jax.tree.leaves_with_path(self.treedef.unflatten(self.slots)):
            if isinstance(choice := found.get(path), Choice):
                slot = Chosen(choice.shape, choice=choice, name=f"x{jax.tree_util.keystr(path)}")
            slots.append(slot)
        return dataclasses.replace(self, slots=tuple(slots))

    @property
    def by_name(self) -> dict[Any, Any]:
        """The slots as a dict, if a point is one."""
        slots = self.treedef.unflatten(self.slots)
        return slots if isinstance(slots, dict) else {}

    @property
    def chosen(self) -> list[Chosen]:
        return [slot for slot in self.slots if isinstance(slot, Chosen)]

    @property
    def choices(self) -> tuple[tuple[int, int], ...]:
        """The coordinate of each, and its number of options."""
        ends = itertools.accumulate(slot.size for slot in self.searched)
        return tuple(
            (coordinate, len(slot.choice.options))
            for slot, end in zip(self.searched, ends, strict=True)
            if isinstance(slot, Chosen)
            for coordinate in range(end - slot.size, end)
        )

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [slot.shape for slot in self.searched]

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.searched)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef)

    def having(self, dtype: Any) -> np.ndarray:
        """A mask of the coordinates whose leaves keep this dtype, or one of this kind."""
        found = [slot.dtype is not None and jnp.issubdtype(slot.dtype, dtype) for slot in self.searched]
        return np.repeat(found, [slot.size for slot in self.searched])

    def encoded(self, plain: Any) -> Any:
        """Flat plain values in the search's coordinates."""
        return plain if self.logarithms is None else self.logarithms.of(plain)

    def unravel(self, flat: Any) -> Any:
        """The user's view of the search's points. Leading axes stay in front of every array."""
        return self.assemble(flat if self.logarithms is None else self.logarithms.undone(flat))

    def assemble(self, flat: Any, typed: bool = True) -> Any:
        """Flat plain values in the structure of a point."""
        rows, kept, start, leaves = flat.shape[:-1], iter(self.kept), 0, []
        for slot in self.slots:
            if isinstance(slot, Searched):
                end = start + slot.size
                is_whole = flat.shape == rows + slot.coordinates and slot.size == flat.shape[-1]
                piece = flat if is_whole else flat[..., start:end].reshape(rows + slot.coordinates)
                piece, start = slot.joined(piece), end
                leaves.append(slot.typed(piece) if typed else piece)
            elif slot.value is None:
                array = next(kept)
                xp = np if isinstance(flat, np.ndarray) and not isinstance(array, jax.Array) else jnp
                leaves.append(xp.broadcast_to(array, rows + array.shape))
            else:
                leaves.append(slot.value)
        return self.treedef.unflatten(leaves)

    def spread(self, name: str, prefix: Any, missing: Any = None) -> Any:
        """One flat value per coordinate, from a scalar, an array or a pytree that is a prefix of a point.

        A real value holds for both parts of a complex variable. `missing` is for names that are left out.
        """
        if self.is_array:
            pairs = [(prefix, self.treedef.unflatten([0]))]
        else:
            indices = self.treedef.unflatten(range(len(self.slots)))
            pairs = self._pair(name, _by_name(name, prefix, indices, missing), indices)
        xp = namespace(prefix)
        pieces = []
        for value, subtree in pairs:
            slots = [self.slots[index] for index in jax.tree.leaves(subtree)]
            searched = [slot for slot in slots if isinstance(slot, Searched)]
            any_complex = any(slot.is_complex for slot in searched)
            pieces += [_broadcast(name, xp, value, slot, any_complex).ravel() for slot in searched]
        return xp.concatenate(pieces)

    def _pair(self, name: str, prefix: Any, indices: Any) -> list[tuple[Any, Any]]:
        # A tuple of numbers is one number per leaf where the point has a tuple there, else an array.
        for is_leaf in (None, is_number_list):
            treedef: Any
            values, treedef = jax.tree.flatten(prefix, is_leaf=is_leaf)
            try:
                return list(zip(values, treedef.flatten_up_to(indices), strict=True))
            except (ValueError, TypeError):
                continue
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(prefix)}, but a point has {self.treedef}. "
            "Give one number, or a pytree with the point's structure."
        )

    def ravel_points(self, name: str, points: Any) -> Any:
        """One point, or several along a leading axis, as rows of a matrix."""
        if not self.is_array:
            points = _by_name(name, points, self.treedef.unflatten(range(len(self.slots))))
        with _in_structure(name):
            leaves = self.treedef.flatten_up_to(points)
        leaves = [
            slot.choice._indices(name + slot.name[1:], leaf) if isinstance(slot, Chosen) else leaf
            for leaf, slot in zip(leaves, self.slots, strict=True)
            if not isinstance(slot, Fixed)
        ]
        xp = namespace((points, leaves))
        with _in_structure(name):
            arrays = [_as_array(xp, leaf) for leaf in leaves]
        found, start = [array.shape for array in arrays], 0
        for i, slot in enumerate(self.searched):
            if slot.is_complex:
                arrays[i] = xp.stack([arrays[i].real, arrays[i].imag], axis=-1)
            elif np.iscomplexobj(arrays[i]) and slot.size:
                raise ValueError(
                    f"{name} is complex, but {self.coordinate_name(start)} is real. To search its imaginary "
                    "part too, give complex bounds, such as (-1 - 1j, 1 + 1j)."
                )
            start += slot.size
        for rows in ((), found[0][:1]):
            if rows != (0,) and found == [rows + shape for shape in self.shapes]:
                return xp.concatenate([array.reshape(math.prod(rows), -1) for array in arrays], axis=1)
        got, wanted = (found[0], self.shapes[0]) if self.is_array else (found, self.shapes)
        raise ValueError(
            f"{name} has shape {got}, but a point has shape {wanted}. "
            "Give one point, or a population with one more leading axis."
        )

    def coordinate_name(self, index: int) -> str:
        """How the user would write flat coordinate `index`, such as `x['w'][0, 2]`."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.slots))))
        for (path, _), slot in zip(paths, self.slots, strict=True):
            if isinstance(slot, Fixed):
                continue
            if index < slot.size:
                place = np.unravel_index(index, slot.coordinates)
                position = f"[{', '.join(map(str, place[: len(slot.shape)]))}]" if slot.shape else ""
                part = (".real", ".imag")[place[-1]] if slot.is_complex else ""
                return f"x{jax.tree_util.keystr(path)}{position}{part}"
            index -= slot.size
        raise IndexError(index)

    def mask(self, name: str, prefix: Any) -> np.ndarray:
        """A flat mask from one boolean, an array of them or a pytree. What it leaves out is not marked."""
        if is_traced(prefix):
            raise TypeError(f"{name} cannot be traced: pass a NumPy mask or a list of booleans.")
        mask = np.zeros(self.size) if prefix is None else self.spread(name, prefix, missing=False)
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(f"{name} must be a mask of True and False, got {prefix!r:.80}.")
        return mask.astype(bool)


@contextlib.contextmanager
def _in_structure(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be numbers in the structure of a point: {error}") from None


def _by_name(name: str, given: Any, point: Any, missing: Any = None) -> Any:
    """`given` with a dict wherever a point has one, so that any mapping, or a Series, is read by name."""
    if type(point) is not dict or not hasattr(given, "items"):
        return given
    entries = dict(given.items())
    if unknown := [key for key in entries if key not in point]:
        raise ValueError(
            f"{name} has the name {unknown[0]!r}, which is not in the structure of a point. "
            f"Choose from: {', '.join(map(repr, point))}."
        )
    if missing is None and (absent := [key for key in point if key not in entries]):
        raise ValueError(f"{name} lacks {absent[0]!r}, which is in the structure of a point: add it.")
    return {key: _by_name(name, entries.get(key, missing), part, missing) for key, part in point.items()}


def _refuse_shared(like: Any, picks: list[bool]) -> None:
    """A pytree has no shared nodes, so each use of a shared NNX variable would be searched on its own."""
    nnx = sys.modules.get("flax.nnx")  # whoever has such a model has imported it
    if nnx is None:
        return
    searched = [path for (path, _), pick in zip(jax.tree.leaves_with_path(like), picks, strict=True) if pick]
    seen: dict[int, tuple[tuple, Any]] = {}
    for path, node in _nodes(like, (nnx.Variable, nnx.Module)):
        first, _ = seen.setdefault(id(node), (path, node))
        if first != path and any(leaf[: len(use)] == use for leaf in searched for use in (first, path)):
            raise ValueError(
                f"x{jax.tree_util.keystr(first)} and x{jax.tree_util.keystr(path)} are shared, and a pytree "
                "would untie them. Search the state from `graph, state = nnx.split(model)`, "
                "and call `nnx.merge(graph, state)` in the objective."
            )


def _nodes(tree: Any, kinds: tuple[type, ...], above: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    """The nodes of these kinds below the root, with their paths."""

    def wanted(node: Any) -> bool:
        return node is not tree and isinstance(node, kinds)

    for path, node in jax.tree.leaves_with_path(tree, is_leaf=wanted):
        if wanted(node):
            yield above + path, node
            yield from _nodes(node, kinds, above + path)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_searchable(leaf: Any) -> bool:
    leaf = as_numbers(leaf)
    if not is_numeric(leaf) and not isinstance(leaf, jax.ShapeDtypeStruct):
        return False
    if hasattr(leaf, "dtype"):
        return jnp.issubdtype(leaf.dtype, jnp.inexact) or jnp.issubdtype(leaf.dtype, jnp.integer)
    return not isinstance(leaf, bool)


def _all_numbers(like: Any) -> list[bool]:
    for path, leaf in jax.tree.leaves_with_path(like):
        if is_numeric(leaf) and hasattr(leaf, "dtype") and not _is_searchable(leaf):
            raise ValueError(
                f"like{jax.tree_util.keystr(path)} holds {leaf.dtype}, which cannot be searched. "
                "Leave it out with search=, or pass it through args instead."
            )
    return [_is_searchable(leaf) for leaf in jax.tree.leaves(like)]


def _picked(search: Any, like: Any) -> list[bool]:
    """For each leaf, whether `search` picks it. That is a filter, a boolean, or a pytree of these."""
    treedef: Any
    rules, treedef = jax.tree.flatten(search)
    if callable(search) and not any(isinstance(rule, bool | np.bool_) for rule in rules):
        rules, treedef = [search], jax.tree.structure(0)  # a filter may itself be a pytree
    try:
        subtrees = treedef.flatten_up_to(like)
    except (ValueError, TypeError):
        raise ValueError(
            f"search has the structure {treedef}, but a point has {jax.tree.structure(like)}. "
            "Give a function of a leaf, or a pytree of booleans with the point's structure."
        ) from None
    picks = []
    for rule, subtree in zip(rules, subtrees, strict=True):
        for leaf in jax.tree.leaves(subtree):
            pick = _is_searchable(leaf) and (rule(leaf) if callable(rule) else rule)
            if not isinstance(pick, bool | np.bool_):
                raise TypeError(f"search must give True or False for each leaf, got {pick!r:.80}.")
            picks.append(bool(pick))
    if not any(picks):
        raise ValueError("search selects no leaf of numbers, so there is nothing to search: widen it.")
    return picks


def _as_array(xp: Any, value: Any) -> Any:
    value = as_numbers(value)
    return xp.asarray(value, dtype=complex if any(map(np.iscomplexobj, jax.tree.leaves(value))) else float)


def _broadcast(name: str, xp: Any, value: Any, slot: Searched, allow_complex: bool) -> Any:
    """A value for each of the slot's coordinates. A real leaf beside complex ones takes the real part."""
    try:
        array = _as_array(xp, value)
    except (ValueError, TypeError):
        raise ValueError(f"{name} must hold real numbers, got {value!r}.") from None
    if np.iscomplexobj(array) and not allow_complex:
        raise ValueError(f"{name} must hold real numbers for variables that are real, got {value!r:.80}.")
    try:
        array = xp.broadcast_to(array, slot.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit the shape {slot.shape}."
        ) from None
    if not slot.is_complex:
        return array.real
    return xp.stack([array.real, array.imag if np.iscomplexobj(array) else array], axis=-1)
