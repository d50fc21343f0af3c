"""The loop of a stepwise method: `ask` for a batch, evaluate it, and `tell` its values.

A batch is of one of three kinds: the first points, the part's own proposal, or under noise a resampling of
the best points. Neither `ask` nor `tell` reads the objective, so one compiled program serves every
objective of a shape. `advance` fuses the two with the objective; a driver may also call them in turn.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core import count, minima
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise import resampling
from jaxmonkey.core.stepwise.job import Job, Reply, perform
from jaxmonkey.core.stepwise.part import Part, Proposal, as_job
from jaxmonkey.core.stepwise.resampling import Resampling
from jaxmonkey.core.tally import MOST_IDLE_ITERATIONS, Status, Tally
from jaxmonkey.core.task import State, Task, blank_tally, open_iteration, run_key
from jaxmonkey.core.xla.control_flow import any_run, loop, only_if, select, skippable
from jaxmonkey.core.xla.device import on_accelerator
from jaxmonkey.objective.records import with_precision


class Progress(NamedTuple):
    """How far a run is into an iteration. Between two iterations it is all zeros."""

    starting: Array  # whether it is evaluating the first points, which does not count as an iteration
    batches: Array
    used: Array  # evaluations
    resampling: Resampling | None  # with noise

    @property
    def is_resampling(self) -> Array:
        return jnp.array(False) if self.resampling is None else self.resampling.left > 0

    @property
    def is_searching(self) -> Array:
        """Whether the batch is the part's own."""
        return ~self.starting & ~self.is_resampling

    def counted(self, active: Array, used: Array) -> "Progress":
        return self._replace(batches=self.batches + active, used=self.used + used)

    def reset_if(self, ends: Array) -> "Progress":
        return self._replace(
            starting=self.starting & ~ends,
            batches=jnp.where(ends, 0, self.batches),
            used=jnp.where(ends, 0, self.used),
        )


class Pause(NamedTuple):
    """The counts at which a run pauses; None for no such limit."""

    nit: Any = None
    nfev: Any = None

    @classmethod
    def after(cls, state: State, iterations: Any, evaluations: Any) -> "Pause":
        pairs = (state.tally.nit, iterations), (state.tally.nfev, evaluations)
        return cls(*(None if more is None else count.add(now, more) for now, more in pairs))


def begin(task: Task, seed: Array, run: Array) -> State:
    """The state before any evaluation."""
    key, method = run_key(seed, run), task.precise_method
    search, rng = open_iteration(task, key, blank_tally(task, run), first=True)
    x = task.space.sample(rng) if task.start is None else task.space.clip(task.start[0])
    if task.known is not None:
        search = search.informed()
        x = jnp.where(search.best.score < jnp.inf, search.best.x, x)
    part = method.part(search)
    inner = with_precision(part.init(search, x), task.space.dtype)
    if task.known is not None:
        inner = part.informed(search, inner, Reply(task.known, task.known.score < jnp.inf, jnp.array(False)))
    progress = Progress(
        starting=jnp.array(method.first_points(part).count(search) > 0),
        batches=jnp.int32(0),
        used=jnp.int32(0),
        resampling=Resampling.none(task.space.dtype) if task.objective.noisy else None,
    )
    return State(key, _with_reports(search.tally, part, inner), inner, progress)


def advance(task: Task, state: State, iterations: Any, evaluations: Any) -> State:
    pause = Pause.after(state, iterations, evaluations)

    def evaluated(job: Job, active: Array) -> Reply:
        def evaluate(blank: Reply) -> Reply:
            return perform(task.objective, task.space, task.execution, job._replace(points=blank.samples.x))

        return skippable(active, evaluate, Reply.blank(job, task.objective))

    def cycle(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, active, buffer = carry
        state, job = ask(task, state, active, buffer)
        reply = evaluated(job, active)
        state = tell(task, state, reply, active)
        # An accelerator's branch has taken over the points' memory, so keeping the job's would be a copy.
        return state, has_batch(task, state, pause), reply.samples.x if on_accelerator() else job.points

    start = state, has_batch(task, state, pause), idle_job(task, state.key).points
    # A caller that takes a set number of iterations may need fewer batches than a block has.
    if isinstance(iterations, int):
        return lax.while_loop(lambda carry: any_run(carry[1]), cycle, start)[0]
    return loop(lambda carry: carry[1], cycle, start)[0]


def is_running(task: Task, state: State) -> Array:
    return has_batch(task, state, Pause())


def has_batch(task: Task, state: State, pause: Pause) -> Array:
    """Whether the run has a batch to evaluate before it stops or pauses."""
    tally, progress = state.tally, state.progress
    running = tally.status(task.limits) == Status.RUNNING
    if progress.resampling is not None:
        running |= progress.is_resampling & ~tally.halted
    for now, limit in zip((tally.nit, tally.nfev), pause, strict=True):
        running &= True if limit is None else count.until(now, limit) > 0
    return running | (progress.starting & ~tally.halted)


def ask(task: Task, state: State, active: Array, buffer: Array | None = None) -> tuple[State, Job]:
    """The next batch, written over the points in `buffer`. A run that is not `active` gets no live row."""
    search, part, rng = _context(task, state)
    progress, first = state.progress, task.precise_method.first_points(part)
    # The first points share their iteration's number with the first iteration, but not its noise keys.
    # Theirs are numbered from `count.BASE`, which no iteration reaches.
    keys_used = progress.used + count.BASE * progress.starting

    def first_points(default: Proposal) -> Proposal:
        points = first.batch(search, progress.used, _first_stream(task, state))
        return Proposal(points, first.count(search) - progress.used).completed(search, default.noise_key)

    def resample(job: Job) -> Job:
        again = resampling.job(search, progress.resampling, part.rows, keys_used)
        return job._replace(points=again.points, live=again.live, keys=again.keys)

    buffer = idle_job(task, state.key).points if buffer is None else buffer
    own = active & progress.is_searching
    inner, proposal = proposed(part, search, state.method, own, keys_used, rng, buffer)
    proposal = only_if(active & progress.starting & ~progress.is_resampling, first_points, proposal)
    job = as_job(part, search, proposal, keys_used)
    if progress.resampling is not None:
        job = only_if(active & progress.is_resampling, resample, job)
    return state._replace(method=inner), job


def tell(task: Task, state: State, reply: Reply, active: Array) -> State:
    """The state after the batch that `ask` gave. A run that was not `active` stays as it is."""
    before, part, rng = _context(task, state)
    search, inner = told(part, before, state.method, reply, active & state.progress.is_searching, rng)
    progress = state.progress.counted(active, search.tally.spent)

    has_nothing_left = active & ~reply.done.any() & ~reply.halted
    is_complete = _is_complete(task, search, part, inner, progress) | has_nothing_left
    search_ends = active & ~progress.is_resampling & is_complete

    def finish_first_points(inner: Any) -> Any:
        first = task.precise_method.first_points(part)
        return first.finished(search, inner, reply, _first_stream(task, state))

    inner = only_if(search_ends & progress.starting, finish_first_points, inner)

    tally, iteration_ends = search.tally, search_ends
    if progress.resampling is not None:
        # Under noise, the iteration goes on until any resampling that it has made due is over.
        after_search = _after_noisy_search(task, search, part, inner, progress, search_ends, rng)
        after_resampling = resampling.learn(before, progress.resampling, reply)
        tally, pending = select(progress.is_resampling, after_resampling, after_search)
        # Both sides have the same record, and choosing between them would copy it.
        tally = tally._replace(evaluated=search.tally.evaluated)
        iteration_ends = active & (search_ends | progress.is_resampling) & (pending.left == 0)
        progress = progress._replace(resampling=pending)

    tally = tally.settled((iteration_ends & ~progress.starting).astype(jnp.int32), task.limits)
    # An empty batch means that nothing is left to try. The count of idle iterations then stops the run.
    tally = tally._replace(idle=jnp.where(has_nothing_left, MOST_IDLE_ITERATIONS, state.tally.idle))
    return State(state.key, _with_reports(tally, part, inner), inner, progress.reset_if(iteration_ends))


def _after_noisy_search(
    task: Task, search: Evaluator, part: Part, inner: Any, progress: Progress, ends: Array, rng: Stream
) -> tuple[Tally, Any]:
    """The tally after a batch of the part's, and the resampling that is due if that `ends` its search."""
    searched = replace(search, tally=resampling.searched(search.tally))
    challenged = _challenged(task, searched, part, inner, progress, rng)
    return select(ends, challenged, (searched.tally, progress.resampling))


def _is_complete(task: Task, search: Evaluator, part: Part, inner: Any, progress: Progress) -> Array:
    """Whether the first points are all evaluated, the part ends its iteration, or the budget is spent."""
    first_points = task.precise_method.first_points(part).count(search)
    is_part_done = part.iteration_ends(search, inner, progress.used)
    return jnp.where(progress.starting, progress.used >= first_points, is_part_done) | (search.room <= 0)


def proposed(
    part: Part, search: Evaluator, state: Any, own: Array, keys_used: Array, rng: Stream, buffer: Any = None
) -> tuple[Any, Proposal]:
    """The part's half of `ask`."""
    if buffer is None:
        buffer = jnp.zeros((part.rows, search.space.dim), search.space.dtype)
    return part.ask(search, state, Proposal.empty(search, buffer, keys_used), own, rng)


def told(
    part: Part, search: Evaluator, state: Any, reply: Reply, own: Array, rng: Stream
) -> tuple[Evaluator, Any]:
    """The part's half of `tell`: the tally counts the batch, and then the part learns from it."""
    search = replace(search, tally=reply.added_to(search.tally, search.execution))
    state = part.tell(search, state, reply, own, rng)
    if search.tally.minima is not None and (found := part.minima(state)) is not None:
        # A part reports a minimum until its next batch.
        is_new = own & (found.score < search.tally.score_to_beat).any()
        listed = only_if(is_new, lambda old: minima.merged(search.space, old, found), search.tally.minima)
        search = replace(search, tally=search.tally._replace(minima=listed))
    return search, state


def idle_job(task: Task, key: Array) -> Job:
    """A batch with no live row. Its points are in the box, since a JAX objective is run on every row."""
    search, _ = open_iteration(task, key, blank_tally(task, 0), first=False)
    part, zero = task.precise_method.part(search), jnp.int32(0)
    points = jnp.broadcast_to(search.best.x, (part.rows, task.space.dim))
    return as_job(part, search, Proposal.empty(search, points, zero), zero)


def batch_stream(rng: Stream, batch: Array) -> Stream:
    """The random numbers of an iteration's batch. The first has the iteration's own."""
    pairs = zip(rng.key, rng.fold(batch).key, strict=True)
    key = tuple(jnp.where(batch == 0, own, folded) for own, folded in pairs)
    return replace(rng, key=key)  # type: ignore[arg-type]


def _challenged(
    task: Task, search: Evaluator, part: Part, inner: Any, progress: Progress, rng: Stream
) -> tuple[Tally, Resampling]:
    """The resampling that is due after an iteration, with its challenger as the tally's best point."""
    is_last = progress.starting | (count.until(search.tally.nit, task.limits.max_iters) == 1)
    tally, pending = resampling.opened(search, is_last, part.rows if part.filled else 1)
    if search.constrained:  # the part's recommendation may be infeasible
        return tally, pending
    previous: Any = progress.resampling
    # If the incumbent nearly always fails, its whole region may owe its values to chance. Any point that
    # is reliable would then be better, so half of the challengers are drawn from all over the box.
    choosing, placing = rng.fold(count.BASE).split(2)
    explores = previous.winner_mostly_fails & choosing.chance(0.5)
    x = jnp.where(explores, task.space.sample(placing), part.recommendation(search, inner))
    x = jnp.where((pending.left > 0) & ~progress.starting, task.space.round(task.space.clip(x)), tally.best.x)
    return tally._replace(best=tally.best._replace(x=x)), select(pending.left > 0, pending, previous)


def _with_reports(tally: Tally, part: Part, state: Any) -> Tally:
    return tally._replace(groups=part.groups(state), evidence=part.evidence(state), front=part.front(state))


def _context(task: Task, state: State) -> tuple[Evaluator, Part, Stream]:
    search, rng = open_iteration(task, state.key, state.tally, first=False)
    return search, task.precise_method.part(search), batch_stream(rng, state.progress.batches)


def _first_stream(task: Task, state: State) -> Stream:
    return batch_stream(open_iteration(task, state.key, state.tally, first=True)[1], state.progress.batches)
