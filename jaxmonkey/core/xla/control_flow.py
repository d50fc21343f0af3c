"""Branches and loops that stay cheap under `vmap`, and that update a large state in place.

Under `vmap`, JAX runs both branches of a `cond`, and copies the whole state on each turn of a loop whose
length differs between runs. Branching on `any_run` keeps the predicate shared by the batch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def scan(turn: Callable[[Array, T], T], carry: T, times: int) -> T:
    """`turn(k, carry)` for k below `times`. The length is known, so a GPU never waits for the host."""
    return lax.fori_loop(np.int32(0), np.int32(times), turn, carry)


def has_loop(jaxpr: Any) -> bool:
    """Whether a jaxpr has a loop at any depth."""
    return any(
        equation.primitive.name in ("while", "scan")
        or any(has_loop(inner) for inner in jax.tree.leaves(equation.params) if hasattr(inner, "eqns"))
        for equation in jaxpr.eqns
    )


@custom_vmap
def any_run(flag: Array) -> Array:
    """`flag` itself; under `vmap`, whether it holds for any run of the batch."""
    return flag


@any_run.def_vmap
def _any_of_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_run(flag.any(axis=0)), False


@custom_vmap
def _new_if_alone(active: Array, new: Any, old: Any) -> Any:
    return new


@_new_if_alone.def_vmap
def _select_per_run(size: int, batched: Any, active: Array, new: Any, old: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(select, axes)(active, new, old)
    return chosen, jax.tree.map(lambda _: True, chosen)


def select(flag: Array, new: T, old: T) -> T:
    """`jnp.where` on each leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def restore_idle(active: Array, new: T, old: T) -> T:
    """`select`, for code that runs only if `any_run(active)`.

    Without `vmap`, the one run must then be active, so this returns `new` and saves a pass over the state.
    """
    leaves, treedef = jax.tree.flatten(new)
    return jax.tree.unflatten(treedef, _new_if_alone(active, leaves, jax.tree.leaves(old))) if leaves else new


def only_if(flag: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `flag` holds. A batch of runs skips the work when none of them needs it."""
    return if_any(flag, lambda state: kept(flag, update(state), state), state)


def if_any(flag: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if any run has the flag. `update` itself must leave the other runs unchanged."""

    # A loop of one turn or none works in place, where a `cond` may copy the state.
    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), _like(update(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (any_run(flag), state))[1]


def kept(flag: Array, new: T, old: T) -> T:
    """Within `if_any`: `new`, but `old` for the runs without the flag. Unchanged leaves are free."""
    return jax.tree.map(lambda a, b: b if a is b else restore_idle(flag, a, b), _like(new, old), old)


def _like(new: T, old: T) -> T:
    """`new` in the dtypes of `old`, as the carry of a loop requires."""
    return jax.tree.map(lambda a, b: b if a is b else lax.convert_element_type(a, b.dtype), new, old)


def zero_after(loop_result: Array, counter: Array) -> Array:
    """0, as the new value of a `counter` that a loop has read. `loop_result` must be at least `counter`.

    On a CPU, XLA may write a plain 0 before a small loop has read the old value. This 0 depends on the loop.
    """
    return jnp.maximum(counter - loop_result, 0)
