"""A pass over the agents in order, in which each block of them sees what the earlier blocks did."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import FULL_KERNEL
from jaxmonkey.core.tally import Tally

T = TypeVar("T")

LARGEST_DEFAULT_BLOCK = 10


def sweep(
    search: Evaluator,
    state: T,
    agents: int,
    block_size: int | None,
    turn: Callable[[Evaluator, T, Array, Array | None], tuple[Evaluator, T]],
) -> tuple[Evaluator, T]:
    """`turn(search, state, block, present)` for each block of indices; `present` masks any padding.

    A turn must leave a stopped run's state as it is, as `search.move` does. That spares the copy of the whole
    state that `search.repeat` makes on each turn of a batch.
    """
    default = min(LARGEST_DEFAULT_BLOCK, math.ceil(FULL_KERNEL / search.space.dim))
    length = min(agents, block_size or default)

    def advance(k: Array, carry: tuple[Tally, T]) -> tuple[Tally, T]:
        block = (k * length).astype(jnp.int32) + jnp.arange(length, dtype=jnp.int32)
        present = block < agents if agents % length else None
        after, state = turn(
            replace(search, tally=carry[0]), carry[1], jnp.minimum(block, agents - 1), present
        )
        return after.tally, state

    tally, state = lax.fori_loop(0, math.ceil(agents / length), advance, (search.tally, state))
    return replace(search, tally=tally), state
