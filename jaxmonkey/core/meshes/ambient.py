"""The mesh that a call belongs to: the one that is set, or else the one that its data is split over."""

import contextlib
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding


def current() -> Mesh | None:
    """Outside `jit`."""
    return None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()


def missing(tree: Any) -> Mesh | None:
    """The mesh of the arrays in `tree`, if none is set. Under `jit` it is an abstract one."""
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            place: Any = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
            if isinstance(place, NamedSharding) and not place.mesh.empty:
                return place.mesh  # type: ignore[return-value]
    return None


def entered(mesh: Any, staged: bool) -> contextlib.AbstractContextManager:
    if mesh is None:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh) if staged else jax.set_mesh(mesh)
