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
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# From about this many elements, XLA's CPU kernels for an objective run at full speed.
FULL_KERNEL = 4096
# The share of the agents for which the wide layout has rows when few are selected.
RARE = 1 / 8
# A loop of unknown length takes this many blocks' worth of turns one by one, which bounds its idle share.
SINGLE_BLOCKS = 3


@dataclasses.dataclass(frozen=True)
class Execution:
    """All layouts use the same random numbers and count the same evaluations.

    wide:    every agent at once, under a mask. Where few are selected, those of all runs are packed into a
             fixed number of rows. For accelerators, and for batches sent to the host.
    compact: a loop over the selected agents. For a CPU at high dimension, or with a costly objective.
    mixed:   wide, but where few agents are selected, a loop over `rows` candidates of each run at a time.
    """

    layout: str = "wide"
    rows: int = 1
    block: int = 1  # turns of a loop between tests of its condition, each a trip from a GPU to the host

    def lanes(self, agents: int, choices: int, rare: bool) -> int | None:
        """How many agents of a run one turn of the loop takes, or None to take all at once."""
        if self.layout == "compact":
            return 1
        if not rare:
            return None
        if self.layout == "mixed":
            filling = math.ceil(self.rows / choices)
            return filling if filling <= agents / 3 else math.ceil(agents / 6)
        return math.ceil(2 * RARE * agents)

    def update_if(self, flag: Array, update: Callable[[T], T], old: T) -> T:
        """`update(old)` if `flag` holds. In the compact layout, a row that stays as it is costs nothing."""
        return only_if(flag, update, old) if self.layout == "compact" else select(flag, update(old), old)

    def loop(self, going: Callable[[T], Array], turn: Callable[[T], T], carry: T, most: Any = None) -> T:
        """Repeat `turn` until no run is `going`, which is after `most` turns at the latest.

        A turn must leave a run that is not going as it is, since a block runs on to its end.
        """

        def in_blocks(length: int, carry: T) -> T:
            body = turn if length == 1 else lambda carry: scan(lambda _, carry: turn(carry), carry, length)
            return lax.while_loop(lambda carry: any_run(going(carry)), body, carry)

        if self.block == 1:
            return in_blocks(1, carry)
        turn = jax.jit(turn)  # so that it is traced once
        if has_loop(turn.trace(carry).jaxpr):  # such a turn is long, or asks the host anyway
            return in_blocks(1, carry)
        if isinstance(most, int):
            return in_blocks(max(k for k in range(1, self.block + 1) if most % k == 0), carry)
        singles = SINGLE_BLOCKS * self.block + (0 if most is None else most % self.block)
        _, carry = lax.while_loop(
            lambda loop: any_run((loop[0] < singles) & going(loop[1])),
            lambda loop: (loop[0] + 1, turn(loop[1])),
            (jnp.int32(0), carry),
        )
        return in_blocks(self.block, carry)


def scan(turn: Callable[[Array, T], T], carry: T, times: int) -> T:
    """`turn(k, carry)` for k below `times`. The length is known, so a GPU never waits for the host."""
    return lax.fori_loop(np.int32(0), np.int32(times), turn, carry)


def has_loop(jaxpr: Any) -> bool:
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
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def restore_idle(active: Array, new: T, old: T) -> T:
    """`select`, for code that `any_run(active)` guards: a run alone there is active, so it is free."""
    leaves, treedef = jax.tree.flatten(new)
    return jax.tree.unflatten(treedef, _new_if_alone(active, leaves, jax.tree.leaves(old))) if leaves else new


def only_if(flag: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `flag` holds. A batch of runs skips the work when none of them needs it."""
    return if_any(flag, lambda state: kept(flag, update(state), state), state)


def if_any(flag: Array, update: Callable[[T], T], state: T) -> T:
    """For an `update` that leaves a run without the flag as it is."""

    # A loop of one turn or none works in place, where a `cond` would copy the state.
    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), _like(update(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (any_run(flag), state))[1]


def kept(flag: Array, new: T, old: T) -> T:
    """Within `if_any`: `new`, but `old` for the runs without the flag."""
    return jax.tree.map(lambda a, b: b if a is b else restore_idle(flag, a, b), _like(new, old), old)


def _like(new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: b if a is b else lax.convert_element_type(a, b.dtype), new, old)
