"""Branches and loops that stay cheap under `vmap`, and that update a large state in place.

Under `vmap`, JAX runs both branches of a `cond`, and copies the whole state on each turn of a loop whose
length differs between runs. Branching on `any_run` keeps the predicate shared by the batch.

The two kinds of device want opposite forms, and this module chooses between them. On a CPU a `while_loop`
is the cheapest branch, since it works in place. On an accelerator the host waits for the device at each test
of a `while_loop`, and at each `cond` that has a loop inside. It waits neither for any other `cond` nor for a
loop of known length. Both forms compute the same values.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmonkey.core.xla.device import on_accelerator
from jaxmonkey.core.xla.kernels import computed_once

T = TypeVar("T")

# On an accelerator, a loop of at most this many turns is written out, so that a branch around it is free.
MOST_UNROLLED = 2
# One of at most this many turns takes them all. A skipped turn still costs a launch, so a longer one may end.
MOST_KNOWN = 64
# Any other loop tests its condition once in this many turns.
BLOCK = 16


def scan(turn: Callable[[Array, T], T], carry: T, times: int) -> T:
    """`turn(k, carry)` for k below `times`. The length is known, so a GPU never waits for the host."""
    return lax.fori_loop(np.int32(0), np.int32(times), turn, carry)


def short_scan(
    turn: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any, reverse: bool = False
) -> tuple[T, Any]:
    """`lax.scan` over a few rows. An accelerator gets it written out, so that a branch around it is free."""
    return lax.scan(turn, carry, rows, reverse=reverse, unroll=on_accelerator())


def loop(going: Callable[[T], Array], turn: Callable[[T], T], carry: T, most: Any = None) -> T:
    """Repeat `turn` until no run is `going`, which is after `most` turns at the latest.

    A turn must leave a run that is not going as it is. On an accelerator that holds for a lone run too,
    since a turn that has a loop inside is taken to the end of its block.
    """

    def any_going(carry: T) -> Array:
        return any_run(going(carry))

    if not on_accelerator():
        return lax.while_loop(any_going, turn, carry)

    turn = jax.jit(turn)  # so that it is traced once
    can_skip = not has_loop(turn.trace(carry).jaxpr)

    def turns(times: int, carry: T) -> T:
        def once(_: Any, carry: T) -> T:
            return skippable(going(carry), turn, carry) if can_skip else turn(carry)

        if times > MOST_UNROLLED:
            return scan(once, carry, times)
        for k in range(times):
            carry = once(k, carry)
        return carry

    if isinstance(most, int) and most <= MOST_KNOWN:
        return turns(most, carry)
    # The turns that would not fill a block come first, so that no block goes past `most`.
    if isinstance(most, int):
        carry = turns(most % BLOCK, carry)
    elif most is not None:
        _, carry = lax.while_loop(
            lambda counted: any_run((counted[0] < most % BLOCK) & going(counted[1])),
            lambda counted: (counted[0] + 1, turn(counted[1])),
            (jnp.int32(0), carry),
        )
    return lax.while_loop(any_going, lambda carry: turns(BLOCK, carry), carry)


def numbered_loop(
    going: Callable[[Array, T], Array],
    turn: Callable[[Array, T], T],
    branchless_turn: Callable[[Array, T], T],
    carry: T,
    most: Any,
) -> T:
    """`loop`, for a turn that is given its number.

    `branchless_turn` is the same turn, without branches of its own to skip it when it is idle. A short loop
    on an accelerator skips it as a whole. That takes fewer kernels, since XLA fuses nothing across a branch.
    """
    if on_accelerator() and isinstance(most, int) and most <= MOST_KNOWN:
        plain = jax.jit(branchless_turn)  # so that it is traced once
        if not has_loop(plain.trace(jnp.int32(0), carry).jaxpr):
            return scan(lambda k, carry: skippable(going(k, carry), partial(plain, k), carry), carry, most)
    start = jnp.int32(0), carry
    return loop(lambda at: going(*at), lambda at: (at[0] + 1, turn(*at)), start, most)[1]


def sum_below(count: Array, most: int, term: Callable[[Array], Array], zero: Array) -> Array:
    """The sum of `term(k)` for k below `count`, which is at most `most`. Each term must be cheap.

    An accelerator computes all `most` terms at once, and a CPU only those that count.
    """

    def counted(k: Array) -> Array:
        return jnp.where(k < count, term(k), zero)

    if on_accelerator():
        return jax.vmap(counted)(jnp.arange(most, dtype=jnp.int32)).sum(axis=0, dtype=zero.dtype)
    return loop(
        lambda at: at[0] < count, lambda at: (at[0] + 1, at[1] + counted(at[0])), (jnp.int32(0), zero)
    )[1]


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
    if on_accelerator():
        # XLA lets a select, as in `kept`, overwrite the state only if the empty side comes first.
        # Otherwise it copies the state each time that the update is skipped.
        return lax.cond(~any_run(flag), lambda state: state, lambda state: _like(update(state), state), state)

    # A loop of one turn or none works in place, where a `cond` may copy the state.
    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), _like(update(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (any_run(flag), state))[1]


def skippable(flag: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)`, which changes nothing unless `flag` holds.

    An accelerator skips it then, since its loops go on after the runs have stopped. A CPU's loops end.
    """
    if not on_accelerator():
        return update(state)
    # The sides are in the opposite order to those of `if_any`. That lets a scatter write its rows in place.
    return lax.cond(any_run(flag), lambda state: _like(update(state), state), lambda state: state, state)


def kept(flag: Array, new: T, old: T) -> T:
    """Within `if_any`: `new`, but `old` for the runs without the flag. Unchanged leaves are free."""
    new = _like(new, old)
    changed = jax.tree.map(lambda a, b: None if a is b else a, new, old)
    if not on_accelerator():
        replaced = jax.tree.map(lambda a, b: None if a is b else b, new, old)
        return jax.tree.map(lambda b, a: b if a is None else a, old, restore_idle(flag, changed, replaced))

    # If a `cond` cannot write its result over its operand, XLA copies the operand whenever the branch is
    # skipped. With all new values stored first, the select can always work in place.
    return jax.tree.map(lambda b, a: b if a is None else jnp.where(flag, a, b), old, computed_once(changed))


def _like(new: T, old: T) -> T:
    """`new` in the dtypes of `old`, as the carry of a loop requires."""
    return jax.tree.map(lambda a, b: b if a is b else lax.convert_element_type(a, b.dtype), new, old)


def zero_after(loop_result: Array, counter: Array) -> Array:
    """0, as the new value of a `counter` that a loop has read. `loop_result` must be at least `counter`.

    On a CPU, XLA may write a plain 0 before a small loop has read the old value. This 0 depends on the loop.
    """
    return jnp.maximum(counter - loop_result, 0)
