"""How work on selected agents is laid out on a device."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

from jax import Array

from jaxmonkey.core.xla.control_flow import only_if, select

T = TypeVar("T")

# From about this many elements, XLA's CPU kernels for an objective run at full speed.
FULL_KERNEL = 4096
# The share of the agents for which the wide layout has rows when few are selected.
RARE = 1 / 8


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
    accelerator: bool = False  # whether branches and loops take the form that never waits for the host
    runs_in_turn: bool = False  # whether the runs of a batch go one after another, and not under `vmap`
    block: int | None = None  # in the mixed layout, the rows of a stepwise method evaluated at a time
    whole: bool = False  # whether a population must be evaluated in one call, however large it is
    skips_idle_moves: bool = True  # whether a move has a branch of its own for when no run needs it

    def rows_per_turn(self, differentiates: bool) -> int | None:
        """How many rows of a stepwise method's batch one turn of a loop takes, or None for all at once."""
        if self.layout == "wide":
            return None
        return 1 if differentiates or self.layout == "compact" else self.block

    def agents_per_turn(self, agents: int, choices: int, rare: bool) -> int | None:
        """How many agents of a run one turn of the loop takes, or None to take all at once."""
        if self.layout == "compact":
            return 1
        if not rare:
            return None
        if self.layout == "mixed":
            filling = math.ceil(self.rows / choices)
            return filling if filling <= agents / 3 else math.ceil(agents / 6)
        # One run that selects more sends its whole batch to the full width, so the margin is large.
        return math.ceil(3 * RARE * agents)

    def update_if(self, flag: Array, update: Callable[[T], T], old: T) -> T:
        """`update(old)` if `flag` holds. In the compact layout, a row that stays as it is costs nothing."""
        return only_if(flag, update, old) if self.layout == "compact" else select(flag, update(old), old)
