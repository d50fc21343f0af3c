"""A derivative of NaN, for the results that the implicit function theorem says nothing about."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def with_unknown_derivatives(tree: Any, inputs: Any) -> Any:
    """The same values, with derivatives of NaN in all `inputs`."""
    traced = [
        leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer) and _is_inexact(leaf)
    ]
    if not traced:
        return tree
    cause = sum(leaf.real.sum().astype(jnp.float32) for leaf in traced)
    return jax.tree.map(lambda leaf: _unknown(leaf, cause) if _is_inexact(leaf) else leaf, tree)


def _is_inexact(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


@jax.custom_jvp
def _unknown(value: Array, cause: Array) -> Array:
    return value


@_unknown.defjvp
def _not_a_number(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # A plain product with NaN would, in reverse mode, spoil the gradient of a loss that ignores the value.
    change = lax.custom_linear_solve(
        lambda vector: vector,
        jnp.broadcast_to(tangents[1], primals[0].shape).astype(primals[0].dtype),
        solve=lambda _, vector: jnp.nan * vector,
        transpose_solve=lambda _, vector: jnp.where(vector == 0, 0, jnp.nan * vector),
    )
    return _unknown(*primals), change
