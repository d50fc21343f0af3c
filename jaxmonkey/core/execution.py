"""How work on selected agents is laid out on a device."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.xla.control_flow import any_run, has_loop, only_if, scan, select

T = TypeVar("T")

# From about this many elements, XLA's CPU kernels for an objective run at full speed.
FULL_KERNEL = 4096
# The share of the agents for which the wide layout has rows when few are selected.
RARE = 1 / 8
# A loop of unknown length starts with this many blocks' worth of single turns, so a short one wastes none.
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

    def agents_per_turn(self, agents: int, choices: int, rare: bool) -> int | None:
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
        if has_loop(turn.trace(carry).jaxpr):  # an inner loop waits for the host anyway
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
