"""The user's `args`, split into arrays that are traced and objects that stay as they are."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def is_data(leaf: Any) -> bool:
    """Whether JAX can trace `leaf` without changing its meaning."""
    if type(leaf) in (np.ndarray, np.memmap) or isinstance(leaf, np.generic):
        dtype = leaf.dtype
        return dtype.kind in "biufc" and dtype.isnative and dtype.type not in (np.longdouble, np.clongdouble)
    if isinstance(leaf, int):
        return abs(leaf) <= np.iinfo(jax.dtypes.canonicalize_dtype(np.int64)).max
    return isinstance(leaf, float | complex | jax.Array)


def flatten(args: Any) -> tuple[list[Any], Any]:
    """A dict whose keys cannot be sorted is a leaf."""
    return jax.tree.flatten(
        args, is_leaf=lambda node: isinstance(node, dict) and len(set(map(type, node))) > 1
    )


def as_tuple(args: Any) -> tuple:
    return args if isinstance(args, tuple) else () if args is None else (args,)


def partition(args: Any, taken: Callable[[Any], bool]) -> tuple[list[Any], Callable[[Sequence[Any]], tuple]]:
    """The leaves that are `taken`, and a function that puts others in their places."""
    args = as_tuple(args)
    leaves, treedef = flatten(args)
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
