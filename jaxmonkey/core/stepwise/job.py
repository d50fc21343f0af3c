"""A batch on its way to the objective, and what comes back. This is a stepwise method's one call site."""

import functools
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
from jaxmonkey.core.xla.control_flow import any_run


class Job(NamedTuple):
    points: Array
    live: Array  # the rows that count, which come first
    keys: Array | None = None  # with noise
    with_gradient: Any = None  # whether the live rows' gradients are wanted; None if they never are
    with_jacobian: Any = None  # the same for the constraints' Jacobian at the first row
    unprojected: Any = None  # whether the points are to stay off the equalities; None if they never are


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
        reply, first = cls(samples, none, none[..., 0]), job.points[..., 0, :]
        if job.with_gradient is not None:
            reply = reply._replace(
                samples=samples._replace(gradient_failed=none),
                gradient=xp.zeros_like(job.points),
                gradients=none[..., 0].astype(xp.int32),
            )
            if objective.gives_hessians:
                reply = reply._replace(hessian=xp.zeros((*job.points.shape, first.shape[-1]), dtype=dtype))
        if job.with_jacobian is not None:
            reply = reply._replace(
                jacobian=xp.zeros((*first.shape[:-1], slots, first.shape[-1]), dtype=dtype)
            )
        return reply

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
    sketches, values = values[..., :-1] if objective.sketch else None, objective.sign * values[..., -1]
    score: Any = np.where(done & np.isfinite(values), values, np.inf)
    return Reply(Sample(job.points, score, residuals=sketches), done, halted)


def perform(objective: Objective, space: Space, execution: Execution, job: Job) -> Reply:
    """Evaluate the live rows, with any derivatives that the job wants."""
    values = functools.partial(_evaluated, objective, space, execution, job)
    if job.with_gradient is None:
        reply = values(differentiate=False)
    else:
        gradients = functools.partial(values, differentiate=True)
        reply = lax.cond(any_run(job.with_gradient), gradients, lambda: values(differentiate=False))
        taken = reply.done & job.with_gradient
        if objective.guarded:  # a point that breaks `keep_feasible` counts, but is not evaluated
            taken &= reply.samples.value < jnp.inf  # type: ignore[operator]
        reply = reply._replace(gradients=taken.sum(dtype=jnp.int32))
    if job.with_jacobian is None:
        return reply
    x, nothing = reply.samples.x[0], Reply.blank(job, objective).jacobian
    jacobian = lax.cond(any_run(job.with_jacobian), lambda: objective.jacobian(x), lambda: nothing)
    return reply._replace(jacobian=jacobian)


def _evaluated(
    objective: Objective, space: Space, execution: Execution, job: Job, differentiate: bool
) -> Reply:
    keys = jnp.zeros((len(job.live), 2), jnp.uint32) if job.keys is None else job.keys
    blank = Reply.blank(job._replace(with_jacobian=None), objective)
    moves_points = space.integers is not None or objective.equalities or objective.guarded

    def evaluate(points: Array, keys: Array, live: Array) -> tuple[Sample, Array, Any, Any]:
        if differentiate:
            return objective.evaluate_with_gradients(space, points, keys, live, job.unprojected)
        samples, done, halted = objective.evaluate(space, points, keys, live, job.unprojected)
        if job.with_gradient is not None:
            samples = samples._replace(gradient_failed=jnp.zeros_like(live))
        return samples, done, halted, (None, None)

    def put_row(new: Any, old: Any, number: Array) -> Any:
        return old if new is None else lax.dynamic_update_slice_in_dim(old, new, number, 0)

    def evaluate_row(carry: tuple[Array, Reply]) -> tuple[Array, Reply]:
        number, reply = carry
        inputs = (lax.dynamic_slice_in_dim(a, number, 1) for a in (reply.samples.x, keys, job.live))
        sample, done, _, derivatives = evaluate(*inputs)
        samples, done, (gradient, hessian) = jax.tree.map(
            functools.partial(put_row, number=number),
            (sample if moves_points else sample._replace(x=None), done, derivatives),  # type: ignore[arg-type]
            (reply.samples, reply.done, (reply.gradient, reply.hessian)),
            is_leaf=lambda leaf: leaf is None,
        )
        return number + 1, reply._replace(samples=samples, done=done, gradient=gradient, hessian=hessian)

    # A CPU loops over the live rows where each is costly. A host function skips the others by itself.
    is_costly = execution.layout == "compact" or (differentiate and execution.layout == "mixed")
    if is_costly and not objective.on_host:
        wanted = job.live.sum()
        return lax.while_loop(lambda carry: any_run(carry[0] < wanted), evaluate_row, (jnp.int32(0), blank))[
            1
        ]
    samples, done, halted, (gradient, hessian) = evaluate(job.points, keys, job.live)
    return blank._replace(
        samples=samples,
        done=done,
        halted=blank.halted if halted is None else halted,
        gradient=blank.gradient if gradient is None else gradient,
        hessian=blank.hessian if hessian is None else hessian,
    )
