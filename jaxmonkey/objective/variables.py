"""The mapping between the user's variables, an array or a pytree, and one flat vector."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.checks import is_traced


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


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A leaf that is not a variable, such as the activation function of an Equinox module."""

    value: Any


@dataclasses.dataclass(frozen=True)
class Variables:
    """The structure of a point. Each entry of `slots` is a variable leaf's shape, or a fixed leaf."""

    treedef: Any
    slots: tuple[tuple[int, ...] | Fixed, ...]

    @classmethod
    def of(cls, like: Any) -> "Variables":
        for path, leaf in jax.tree.leaves_with_path(like):
            if (
                hasattr(leaf, "dtype")
                and not jnp.issubdtype(leaf.dtype, jnp.floating)
                and not jnp.issubdtype(leaf.dtype, jnp.integer)
            ):
                raise ValueError(
                    f"like{jax.tree_util.keystr(path)} holds {leaf.dtype}, which cannot be searched. "
                    "Pass it through args instead."
                )
        leaves, treedef = jax.tree.flatten(like)
        return cls(treedef, tuple(np.shape(leaf) if _is_variable(leaf) else Fixed(leaf) for leaf in leaves))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [slot for slot in self.slots if not isinstance(slot, Fixed)]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef)

    def unravel(self, flat: Any) -> Any:
        """The user's view of flat points. Leading axes stay in front of every leaf."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        pieces = (
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for shape, end in zip(self.shapes, ends, strict=True)
        )
        return self.treedef.unflatten(
            [slot.value if isinstance(slot, Fixed) else next(pieces) for slot in self.slots]
        )

    def spread(self, name: str, prefix: Any) -> Any:
        """One flat value per coordinate, from a scalar, an array or a pytree that is a prefix of a point."""
        if self.is_array:
            pairs = [(prefix, self.treedef.unflatten([0]))]
        else:
            indices = self.treedef.unflatten(range(len(self.slots)))
            pairs = self._pair(name, prefix, indices)
        xp = namespace(prefix)
        pieces = []
        for value, subtree in pairs:
            for slot in (self.slots[index] for index in jax.tree.leaves(subtree)):
                if not isinstance(slot, Fixed):
                    pieces.append(_broadcast(name, xp, value, slot).ravel())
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
        xp = namespace(points)
        try:
            leaves = self.treedef.flatten_up_to(points)
            arrays = [
                xp.asarray(leaf, dtype=float)
                for leaf, slot in zip(leaves, self.slots, strict=True)
                if not isinstance(slot, Fixed)
            ]
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must be numbers in the structure of a point: {error}") from None
        found = [array.shape for array in arrays]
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
            if index < math.prod(slot):
                position = ", ".join(str(i) for i in np.unravel_index(index, slot))
                return f"x{jax.tree_util.keystr(path)}" + (f"[{position}]" if slot else "")
            index -= math.prod(slot)
        raise IndexError(index)


def _is_variable(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct) or (is_numeric(leaf) and not isinstance(leaf, bool))


def _broadcast(name: str, xp: Any, value: Any, shape: tuple[int, ...]) -> Any:
    try:
        array = xp.asarray(value, dtype=float)
    except (ValueError, TypeError):
        raise ValueError(f"{name} must hold real numbers, got {value!r}.") from None
    try:
        return xp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit the shape {shape}.") from None
