"""What the runs of one call share, what each run holds, and the evaluator that they make."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count, minima
from jaxmonkey.core.evaluator import Evaluator, Stage
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.method import Method
from jaxmonkey.core.objective import Objective, Sample
from jaxmonkey.core.random import Stream, threefry2x32
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Evaluated, Limits, Tally
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.records import record, static, with_precision


@record
class Task:
    """All that the runs of one call share."""

    objective: Objective
    space: Space
    limits: Limits
    method: Method
    start: Array | None
    execution: Execution = static()
    numbering: Any = None  # if each run has a row of `args`: the first run's number, and the step to the next
    known: Sample | None = None  # the rows of `start`, if their values were given
    minima: int | None = static(default=None)  # how many local minima to keep
    # A hash of the user's code in the method, so that an edit compiles again.
    code: Any = static(default=None)
    recorded: int | None = static(default=None)  # the room for evaluated points, if they are kept

    @property
    def precise_method(self) -> Any:
        return with_precision(self.method, self.space.dtype)


class State(NamedTuple):
    """One run between two iterations, or between two batches of a stepwise method."""

    key: Array  # of this run's random numbers
    tally: Tally
    method: Any  # the method's own state
    progress: Any = None  # how far a stepwise method is into its iteration
    row: Any = None  # of `args`, if each run has its own
    aux: Any = None  # of the answer, in a `Solver` with `has_aux`


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """The library is written to NumPy's rules of promotion, however strict the user has made JAX."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def constant(tree: Any) -> Any:
    """A search has no derivative, so `jax.grad` treats what it finds as a constant."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def run_key(seed: Array, run: Array) -> Array:
    return jnp.stack(threefry2x32(seed[0], seed[1], jnp.uint32(0), run.astype(jnp.uint32)))


def blank_tally(task: Task, run: Any) -> Tally:
    x = task.space.round(jnp.broadcast_to(task.space.lower, (task.space.dim,)))
    tally = Tally.blank(x, bool(task.objective.constraints), task.objective.noisy)
    return tally._replace(
        halted=run < 0,
        repairs=tally.nfev if task.objective.pays_for_repair else None,
        minima=None if task.minima is None else minima.none(task.space, task.minima),
        evaluated=None if task.recorded is None else Evaluated.blank(x, task.recorded),
    )


def open_iteration(task: Task, key: Array, tally: Tally, first: bool) -> tuple[Evaluator, Stream]:
    """The evaluator and the random numbers of the next iteration, or of the first population."""
    run = Stream((key[0], key[1]), task.space.dtype).split(2)[first]
    rng, noise_rng = run.fold(tally.nit[0]).fold(tally.nit[1]).split(2)
    allowance = count.until(tally.nfev, task.limits.max_evals) - task.limits.reserve
    shared = task.objective, task.space, task.limits, task.start
    return Evaluator(*shared, noise_rng, tally, allowance, Stage(), task.execution, task.known), rng
