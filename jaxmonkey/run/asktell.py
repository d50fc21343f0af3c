"""A search for people who evaluate the points themselves."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count, engine, scores
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.method import Context, Method, fields
from jaxmonkey.core.objective import Objective, Outline, Sample
from jaxmonkey.core.stepwise import ask_tell
from jaxmonkey.core.stepwise.job import Job, Reply
from jaxmonkey.core.stepwise.replay import Replayed, SeveralBatches
from jaxmonkey.core.task import State, Task, constant
from jaxmonkey.methods import as_method
from jaxmonkey.methods.default.auto import Auto
from jaxmonkey.objective.checks import is_traced, true_or_false, whole_number
from jaxmonkey.objective.constraints import Layout
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.variables import namespace
from jaxmonkey.objective.wrappers import Marked
from jaxmonkey.run import debugging
from jaxmonkey.run.devices import placement
from jaxmonkey.run.disk import compiling, provenance
from jaxmonkey.run.request import Request, seed_words
from jaxmonkey.run.result import Result
from jaxmonkey.run.start_values import with_known

_NO_SEED = np.zeros(2, np.uint32)


class Exchange(NamedTuple):
    run: State
    job: Job | None  # the batch that awaits its values
    # Constraints that were not declared reach the method in the scores alone. These two restore the result.
    ranked: Array
    best_value: Array


class AskTell:
    """`init`, `ask`, `tell` and `result` are pure: they work under `jit`, `vmap` and `lax.scan`.

    batch:       the points that `ask` gives. By default the method's population, or a few for the default.
    noisy:       whether values are random. Some batches then repeat the best point, to score it fairly.
    constraints: the number of constraints that `tell` will get. It takes them in any case, but the default
                 method can follow each of them only if it knows their number from the start.

    The others are those of `minimize`, except that `max_evals` has no default.
    """

    @debugging.shielded()
    def __init__(
        self,
        bounds: Any = None,
        method: str | Method = "auto",
        *,
        batch: int | None = None,
        x0: Any = None,
        fun0: Any = None,
        scale: Any = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: Any = None,
        integrality: Any = None,
        maximize: bool = False,
        noisy: bool = False,
        constraints: int = 0,
    ) -> None:
        batch = None if batch is None else whole_number("batch", batch)
        self._declared = whole_number("constraints", constraints, 0)
        self._request = request = Request.read(
            Marked(float, true_or_false("noisy", noisy)),
            bounds,
            method,
            x0=x0,
            fun0=fun0,
            scale=scale,
            max_evals=count.UNLIMITED if max_evals is None else max_evals,
            max_iters=max_iters,
            target=target,
            integrality=integrality,
            maximize=maximize,
        )
        unseen: Any = Outline(False)
        layouts = (Layout(inequalities=self._declared),) * bool(self._declared)
        sign = request.box.dtype.type(request.sign)
        objective = Objective(unseen, (unseen,) * len(layouts), sign, noisy, layouts=layouts)
        sized = _sized(as_method(method), batch, request.space.dim)
        planned = sized._planned(Context(objective, request.space, request.budget, None))
        stepwise = planned if planned._separable else Replayed(planned)
        if fun0 is not None and self._declared:
            raise ValueError("fun0 lacks the constraints' values at x0: leave it out, and tell both for x0.")
        task = Task(objective, request.space, request.limits, stepwise, request.start, Execution())
        self._task = constant(with_known(task, request.fun0))
        self._notice_edits()
        name = type(request.method).__name__
        try:
            self.batch: int = len(compiling.shapes(ask_tell.idle_job, (self._task, _NO_SEED)).live)
        except SeveralBatches:
            too_many = request.start is not None and len(request.start) > 1
            raise ValueError(
                f"{name} does not evaluate one batch an iteration{', or x0 exceeds a batch' * too_many}. "
                "Pass jm.vectorized(fun) to minimize, or give AskTell a method such as 'auto' or 'de'."
            ) from None
        if batch not in (None, self.batch):
            raise ValueError(f"batch is {batch}, but {name} evaluates {self.batch} points at a time.")

    @debugging.shielded()
    def init(self, key: Any, *, run: Any = 0) -> Exchange:
        """The first state of the run that `minimize(..., seed=key)` numbers `run`."""
        self._notice_edits()
        placement.check_memory(self._task, placement.run_bytes(self._task), 1, jax.local_devices()[0])
        number = run if is_traced(run) else np.int32(whole_number("run", run, 0))
        return compiling.call(_begin, self._task, seed_words(key), number)

    @debugging.shielded()
    def ask(self, state: Exchange) -> tuple[Any, Exchange]:
        """`batch` points along a leading axis. Asking again before `tell` gives the same ones."""
        if _checked(state).job is None:
            state = compiling.call(_ask, self._task, state)
        return self._request.box._variables.unravel(state.job.points), state  # type: ignore[union-attr]

    @debugging.shielded()
    def tell(self, state: Exchange, values: Any, constraints: Any = None) -> Exchange:
        """A value for each point, NaN if it failed; `constraints` has a row for each, <= 0 where feasible.

        Values that come after a limit has been met are ignored.
        """
        if _checked(state).job is None:
            raise ValueError("tell needs the state that ask returned: write `points, state = es.ask(state)`.")
        values = self._numbers("values", values)
        if values.shape != (self.batch,):
            raise ValueError(
                f"values must have shape ({self.batch},), one for each point, got {values.shape}."
            )
        if constraints is not None or self._declared:
            constraints = self._numbers("constraints", () if constraints is None else constraints)
            shape, columns = constraints.shape, constraints.size // self.batch
            if shape[:1] != (self.batch,) or len(shape) > 2 or self._declared not in (0, columns):
                wanted = f"({self.batch}, {self._declared or 'm'})"
                raise ValueError(f"constraints must have shape {wanted}, a row for each point, got {shape}.")
            constraints = constraints.reshape(self.batch, columns)
        return compiling.call(_tell, self._task, state, values, constraints)

    @debugging.shielded()
    def result(self, state: Exchange) -> Result:
        """The best so far. The state may have leading axes, from `vmap` or `scan`."""
        tally = _checked(state).run.tally
        if not self._declared:
            tally = _unranked(*(lambda a: a if is_traced(a) else jax.device_get(a))((tally, *state[2:])))
        return self._request.result(tally)

    def _notice_edits(self) -> None:
        self._task = dataclasses.replace(self._task, code=provenance.of_method(self._task.method))

    def _numbers(self, name: str, given: Any) -> Any:
        given = plain(given)
        try:
            array = namespace(given).asarray(given)
            if array.dtype.kind not in "cSU":
                return array.astype(self._task.space.dtype)
        except (TypeError, ValueError):
            pass
        raise TypeError(f"{name} must be an array of real numbers, got {given!r:.80}.")


def _sized(method: Method, batch: int | None, dim: int) -> Method:
    """The method, with `batch` as its size unless it was given one."""
    name = "batch" if isinstance(method, Auto) else "population_size"
    defaults = {field.name: field.default for field in fields(method)}
    if name not in defaults or getattr(method, name) != defaults[name]:
        return method
    size = batch or (Auto.usual_batch(dim) if isinstance(method, Auto) else None)
    changes: Any = {} if size is None else {name: size}
    return dataclasses.replace(method, **changes)  # type: ignore[type-var]


def _checked(state: Any) -> Exchange:
    if not isinstance(state, Exchange):
        raise TypeError(f"state must come from init, ask or tell, got {type(state).__name__}.")
    return state


def _begin(task: Task, seed: Array, run: Array) -> Exchange:
    state = engine.begin(task, seed, run)
    if task.precise_method._starts_blind and (task.start is None or len(task.start) == 1):
        state = state._replace(progress=state.progress._replace(starting=jnp.array(False)))
    return Exchange(state, None, jnp.array(False), state.tally.best.score)


def _ask(task: Task, state: Exchange) -> Exchange:
    run, job = ask_tell.ask(task, state.run, engine.is_running(task, state.run))
    points = jnp.where(job.live[0], job.points, run.tally.answer.x)
    return state._replace(run=run, job=job._replace(points=task.space.round(points)))


def _tell(task: Task, state: Exchange, values: Array, limits: Array | None) -> Exchange:
    job, run = state.job, state.run
    assert job is not None
    values, limits = jax.lax.stop_gradient((values, limits))
    values = jnp.where(job.live, scores.finite_or_worst(task.objective.sign * values), jnp.inf)
    samples = Sample(job.points, values)
    if limits is not None:
        violation = jnp.where(job.live, scores.finite_or_worst(jnp.maximum(limits, 0).sum(axis=1)), jnp.inf)
        samples = Sample(job.points, scores.of(values, violation), values, violation, limits)
        if not task.objective.constraints:
            samples = Sample(job.points, jnp.where(values < jnp.inf, samples.score, jnp.inf))
    improves = samples.score.min() < run.tally.best.score
    best_value = jnp.where(improves, values[jnp.argmin(samples.score)], state.best_value)
    run = ask_tell.tell(task, run, Reply(samples, job.live, jnp.array(False)), engine.is_running(task, run))
    return Exchange(run, None, state.ranked | (limits is not None), best_value)


def _unranked(tally: Any, ranked: Any, best_value: Any) -> Any:
    """The tally, as if it had known that some scores stand for violations."""
    xp, answer = namespace(tally), tally.answer
    top = scores.ceiling(answer.score.dtype)
    outside = ranked & (answer.score > top)
    violation = xp.where(outside, scores.violation(xp.where(outside, answer.score, top)), 0)
    answer = answer._replace(value=xp.where(outside, best_value, answer.score), violation=violation)
    history = xp.where(ranked[..., None] & (tally.history_score > top), xp.inf, tally.history_score)
    return tally._replace(best=answer, incumbent=None, history_score=history)
