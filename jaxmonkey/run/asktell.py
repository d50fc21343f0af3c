"""A search for people who evaluate the points themselves."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count, engine, scores
from jaxmonkey.core.method import Method, fields
from jaxmonkey.core.objective import Objective, Outline, Sample
from jaxmonkey.core.stepwise import ask_tell
from jaxmonkey.core.stepwise.job import Job, Reply
from jaxmonkey.core.stepwise.replay import Replayed, SeveralBatches
from jaxmonkey.core.task import State, Task, constant
from jaxmonkey.methods.default.auto import Auto
from jaxmonkey.objective.aliases import ArrayLike, Bounds, Numbers, PyTree, Seed
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import is_traced, true_or_false, whole_number
from jaxmonkey.objective.constraints import Layout
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.variables import namespace
from jaxmonkey.objective.wrappers import Marked
from jaxmonkey.run import debugging
from jaxmonkey.run.devices import memory
from jaxmonkey.run.disk import compiling, library
from jaxmonkey.run.request import Request, seed_words
from jaxmonkey.run.result import Result
from jaxmonkey.run.start_values import with_known

_NO_SEED = np.zeros(2, np.uint32)


@record
class Exchange:
    """The state of an `AskTell` search. `tell` prepares the next batch too, so `ask` computes nothing."""

    run: State
    job: Job  # the next batch
    # Constraints that were not declared are folded into the scores. `result` separates value and violation
    # again from these two: whether `tell` ever got constraints, and the objective at the best point.
    has_constraints: Array
    best_value: Array
    asked: bool = static(default=False)  # whether the user has the batch


class AskTell:
    """A search whose points you evaluate yourself.

    `init`, `ask`, `tell` and `result` are pure: they work under `jit`, `vmap` and `lax.scan`.

    Args:
        bounds: A `Box`, SciPy's `Bounds`, or a (low, high) pair per coordinate.
        method: A key of `METHODS`, or a method such as `MAGA(lattice_size=7)`.
        batch: The points that `ask` gives. By default the method's population, or a few for the default
            method.
        x0: A point, or a population, to start from.
        fun0: The values at the rows of `x0`, which are then neither asked for nor counted.
        scale: The spread of the first points about `x0`: a number, or a pytree of them. With it, the bounds
            may be infinite, or left out.
        max_evals: The most evaluations of a run. By default there is no limit.
        max_iters: The most iterations of a run.
        target: A value that is good enough: a run stops when it reaches it.
        integrality: A mask of the integer variables.
        maximize: Whether to seek the maximum.
        noisy: Whether values are random. Some batches then resample the best point, to score it fairly.
        constraints: The number of constraints that `tell` will get. It takes them in any case, but the
            default method can model each of them only if it knows their number from the start.
        tol: Stop as `CONVERGED` once `patience` evaluations in a row have improved the best value by no more
            than this share of its size. By default a run spends its whole budget.
        patience: In evaluations. By default it follows from the dimension, the method, and how long the
            search took to get there. Given alone, it means `tol=0`.
        minima: How many of the best distinct local minima to keep, as the result's `minima`.
        record: Whether to keep every counted point with its value, as the result's `evaluations`. It takes
            room for `max_evals` points.

    Example:
        >>> import jaxmonkey as jm
        >>> search = jm.AskTell([(-5, 5)] * 3, "de")
        >>> points, state = search.ask(search.init(0))
        >>> state = search.tell(state, (points**2).sum(axis=1))
        >>> int(search.result(state).nfev)
        50
    """

    @debugging.suspended()
    def __init__(
        self,
        bounds: Box | Bounds | None = None,
        method: str | Method = "auto",
        *,
        batch: int | None = None,
        x0: PyTree | None = None,
        fun0: Numbers | None = None,
        scale: PyTree | None = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: ArrayLike | None = None,
        integrality: PyTree | None = None,
        maximize: bool = False,
        noisy: bool = False,
        constraints: int = 0,
        tol: ArrayLike | None = None,
        patience: ArrayLike | None = None,
        minima: int | None = None,
        record: bool = False,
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
            tol=tol,
            patience=patience,
            minima=minima,
            record=record,
        )
        placeholder: Any = Outline(False)
        layouts = (Layout(inequalities=self._declared),) * bool(self._declared)
        sign = request.box.dtype.type(request.sign)
        objective = Objective(placeholder, (placeholder,) * len(layouts), sign, noisy, layouts=layouts)
        if fun0 is not None and self._declared:
            raise ValueError("fun0 lacks the constraints' values at x0: leave it out, and tell both for x0.")
        task = dataclasses.replace(request, method=_sized(request.method, batch, request.space.dim)).task_for(
            objective
        )
        if not task.method._separable:
            task = dataclasses.replace(task, method=Replayed(task.method))
        self._tell = compiling.Dispatcher(_tell)
        self._task = constant(with_known(task, request.fun0))
        self._refresh_code_digest()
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

    @debugging.suspended()
    def init(self, key: Seed, *, run: int | jax.Array = 0) -> Exchange:
        """Start a run.

        Args:
            key: An int or a JAX key, as `seed` in `minimize`.
            run: The number of the run, among those of this key.

        Returns:
            The state before any evaluation.
        """
        self._refresh_code_digest()
        memory.check(self._task, memory.Needs.of(self._task, "wide"), jax.local_devices()[0])
        number = run if is_traced(run) else np.int32(whole_number("run", run, 0))
        return compiling.call(_begin, self._task, seed_words(key), number)

    @debugging.suspended()
    def ask(self, state: Exchange) -> tuple[PyTree, Exchange]:
        """Get the next points. Asking again before `tell` gives the same ones.

        Args:
            state: From `init`, `ask` or `tell`.

        Returns:
            `batch` points along a leading axis, and the state to pass to `tell`.
        """
        points = self._request.box._variables.unravel(_checked(state).job.points)
        return points, dataclasses.replace(state, asked=True)

    @debugging.suspended()
    def tell(self, state: Exchange, values: Numbers, constraints: Numbers | None = None) -> Exchange:
        """Report the values of the points from `ask`. Those that come after a limit is met are ignored.

        Args:
            state: The state that `ask` returned.
            values: A value for each point, NaN if it failed.
            constraints: A row for each point, <= 0 where it is feasible.

        Returns:
            The next state.
        """
        if not _checked(state).asked:
            raise ValueError("tell needs the state that ask returned: write `points, state = es.ask(state)`.")
        scored = self._numbers("values", values)
        if scored.shape != (self.batch,):
            raise ValueError(
                f"values must have shape ({self.batch},), one for each point, got {scored.shape}."
            )
        table = None
        if constraints is not None or self._declared:
            table = self._numbers("constraints", () if constraints is None else constraints)
            shape, columns = table.shape, table.size // self.batch
            if shape[:1] != (self.batch,) or len(shape) > 2 or self._declared not in (0, columns):
                wanted = f"({self.batch}, {self._declared or 'm'})"
                raise ValueError(f"constraints must have shape {wanted}, a row for each point, got {shape}.")
            table = table.reshape(self.batch, columns)
        return self._tell(self._task, state, scored, table)

    @debugging.suspended()
    def result(self, state: Exchange) -> Result:
        """The best so far. The state may have leading axes, from `vmap` or `scan`."""
        tally = _checked(state).run.tally
        if not self._declared:
            inputs = tally, state.has_constraints, state.best_value
            tally = _with_violations(*(inputs if is_traced(inputs) else jax.device_get(inputs)))
        return self._request.result(tally, self._task.limits)

    def _refresh_code_digest(self) -> None:
        self._task = dataclasses.replace(self._task, code=library.of_method(self._task.method))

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
    return Exchange(*_next_batch(task, state), jnp.array(False), state.tally.best.score)


def _next_batch(task: Task, run: State) -> tuple[State, Job]:
    """A run that has stopped repeats its answer."""
    run, job = ask_tell.ask(task, run, engine.is_running(task, run))
    points = jnp.where(job.live.any(), job.points, run.tally.answer.x)
    return run, job._replace(points=task.space.round(points))


def _tell(task: Task, state: Exchange, values: Array, constraints: Array | None) -> Exchange:
    job, run = state.job, state.run
    values, constraints = jax.lax.stop_gradient((values, constraints))
    values = jnp.where(job.live, scores.finite_or_worst(task.objective.sign * values), jnp.inf)
    samples = Sample(job.points, values)
    if constraints is not None:
        excess = jnp.maximum(constraints, 0).sum(axis=1)
        violation = jnp.where(job.live, scores.finite_or_worst(excess), jnp.inf)
        samples = Sample(job.points, scores.of(values, violation), values, violation, constraints)
    # The record keeps values and violations apart, even where the search folds them into its scores.
    evaluated = run.tally.with_points(samples, job.live).evaluated
    if constraints is not None and not task.objective.constraints:
        samples = Sample(job.points, jnp.where(values < jnp.inf, samples.score, jnp.inf))
    improves = samples.score.min() < run.tally.best.score
    best_value = jnp.where(improves, values[jnp.argmin(samples.score)], state.best_value)
    run = ask_tell.tell(task, run, Reply(samples, job.live, jnp.array(False)), engine.is_running(task, run))
    run = run._replace(tally=run.tally._replace(evaluated=evaluated))
    if constraints is not None and not task.objective.constraints:  # a run with no feasible point goes on
        is_feasible = run.tally.last_gain_score <= scores.ceiling(values.dtype)
        last_gain = jnp.where(is_feasible, run.tally.last_gain_score, jnp.inf)
        run = run._replace(tally=run.tally._replace(last_gain_score=last_gain))
    return Exchange(*_next_batch(task, run), state.has_constraints | (constraints is not None), best_value)


def _with_violations(tally: Any, has_constraints: Any, best_value: Any) -> Any:
    """The tally, with the scores of infeasible points decoded into a value and a violation."""
    xp, answer = namespace(tally), tally.answer
    top = scores.ceiling(answer.score.dtype)
    outside = has_constraints & (answer.score > top)
    violation = xp.where(outside, scores.violation(xp.where(outside, answer.score, top)), 0)
    answer = answer._replace(value=xp.where(outside, best_value, answer.score), violation=violation)
    history = xp.where(has_constraints[..., None] & (tally.history_score > top), xp.inf, tally.history_score)
    tally = tally._replace(best=answer, incumbent=None, history_score=history)
    if tally.minima is None:
        return tally
    listed = xp.where(has_constraints[..., None] & (tally.minima.score > top), xp.inf, tally.minima.score)
    return tally._replace(minima=tally.minima._replace(score=listed))
