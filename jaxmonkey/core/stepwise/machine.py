"""A run of a stepwise method: `ask` for a batch, `tell` its values, and `advance`, which fuses the two.

Neither `ask` nor `tell` reads the objective, so one compiled program serves every objective of a shape.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import any_run, select
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise import review
from jaxmonkey.core.stepwise.job import Job, Reply, perform
from jaxmonkey.core.stepwise.part import Part, Proposal, batch_stream, only_if
from jaxmonkey.core.stepwise.review import Review
from jaxmonkey.core.tally import PATIENCE, Status, Tally
from jaxmonkey.core.task import State, Task, blank_tally, opened, run_key
from jaxmonkey.objective.records import with_precision


class Place(NamedTuple):
    """How far a run is into an iteration. Between two iterations it is all zeros."""

    opening: Array  # whether this is the first population, which is no iteration
    batches: Array
    used: Array  # evaluations
    review: Review | None  # with noise


class Goal(NamedTuple):
    """The counts at which a run pauses; None for no such limit."""

    nit: Any
    nfev: Any

    @classmethod
    def after(cls, state: State, iterations: Any, evaluations: Any) -> "Goal":
        pairs = (state.tally.nit, iterations), (state.tally.nfev, evaluations)
        return cls(*(None if more is None else count.add(now, more) for now, more in pairs))


def begin(task: Task, seed: Array, run: Array) -> State:
    key = run_key(seed, run)
    search, rng = opened(task, key, blank_tally(task, run), first=True)
    x = task.space.sample(rng) if task.start is None else task.space.clip(task.start[0])
    if task.known is not None:
        search = search.informed()
        x = jnp.where(search.best.score < jnp.inf, search.best.x, x)
    pending = Review.none(task.space.dtype) if task.objective.noisy else None
    part = task.precise_method.part(search)
    place = Place(jnp.array(part.first_rows(search) > 0), jnp.int32(0), jnp.int32(0), pending)
    inner = with_precision(part.begin(search, x), task.space.dtype)
    if task.known is not None:
        inner = part.informed(search, inner, Reply(task.known, task.known.score < jnp.inf, jnp.array(False)))
    return State(key, search.tally._replace(groups=part.groups(inner)), inner, place)


def advance(task: Task, state: State, goal: Goal) -> State:
    def turn(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, job = ask(task, *carry)
        state = tell(task, state, perform(task.objective, task.space, task.execution, job), carry[1])
        return state, due(task, state, goal)

    return lax.while_loop(lambda carry: any_run(carry[1]), turn, (state, due(task, state, goal)))[0]


def due(task: Task, state: State, goal: Goal) -> Array:
    """Whether the run has a batch to evaluate before it stops, or pauses at the goal."""
    tally, place = state.tally, state.place
    going = tally.status(task.limits) == Status.RUNNING
    if place.review is not None:
        going |= (place.review.left > 0) & ~tally.halted
    for now, limit in zip((tally.nit, tally.nfev), goal, strict=True):
        going &= True if limit is None else count.until(now, limit) > 0
    return going | (place.opening & ~tally.halted)


def ask(task: Task, state: State, active: Array) -> tuple[State, Job]:
    """The next batch. That of a run that is not `active` has no live row."""
    search, part, rng = _context(task, state)
    place = state.place

    def propose(carry: tuple[Any, Job]) -> tuple[Any, Job]:
        inner, proposal = part.propose(search, carry[0], rng)
        return inner, part.job(search, proposal, place.used)

    def first_points(job: Job) -> Job:
        points = part.first_points(search, place.used, _first_stream(task, state))
        # Its noise keys are not those of the first iteration, whose number it shares.
        wanted = part.first_rows(search) - place.used
        return part.job(search, Proposal(points, wanted), place.used + count.BASE)

    def resample(job: Job) -> Job:
        again = review.job(search, place.review, rows, place.used + count.BASE * place.opening)
        return job._replace(points=again.points, live=again.live, keys=again.keys)

    rows, reviewing = part.rows, _reviewing(place)
    idle = idle_job(task, state.key)
    inner, job = only_if(active & ~place.opening & ~reviewing, propose, (state.method, idle))
    job = only_if(active & place.opening & ~reviewing, first_points, job)
    if place.review is not None:
        job = only_if(active & reviewing, resample, job)
    return state._replace(method=inner), job


def idle_job(task: Task, key: Array) -> Job:
    search, _ = opened(task, key, blank_tally(task, 0), first=False)
    part = task.precise_method.part(search)
    return part.job(search, Proposal(jnp.zeros((part.rows, task.space.dim)), 0), jnp.int32(0))


def tell(task: Task, state: State, reply: Reply, active: Array) -> State:
    """The state after the batch that `ask` gave. A run that was not `active` stays as it is."""
    search, part, rng = _context(task, state)
    before, place, reviewing = search, state.place, _reviewing(state.place)
    search = replace(search, tally=reply.added_to(search.tally, task.execution))
    inner = part.absorb(search, state.method, reply, active & ~place.opening & ~reviewing, rng)
    used, tally = place.used + search.tally.spent, search.tally
    rests = jnp.where(place.opening, used >= part.first_rows(search), part.rests(search, inner, used))
    exhausted = active & ~reply.done.any() & ~reply.halted
    ends = active & ~reviewing & (rests | exhausted | (search.room <= 0))
    first = _first_stream(task, state)
    inner = only_if(ends & place.opening, lambda inner: part.opened(search, inner, reply, first), inner)
    pending = place.review
    if pending is not None:
        resampled = review.learn(before, pending, reply)
        searching = replace(search, tally=review.searched(tally))
        searched = select(ends, _challenged(task, searching, part, inner, place), (searching.tally, pending))
        tally, pending = select(reviewing, resampled, searched)
        ends = active & (ends | reviewing) & (pending.left == 0)
    tally = tally.settled((ends & ~place.opening).astype(jnp.int32))
    tally = tally._replace(idle=jnp.where(exhausted, PATIENCE, state.tally.idle), groups=part.groups(inner))
    batches, used = (jnp.where(ends, 0, counter) for counter in (place.batches + active, used))
    return State(state.key, tally, inner, Place(place.opening & ~ends, batches, used, pending))


def _challenged(task: Task, search: Evaluator, part: Part, inner: Any, place: Place) -> tuple[Tally, Review]:
    """The review that is due after an iteration. Without constraints, the part names the challenger."""
    last = place.opening | (count.until(search.tally.nit, task.limits.max_iters) == 1)
    tally, pending = review.opened(search, last, part.rows if part.filled else 1)
    if search.constrained:
        return tally, pending
    offered = (pending.left > 0) & ~place.opening
    x = jnp.where(offered, task.space.round(task.space.clip(part.favourite(search, inner))), tally.best.x)
    return tally._replace(best=tally.best._replace(x=x)), pending


def _context(task: Task, state: State) -> tuple[Evaluator, Part, Stream]:
    search, rng = opened(task, state.key, state.tally, first=False)
    return search, task.precise_method.part(search), batch_stream(rng, state.place.batches)


def _first_stream(task: Task, state: State) -> Stream:
    return batch_stream(opened(task, state.key, state.tally, first=True)[1], state.place.batches)


def _reviewing(place: Place) -> Array:
    return jnp.array(False) if place.review is None else place.review.left > 0
