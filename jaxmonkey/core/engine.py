"""One run as pure functions: its first state, one iteration, and many."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count, noise
from jaxmonkey.core.evaluator import Evaluator, Stage
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.measure import Objective
from jaxmonkey.core.method import Method
from jaxmonkey.core.random import Stream, threefry2x32
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Limits, Status, Tally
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


class State(NamedTuple):
    """One run between two iterations."""

    key: Array  # of this run's random numbers
    tally: Tally
    method: Any  # the method's own state


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """The library is written to NumPy's rules of promotion, however strict the user has made JAX."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@jax.jit
@numpy_rules()
def init(task: Task, seed: Array, run: Array) -> State:
    """The first state of run number `run`. A negative number pads a batch: that run evaluates nothing."""
    key = jnp.stack(threefry2x32(seed[0], seed[1], jnp.uint32(0), run.astype(jnp.uint32)))
    search, rng = _open(task, key, blank_tally(task, run), first=True)
    search, state = _method(task).init(search, rng)
    if task.objective.noisy:
        search = noise.review(search, jnp.array(True))
    return State(key, search.tally.settled(0), with_precision(state, task.space.dtype))


def state_shapes(task: Task) -> State:
    return init.eval_shape(task, np.zeros(2, np.uint32), np.int32(0))


def constant(task: Task) -> Task:
    """A search has no derivative, so `jax.grad` treats what it finds as a constant."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, task)


def blank_tally(task: Task, run: Any) -> Tally:
    x = task.space.round(jnp.broadcast_to(task.space.lower, (task.space.dim,)))
    return Tally.blank(x, bool(task.objective.constraints), task.objective.noisy)._replace(halted=run < 0)


@jax.jit
def step(task: Task, state: State) -> State:
    """One iteration. A run that has stopped stays as it is."""
    return advance(task, state, 1)


@numpy_rules()
def advance(task: Task, state: State, iterations: Any = None, evaluations: Any = None) -> State:
    """Iterate until the run stops, `iterations` times, or until `evaluations` more have been made."""

    def going(carry: tuple[Array, State]) -> Array:
        done, tally = carry[0], carry[1].tally
        running = tally.status(task.limits) == Status.RUNNING
        if evaluations is not None:
            running &= count.until(state.tally.nfev, tally.nfev) < evaluations
        return running if iterations is None else running & (done < iterations)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, _iterate(task, carry[1], going(carry))

    return task.execution.loop(going, turn, (jnp.int32(0), state), iterations)[1]


def _iterate(task: Task, state: State, active: Array) -> State:
    search, rng = _open(task, state.key, state.tally, first=False)
    tally, inner = search._if_active(
        active, lambda search, own: _method(task).step(search, own, rng), state.method
    )
    if task.objective.noisy:
        last = count.until(tally.nit, task.limits.max_iters) == 1
        tally = noise.review(replace(search, tally=tally), active & last).tally
    return State(state.key, tally.settled(active.astype(jnp.int32)), inner)


def _open(task: Task, key: Array, tally: Tally, first: bool) -> tuple[Evaluator, Stream]:
    """The evaluator and the random numbers of the next iteration."""
    run = Stream((key[0], key[1]), task.space.dtype).split(2)[first]
    rng, noise_rng = run.fold(tally.nit[0]).fold(tally.nit[1]).split(2)
    allowance = count.until(tally.nfev, task.limits.max_evals) - task.limits.reserve
    search = Evaluator(
        task.objective,
        task.space,
        task.limits,
        task.start,
        noise_rng,
        tally,
        allowance,
        Stage(),
        task.execution,
    )
    return search, rng


def _method(task: Task) -> Method:
    return with_precision(task.method, task.space.dtype)
