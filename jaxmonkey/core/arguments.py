"""The user's `args`, split into arrays that are traced and objects that stay as they are."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | complex | jax.Array)


def partition(args: Any, taken: Callable[[Any], bool]) -> tuple[list[Any], Callable[[Sequence[Any]], tuple]]:
    """The leaves that are `taken`, and a function that puts others in their places."""
    args = args if isinstance(args, tuple) else (args,)
    leaves, treedef = jax.tree.flatten(args)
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
