"""A run of a stepwise method: `ask` for a batch, `tell` its values, and `advance`, which fuses the two.

Neither `ask` nor `tell` reads the objective, so one compiled program serves every objective of a shape.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import any_run, only_if, select
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise import review
from jaxmonkey.core.stepwise.job import Job, Reply, perform
from jaxmonkey.core.stepwise.part import Part, Proposal, batch_stream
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
    def turn(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, job = ask(task, *carry)
        reply = perform(task.objective, task.space, task.execution, job)
        state = tell(task, state, reply, carry[1])
        return state, due(task, state, goal), job.points

    start = state, due(task, state, goal), idle_job(task, state.key).points
    return lax.while_loop(lambda carry: any_run(carry[1]), turn, start)[0]


def due(task: Task, state: State, goal: Goal) -> Array:
    """Whether the run has a batch to evaluate before it stops, or pauses at the goal."""
    tally, place = state.tally, state.place
    going = tally.status(task.limits) == Status.RUNNING
    if place.review is not None:
        going |= (place.review.left > 0) & ~tally.halted
    for now, limit in zip((tally.nit, tally.nfev), goal, strict=True):
        going &= True if limit is None else count.until(now, limit) > 0
    return going | (place.opening & ~tally.halted)


def ask(task: Task, state: State, active: Array, spare: Array | None = None) -> tuple[State, Job]:
    """The next batch, in the memory of the `spare` points. A run that is not `active` gets no live row."""
    search, part, rng = _context(task, state)
    place, reviewing = state.place, _reviewing(state.place)
    # The first population's noise keys are not those of the first iteration, whose number it shares.
    drawn = place.used + count.BASE * place.opening

    def first_points(spare: Proposal) -> Proposal:
        points = part.first_points(search, place.used, _first_stream(task, state))
        return Proposal(points, part.first_rows(search) - place.used).after(search, spare)

    def resample(job: Job) -> Job:
        again = review.job(search, place.review, part.rows, drawn)
        return job._replace(points=again.points, live=again.live, keys=again.keys)

    proposal = Proposal.empty(search, idle_job(task, state.key).points if spare is None else spare, drawn)
    inner, proposal = part.offer(search, state.method, proposal, active & ~place.opening & ~reviewing, rng)
    job = part.job(search, only_if(active & place.opening & ~reviewing, first_points, proposal), drawn)
    if place.review is not None:
        job = only_if(active & reviewing, resample, job)
    return state._replace(method=inner), job


def idle_job(task: Task, key: Array) -> Job:
    search, _ = opened(task, key, blank_tally(task, 0), first=False)
    part, zero = task.precise_method.part(search), jnp.int32(0)
    points = jnp.broadcast_to(search.best.x, (part.rows, task.space.dim))  # an idle run's are in the box too
    return part.job(search, Proposal.empty(search, points, zero), zero)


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
        searched = select(
            ends, _challenged(task, searching, part, inner, place, rng), (searching.tally, pending)
        )
        tally, pending = select(reviewing, resampled, searched)
        ends = active & (ends | reviewing) & (pending.left == 0)
    tally = tally.settled((ends & ~place.opening).astype(jnp.int32))
    tally = tally._replace(idle=jnp.where(exhausted, PATIENCE, state.tally.idle), groups=part.groups(inner))
    batches, used = (jnp.where(ends, 0, counter) for counter in (place.batches + active, used))
    return State(state.key, tally, inner, Place(place.opening & ~ends, batches, used, pending))


def _challenged(
    task: Task, search: Evaluator, part: Part, inner: Any, place: Place, rng: Stream
) -> tuple[Tally, Review]:
    """The review that is due after an iteration. Without constraints, the part names the challenger."""
    last = place.opening | (count.until(search.tally.nit, task.limits.max_iters) == 1)
    tally, pending = review.opened(search, last, part.rows if part.filled else 1)
    if search.constrained:
        return tally, pending
    offered = (pending.left > 0) & ~place.opening
    earlier: Any = place.review
    # About a champion that nearly always fails, all may be luck. Then any reliable point would do better.
    choosing, placing = rng.fold(count.BASE).split(2)
    abroad = earlier.crowned_luck & choosing.chance(0.5)
    x = jnp.where(abroad, task.space.sample(placing), part.favourite(search, inner))
    x = jnp.where(offered, task.space.round(task.space.clip(x)), tally.best.x)
    return tally._replace(best=tally.best._replace(x=x)), select(pending.left > 0, pending, earlier)


def _context(task: Task, state: State) -> tuple[Evaluator, Part, Stream]:
    search, rng = opened(task, state.key, state.tally, first=False)
    return search, task.precise_method.part(search), batch_stream(rng, state.place.batches)


def _first_stream(task: Task, state: State) -> Stream:
    return batch_stream(opened(task, state.key, state.tally, first=True)[1], state.place.batches)


def _reviewing(place: Place) -> Array:
    return jnp.array(False) if place.review is None else place.review.left > 0
