"""A pytree of many small arrays as a few vectors: a call costs about 10 microseconds for each array."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.variables import namespace

LARGE = 4096  # elements, from which a copy costs more than an array of its own


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """The layout of a pytree's leaves in a few vectors. It works on NumPy and JAX arrays."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], str], ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, leaf.dtype.name) for leaf in leaves))

    @property
    def homes(self) -> list[str]:
        """For each leaf, the name of the vector that holds it."""
        return [
            dtype if math.prod(shape) < LARGE else f"own {k}" for k, (shape, dtype) in enumerate(self.types)
        ]

    def pack(self, tree: Any) -> dict[str, Any]:
        groups: dict[str, list[Any]] = {}
        for home, leaf in zip(self.homes, jax.tree.leaves(tree), strict=True):
            groups.setdefault(home, []).append(leaf.reshape(-1))
        return {
            home: namespace(parts).concatenate(parts) if parts[1:] else parts[0]
            for home, parts in groups.items()
        }

    def unpack(self, vectors: dict[str, Any]) -> Any:
        leaves, used = [], dict.fromkeys(vectors, 0)
        for home, (shape, _) in zip(self.homes, self.types, strict=True):
            first, used[home] = used[home], used[home] + math.prod(shape)
            leaves.append(vectors[home][first : used[home]].reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)

    def shapes(self) -> dict[str, Any]:
        sizes, dtypes = dict.fromkeys(self.homes, 0), {}
        for home, (shape, dtype) in zip(self.homes, self.types, strict=True):
            sizes[home], dtypes[home] = sizes[home] + math.prod(shape), dtype
        return {home: jax.ShapeDtypeStruct((size,), np.dtype(dtypes[home])) for home, size in sizes.items()}
