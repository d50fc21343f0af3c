"""Frozen dataclasses that are pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the compiled program, not of its input."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def with_precision(tree: T, dtype: Any) -> T:
    """`tree` without weak types, and with every real in `dtype`, so that a loop's carry keeps its types."""

    def cast(leaf: Any) -> jax.Array:
        found = jnp.result_type(leaf)
        return jax.lax.convert_element_type(leaf, dtype if jnp.issubdtype(found, jnp.floating) else found)

    return jax.tree.map(cast, tree)


def cast_like(tree: T, model: T) -> T:
    return jax.tree.map(lambda leaf, old: jax.lax.convert_element_type(leaf, old.dtype), tree, model)
