"""A batch on its way to the objective, and what comes back. This is a stepwise method's one call site."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.objective import Objective, Sample
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Tally
from jaxmonkey.core.xla.control_flow import any_run, if_any
from jaxmonkey.core.xla.kernels import position_of, row, running_count


class Job(NamedTuple):
    points: Array
    live: Array  # the rows that count
    keys: Array | None = None  # with noise
    with_gradient: Any = None  # a mask of the rows whose gradients are wanted; None if none ever is
    with_jacobian: Any = None  # the same for the constraints' Jacobian, which is taken at one row
    unprojected: Any = None  # the same for the points that are to stay off the equalities


class Reply(NamedTuple):
    samples: Sample  # a row that was not evaluated scores infinity
    done: Array
    halted: Array  # a host function failed or was stopped
    gradient: Array | None = None  # at each row; it may not be finite
    gradients: Any = None  # how many were taken
    jacobian: Array | None = None
    hessian: Array | None = None  # Gauss-Newton's, at each row that has a gradient

    @property
    def score(self) -> Array:
        return self.samples.score

    @classmethod
    def blank(cls, job: Job, objective: Objective) -> "Reply":
        """The reply to a job of which nothing has been done. Works on NumPy arrays, with any leading axes."""
        xp, dtype, slots = job.points.__array_namespace__(), job.points.dtype, len(objective.equality_mask)
        worst, none = xp.full(job.live.shape, xp.inf, dtype=dtype), xp.zeros_like(job.live)
        samples = Sample(job.points, worst)
        if objective.constraints:
            repairs = none.astype(xp.int32) if objective.pays_for_repair else None
            limits = xp.full((*worst.shape, slots), xp.inf, dtype=dtype)
            samples = Sample(job.points, worst, worst, worst, limits, repairs)
        if objective.sketch:
            samples = samples._replace(residuals=xp.zeros((*worst.shape, objective.sketch), dtype=dtype))
        if objective.objectives:
            samples = samples._replace(objectives=xp.zeros((*worst.shape, objective.objectives), dtype=dtype))
        reply, first = cls(samples, none, none[..., 0]), job.points[..., 0, :]
        if job.with_gradient is not None:
            gradient = xp.zeros((*job.with_gradient.shape, first.shape[-1]), dtype=dtype)
            reply = reply._replace(
                samples=samples._replace(gradient_failed=none),
                gradient=gradient,
                gradients=none[..., 0].astype(xp.int32),
            )
            if objective.gives_hessians:
                reply = reply._replace(hessian=xp.zeros((*gradient.shape, first.shape[-1]), dtype=dtype))
        if job.with_jacobian is not None:
            reply = reply._replace(
                jacobian=xp.zeros((*first.shape[:-1], slots, first.shape[-1]), dtype=dtype)
            )
        return reply

    def without(self, rows: Array) -> "Reply":
        """As if the rows of this mask had not been evaluated."""
        samples = self.samples._replace(score=jnp.where(rows, jnp.inf, self.score))
        return self._replace(samples=samples, done=self.done & ~rows)

    def by_row(self) -> "Reply":
        """The fields that have rows."""
        return self._replace(halted=None, gradients=None, jacobian=None)  # type: ignore[arg-type]

    def taken(self, rows: slice) -> "Reply":
        """The reply for these rows alone."""
        own = jax.tree.map(lambda field: field[rows], self.by_row())
        return own._replace(halted=self.halted, jacobian=self.jacobian)

    def split(self, count: int) -> "Reply":
        """The fields that have rows, as this many equal slices along a new first axis."""
        return jax.tree.map(lambda field: field.reshape(count, -1, *field.shape[1:]), self.by_row())

    def added_to(self, tally: Tally, execution: Execution) -> Tally:
        tally = tally.with_samples(self.samples, self.done, self.halted, execution)
        if self.gradient is None:
            return tally
        failed = tally.gradient_failed | self.samples.gradient_failed.any()  # type: ignore[union-attr]
        return tally._replace(gradients=tally.gradients + self.gradients, gradient_failed=failed)


def noise_keys(search: Evaluator, numbers: Array) -> Array:
    return jax.vmap(lambda number: search.noise.fold(number).key_data())(numbers)


def performed_on_host(objective: Objective, job: Job) -> Reply:
    """`perform` in NumPy, for a host objective alone. The job has rounded points, and any leading axes."""
    function: Any = objective.function
    keys = np.zeros((*job.live.shape, 2), np.uint32) if job.keys is None else job.keys
    values, done, halted = function.called(job.points, keys, job.live)
    sketches, objectives = (
        values[..., :-1] if size else None for size in (objective.sketch, objective.objectives)
    )
    values = objective.sign * values[..., -1]
    score: Any = np.where(done & np.isfinite(values), values, np.inf)
    return Reply(Sample(job.points, score, residuals=sketches, objectives=objectives), done, halted)


def perform(objective: Objective, space: Space, execution: Execution, job: Job) -> Reply:
    """Evaluate the live rows, with any derivatives that the job wants."""
    reply = Reply.blank(job._replace(with_jacobian=None), objective)
    values = functools.partial(_evaluated, objective, space, job, False)
    # A host function skips the other rows by itself.
    block = None if objective.on_host else execution.rows_per_turn(differentiates=False)
    if job.with_gradient is None:
        reply = _in_blocks(values, job.live, block, reply)
    else:
        rows = len(job.with_gradient)
        is_plain = job.live & ~jnp.pad(job.with_gradient, (0, len(job.live) - rows))
        reply = if_any(is_plain.any(), functools.partial(_in_blocks, values, is_plain, block), reply)
        reply = _with_gradients(objective, space, execution, job, reply)
    if job.with_jacobian is None:
        return reply
    wanted, nothing = job.with_jacobian & job.live, Reply.blank(job, objective).jacobian
    x = row(reply.samples.x, jnp.argmax(wanted))
    jacobian = lax.cond(any_run(wanted.any()), lambda: objective.jacobian(x), lambda: nothing)
    return reply._replace(jacobian=jnp.where(wanted.any(), jacobian, nothing))  # type: ignore[arg-type]


def _with_gradients(
    objective: Objective, space: Space, execution: Execution, job: Job, reply: Reply
) -> Reply:
    rows = len(job.with_gradient)
    wanted = job.live[:rows] & job.with_gradient
    evaluate = functools.partial(_evaluated, objective, space, job, True)
    block = None if objective.on_host else execution.rows_per_turn(differentiates=True)
    reply = if_any(wanted.any(), functools.partial(_in_blocks, evaluate, wanted, block), reply)
    taken = wanted & reply.done[:rows]
    if objective.guarded:  # a point that breaks `keep_feasible` counts, but is not evaluated
        taken &= reply.samples.value[:rows] < jnp.inf  # type: ignore[index]
    return reply._replace(gradients=taken.sum(dtype=jnp.int32))


def _evaluated(
    objective: Objective,
    space: Space,
    job: Job,
    differentiate: bool,
    take: Callable,
    points: Array,
    live: Array,
) -> Reply:
    """The reply for some rows, which `take` picks from any field. What they leave as it is, is None."""
    keys = jnp.zeros((len(live), 2), jnp.uint32) if job.keys is None else take(job.keys)
    inputs = space, take(points), keys, live, None if job.unprojected is None else take(job.unprojected)
    gradient = hessian = None
    if differentiate:
        samples, done, halted, (gradient, hessian) = objective.evaluate_with_gradients(*inputs)
    else:
        samples, done, halted = objective.evaluate(*inputs)
    if not (space.integers is not None or objective.equalities or objective.guarded or objective.on_host):
        samples = samples._replace(x=None)  # type: ignore[arg-type]
    return Reply(samples, done, halted, gradient=gradient, hessian=hessian)


def _in_blocks(evaluate: Callable[..., Reply], live: Array, size: int | None, reply: Reply) -> Reply:
    """`reply`, with the `live` rows evaluated `size` at a time, or all rows at once. They are the first."""
    counts = running_count(live)

    def evaluated(take: Callable, put: Callable, is_due: Array, reply: Reply) -> Reply:
        def merge(new: Any, old: Any) -> Any:
            if new is None or new.ndim == 0:
                return old if new is None else old | new
            return put(old, jnp.where(jnp.expand_dims(is_due, range(1, new.ndim)), new, take(old)))

        return jax.tree.map(
            merge, evaluate(take, reply.samples.x, is_due), reply, is_leaf=lambda a: a is None
        )

    def at_rows_from(first: Any, count: int) -> tuple[Callable, Callable]:
        return (
            lambda field: lax.dynamic_slice_in_dim(field, first, count),
            lambda field, new: lax.dynamic_update_slice_in_dim(field, new, first, 0),
        )

    if size is None or size >= len(live):
        return evaluated(*at_rows_from(0, len(live)), live, reply)

    def turn(carry: tuple[Array, Reply]) -> tuple[Array, Reply]:
        done, reply = carry
        first = jnp.minimum(position_of(done[None], counts)[0], len(live) - size)
        take, put = at_rows_from(first, size)
        is_due = take(live) & (take(counts) > done)
        return take(counts)[-1], evaluated(take, put, is_due, reply)

    return lax.while_loop(lambda carry: any_run(carry[0] < counts[-1]), turn, (jnp.int32(0), reply))[1]
