"""The one estimate of a call's memory. It sizes batches of runs, and refuses work that cannot fit."""

import math
from typing import Any, NamedTuple

import jax

from jaxmonkey.core.least_squares import covariance
from jaxmonkey.core.task import Task
from jaxmonkey.objective.traced import MOST_ELEMENTS, TracedFunction
from jaxmonkey.run.devices import hardware
from jaxmonkey.run.disk.compiling import state_shapes

# An objective holds about this many arrays of its largest size, for each of about this many points.
OBJECTIVE_ARRAYS, OBJECTIVE_POINTS = 3, 200
# A tally is on its device, is gathered with those of the other runs, and becomes a result.
TALLY_COPIES = 3


class TooLarge(MemoryError, ValueError):
    """Work that cannot fit in memory, refused before it starts."""


class Needs(NamedTuple):
    """Of one run, in bytes."""

    state: int
    working: int  # while it is in progress, with its state
    returned: int  # what the call gives back for it

    @classmethod
    def of(cls, task: Task, layout: str, aux: int = 0) -> "Needs":
        """`aux` is the bytes of the objective's second output."""
        shapes, itemsize, size = state_shapes(task), task.space.dtype.itemsize, task.objective.size
        state = bytes_of(shapes)
        objective = OBJECTIVE_ARRAYS * itemsize * min(OBJECTIVE_POINTS * size, max(size, MOST_ELEMENTS))
        return cls(
            state=state,
            working=state * task.method._working_states(layout) + objective,
            returned=TALLY_COPIES * bytes_of(shapes.tally) + itemsize * _fit_elements(task) + aux,
        )

    def held(self, runs: int, together: bool) -> int:
        """What all runs keep while one is in progress. `together` says that they keep their states."""
        return runs * (self.returned + self.state * together)


def bytes_of(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check(task: Task, needs: Needs, device: Any, runs: int = 1, together: bool = False) -> int:
    """Refuse work unless one run fits beside what the `runs` keep. Returns the bytes that those leave."""
    available, held = hardware.memory(device), needs.held(runs, together)
    if needs.working + held <= available:
        return available - held
    method, total = task.method, needs.working + held
    is_one_too_large = needs.working + needs.held(1, together) > available
    what = f"{method._name} in {task.space.dim:,} dimensions" + (f" with {runs:,} runs" * (runs > 1))
    remedy = method._lighter if is_one_too_large else "fewer runs in one call"
    if task.recorded is not None:
        remedy = f"a lower max_evals, since record keeps room for {task.recorded:,} points; or {remedy}"
    raise TooLarge(
        f"{what} needs about {total:,} bytes ({total / 1e9:,.1f} GB), of which {runs * needs.returned:,} are "
        f"for its results, and {available / 1e9:,.1f} GB of memory are available. "
        f"Use {remedy}."
    )


def _fit_elements(task: Task) -> int:
    """A fit's residuals, whose number only a JAX function shows beforehand, and its covariance."""
    function, dim = task.objective.function, task.space.dim
    if task.objective.least_squares is None:
        return 0
    residuals = function.program.jaxpr.outvars[1].aval.size if isinstance(function, TracedFunction) else 0
    # The covariance is made in the search's units, and again in the user's.
    return residuals + (2 * dim**2 if dim <= covariance.MOST_DIM else 0)
