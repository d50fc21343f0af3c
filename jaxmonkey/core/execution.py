"""How work on selected agents is laid out, and control flow that stays cheap under `vmap`.

Under `vmap`, JAX runs both branches of a `cond`, and copies the whole state on each turn of a loop whose
length differs between runs. Branching on `any_run` keeps the predicate shared by the batch.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# From about this many elements, XLA's CPU kernels for an objective run at full speed.
FULL_KERNEL = 4096


@dataclasses.dataclass(frozen=True)
class Execution:
    """All layouts use the same random numbers and count the same evaluations.

    wide:    every agent at once, under a mask. For accelerators, and for batches sent to the host.
    compact: a loop over the selected agents. For a CPU at high dimension, or with a costly objective.
    mixed:   wide, but a loop over `rows` candidates at a time where few agents are selected.
    """

    layout: str = "wide"
    rows: int = 1
    block: int = 1  # turns of a loop between tests of its condition, each a trip from a GPU to the host

    def lanes(self, agents: int, choices: int, rare: bool) -> int | None:
        """How many agents one turn of the loop takes, or None to take all at once."""
        if self.layout == "compact":
            return 1
        if self.layout == "mixed" and rare:
            return min(math.ceil(self.rows / choices), math.ceil(agents / 6))
        return None

    def update_if(self, flag: Array, update: Callable[[T], T], old: T) -> T:
        """`update(old)` if `flag` holds. In the compact layout, a row that stays as it is costs nothing."""
        if self.layout != "compact":
            return select(flag, update(old), old)

        # A loop of one turn or none, since XLA would turn a `cond` this small back into a select.
        def once(carry: tuple[Array, T]) -> tuple[Array, T]:
            return jnp.array(False), restore_idle(flag, update(carry[1]), carry[1])

        return lax.while_loop(lambda carry: carry[0], once, (any_run(flag), old))[1]

    def loop(self, going: Callable[[T], Array], turn: Callable[[T], T], carry: T, most: Any = None) -> T:
        """Repeat `turn` until no run is `going`. A turn must leave a run that is not going as it is."""

        def block(carry: T, length: int) -> T:
            return lax.scan(lambda carry, _: (turn(carry), None), carry, length=length)[0]

        if self.block > 1 and isinstance(most, int) and most <= self.block:
            return block(carry, most)
        body = turn if self.block == 1 else lambda carry: block(carry, self.block)
        return lax.while_loop(lambda carry: any_run(going(carry)), body, carry)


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
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def restore_idle(active: Array, new: T, old: T) -> T:
    """`select`, for code that `any_run(active)` guards: a run alone there is active, so it is free."""
    leaves, treedef = jax.tree.flatten(new)
    return jax.tree.unflatten(treedef, _new_if_alone(active, leaves, jax.tree.leaves(old))) if leaves else new
