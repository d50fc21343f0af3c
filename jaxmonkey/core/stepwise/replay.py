"""Splits an `init` or `step` that evaluates one batch into an ask and a tell, by tracing it twice.

The first pass keeps the points that it asks about, and the second gives it their values. XLA drops whatever
a pass does not need.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.method import Method
from jaxmonkey.core.objective import Objective, Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.first_points import FirstPoints
from jaxmonkey.core.stepwise.job import Job, Reply
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part, Proposal

T = TypeVar("T")
Phase = Callable[[Evaluator], tuple[Evaluator, T]]


class SeveralBatches(Exception):
    """The phase evaluates more than once, or within a loop or a branch."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _StandIn:
    """An objective whose `evaluate` calls `answer`, and not the user's function."""

    objective: Objective
    answer: Callable[[Job], Reply]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.objective, name)

    def evaluate(self, space: Space, points: Array, keys: Array, live: Array, *_: Any) -> tuple:
        return self.answer(Job(points, live, keys if self.objective.noisy else None))[:3]


def job_of(phase: Phase, search: Evaluator) -> Job:
    jobs: list[Job] = []
    level = get_opaque_trace_state()

    def note(job: Job) -> Reply:
        if jobs or get_opaque_trace_state() != level:
            raise SeveralBatches
        jobs.append(job)
        return Reply.blank(job, search.objective)

    _run(phase, search, note)
    if not jobs:
        raise SeveralBatches
    return jobs[0]


def told(phase: Phase[T], search: Evaluator, reply: Reply) -> tuple[Evaluator, T]:
    def answer(job: Job) -> Reply:
        done = job.live & reply.done
        numbers = (None if a is None else jnp.where(done, a, jnp.inf) for a in reply.samples[1:4])
        return reply._replace(samples=Sample(reply.samples.x, *numbers), done=done)  # type: ignore[arg-type]

    return _run(phase, search, answer)


def _run(phase: Phase[T], search: Evaluator, answer: Callable[[Job], Reply]) -> tuple[Evaluator, T]:
    objective: Any = _StandIn(search.objective, answer)
    after, state = phase(dataclasses.replace(search, objective=objective, execution=Execution(whole=True)))
    return dataclasses.replace(search, tally=after.tally), state


class Replayed(Stepwise):
    """A method whose `init` and `step` each evaluate one batch, as a stepwise one."""

    method: Any = dataclasses.field(default=None, metadata={"traced": True, "check": None})

    def part(self, search: Evaluator) -> Part:
        method, rng = self.method, search.noise

        def jobs(search: Evaluator) -> tuple[Job, Job]:
            state = _unscored(method, search, rng)
            step = job_of(lambda search: method.step(search, state, rng), search)
            return job_of(lambda search: method.init(search, rng), search), step

        plain = search if search.known is None else dataclasses.replace(search, start=None, known=None)
        first, rows = (len(job.live) for job in jax.eval_shape(jobs, plain))
        if first > rows:
            raise SeveralBatches
        return Replay(rows, method, first == rows and search.known is None)

    def first_points(self, part: Any) -> FirstPoints:
        return _FirstPopulation(part) if part.opens else _Unscored(part)


class _FirstPopulation(FirstPoints):
    """The batch that the method's own `init` evaluates."""

    part: Any

    def count(self, search: Evaluator) -> int:
        return self.part.rows

    def batch(self, search: Evaluator, done: Array, rng: Stream) -> Array:
        return job_of(lambda search: self.part.method.init(search, rng), search).points

    def finished(self, search: Evaluator, state: Any, reply: Reply, rng: Stream) -> Any:
        return self.part._told(lambda search: self.part.method.init(search, rng), search, state, reply)


class _Unscored(FirstPoints):
    def count(self, search: Evaluator) -> int:
        return 0

    def finished(self, search: Evaluator, state: Any, reply: Reply, rng: Stream) -> Any:
        return state


class _Paused(NamedTuple):
    method: Any
    best: Sample  # as it was when the batch was proposed, and then as the method left it


@dataclasses.dataclass(frozen=True)
class Replay(Part):
    """A method whose `step` evaluates one batch, as a part."""

    rows: int
    method: Method
    opens: bool  # a first population that does not fill a batch, such as a mean, is left unscored

    def init(self, search: Evaluator, x: Array) -> _Paused:
        start = search.start if self.opens or search.start is not None else x[None]
        return _Paused(
            _unscored(self.method, dataclasses.replace(search, start=start), search.noise), search.best
        )

    def propose(self, search: Evaluator, state: _Paused, rng: Stream) -> tuple[_Paused, Proposal]:
        points = job_of(lambda search: self.method.step(search, state.method, rng), search).points
        return state._replace(best=search.best), Proposal(points, self.rows)

    def learn(self, search: Evaluator, state: _Paused, reply: Reply, rng: Stream) -> _Paused:
        return self._told(lambda search: self.method.step(search, state.method, rng), search, state, reply)

    def iteration_ends(self, search: Evaluator, state: _Paused, used: Array) -> Array:
        return jnp.array(True)

    def recommendation(self, search: Evaluator, state: _Paused) -> Array:
        return state.best.x

    def _told(self, phase: Phase, search: Evaluator, state: _Paused, reply: Reply) -> _Paused:
        before = search.tally._replace(best=state.best, spent=jnp.int32(0))
        after, method = told(phase, dataclasses.replace(search, tally=before), reply)
        return _Paused(method, after.best)


def _unscored(method: Method, search: Evaluator, rng: Stream) -> Any:
    return _run(
        lambda search: method.init(search, rng), search, lambda job: Reply.blank(job, search.objective)
    )[1]
