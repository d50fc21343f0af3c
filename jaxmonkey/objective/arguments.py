"""The user's `args`, split into arrays that are traced and objects that stay as they are."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.records import record


@record
class Rows:
    """An argument of which each run has its own row."""

    stack: Any


def is_data(leaf: Any) -> bool:
    """Whether JAX can trace `leaf` without changing its meaning."""
    if type(leaf) in (np.ndarray, np.memmap) or isinstance(leaf, np.generic):
        dtype = leaf.dtype
        return dtype.kind in "biufc" and dtype.isnative and dtype.type not in (np.longdouble, np.clongdouble)
    if isinstance(leaf, int):
        return abs(leaf) <= np.iinfo(jax.dtypes.canonicalize_dtype(np.int64)).max
    return isinstance(leaf, float | complex | jax.Array)


def flatten(args: Any, whole_rows: bool = False) -> tuple[list[Any], Any]:
    """The leaves and structure of `args`. A dict with unsortable keys, which JAX refuses, is one leaf."""

    def is_leaf(node: Any) -> bool:
        return (whole_rows and is_rows(node)) or (isinstance(node, dict) and len(set(map(type, node))) > 1)

    return jax.tree.flatten(args, is_leaf)


def as_tuple(args: Any) -> tuple:
    return args if isinstance(args, tuple) else () if args is None else (args,)


def partition(args: Any, taken: Callable[[Any], bool]) -> tuple[list[Any], Callable[[Sequence[Any]], tuple]]:
    """The leaves that are `taken`, and a function that puts others in their places."""
    args = as_tuple(args)
    leaves, treedef = flatten(args, whole_rows=True)
    holes = [taken(leaf) for leaf in leaves]
    if not any(holes):
        return [], lambda _: args
    kept = [None if hole else leaf for leaf, hole in zip(leaves, holes, strict=True)]

    def combine(values: Sequence[Any]) -> tuple:
        fill = iter(values)
        return treedef.unflatten(
            [next(fill) if hole else leaf for leaf, hole in zip(kept, holes, strict=True)]
        )

    return [leaf for leaf, hole in zip(leaves, holes, strict=True) if hole], combine


def is_rows(node: Any) -> bool:
    return isinstance(node, Rows)


def stacks(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """The arrays of all `Rows` in a pytree, and a function that puts one row of each in their places."""
    found, combine = partition((tree,), is_rows)
    return [rows.stack for rows in found], lambda rows: combine(rows)[0]


def at_row(tree: Any, row: Any) -> Any:
    arrays, combine = stacks(tree)
    return combine([array[row] for array in arrays])


def with_rows(args: Any, axes: Any) -> tuple[tuple, int]:
    """`args` with `Rows` where `axes` has an axis, as `vmap` reads `in_axes`; and the number of rows."""
    args, sizes = as_tuple(args), {}
    axes = tuple(axes) if isinstance(axes, list) else axes

    def mark(path: Any, axis: Any, part: Any) -> Any:
        return part if axis is None else jax.tree.map_with_path(lambda p, a: rows(path + p, axis, a), part)

    def rows(path: Any, axis: Any, leaf: Any) -> Rows:
        name = f"args{jax.tree_util.keystr(path)}"
        if not isinstance(axis, int | np.integer) or isinstance(axis, bool):
            raise TypeError(f"args_axes must hold an int or None for each argument, got {axis!r:.80}.")
        if not is_data(leaf) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
            found = f"has shape {np.shape(leaf)}" if is_data(leaf) else f"is a {type(leaf).__name__}"
            raise ValueError(f"args_axes names axis {axis} of {name}, which {found}: give an array, or None.")
        sizes[name] = leaf.shape[axis]
        if is_traced(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return Rows(jax.numpy.moveaxis(leaf, int(axis), 0))
        return Rows(np.moveaxis(np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), axis, 0))

    structure = jax.tree.structure(axes, lambda node: node is None)
    try:
        structure.flatten_up_to(args)  # type: ignore[attr-defined]
    except (ValueError, TypeError):
        raise ValueError(
            f"args_axes is {axes!r:.80}, but args has {len(args)} items, {jax.tree.structure(args)}: "
            "give a tuple with an axis or None for each."
        ) from None
    marked = jax.tree.map_with_path(mark, axes, args, is_leaf=lambda node: node is None)
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        listing = ", ".join(f"{name} has {size}" for name, size in sizes.items()) or "it names none"
        raise ValueError(f"args_axes must name axes of one length, with a row for each run, but {listing}.")
    return marked, max(sizes.values())
