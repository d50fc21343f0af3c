"""A pass over the agents in order, in which each block of them sees what the earlier blocks did."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator

T = TypeVar("T")

DEFAULT_BLOCK = 10


def sweep(
    search: Evaluator,
    state: T,
    agents: int,
    block_size: int | None,
    turn: Callable[[Evaluator, T, Array, Array | None], tuple[Evaluator, T]],
) -> tuple[Evaluator, T]:
    """`turn(search, state, block, present)` for each block of indices; `present` masks any padding.

    A turn must leave a stopped run's state as it is, as `search.move` does.
    """
    length = min(agents, block_size or DEFAULT_BLOCK)

    def visit(search: Evaluator, state: T, k: Array) -> tuple[Evaluator, T]:
        block = k * length + jnp.arange(length, dtype=jnp.int32)
        if agents % length == 0:
            return turn(search, state, block, None)
        return turn(search, state, jnp.minimum(block, agents - 1), block < agents)

    return search.iterate(visit, state, math.ceil(agents / length))
