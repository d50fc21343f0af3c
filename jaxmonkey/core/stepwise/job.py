"""A batch on its way to the objective, and what comes back. This is a stepwise method's one call site."""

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
    with_gradient: Any = None  # whether the gradient at the first row is wanted; None if it never is
    with_jacobian: Any = None  # the same for the constraints' Jacobian
    unprojected: Any = None  # whether the points are to stay off the equalities; None if they never are


class Reply(NamedTuple):
    samples: Sample  # a row that was not evaluated scores infinity
    done: Array
    halted: Array  # a host function failed or was stopped
    gradient: Array | None = None  # at the first row
    gradients: Any = None  # how many were taken
    jacobian: Array | None = None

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
        reply, first = cls(samples, none, none[..., 0]), job.points[..., 0, :]
        if job.with_gradient is not None:
            reply = reply._replace(gradient=first * 0, gradients=none[..., 0].astype(xp.int32))
        if job.with_jacobian is not None:
            reply = reply._replace(
                jacobian=xp.zeros((*first.shape[:-1], slots, first.shape[-1]), dtype=dtype)
            )
        return reply

    def added_to(self, tally: Tally, execution: Execution) -> Tally:
        tally = tally.with_samples(self.samples, self.done, self.halted, execution)
        return tally if self.gradient is None else tally._replace(gradients=tally.gradients + self.gradients)


def noise_keys(search: Evaluator, numbers: Array) -> Array:
    return jax.vmap(lambda number: search.noise.fold(number).key_data())(numbers)


def performed_on_host(objective: Objective, job: Job) -> Reply:
    """`perform` in NumPy, for a host objective alone. The job has rounded points, and any leading axes."""
    function: Any = objective.function
    keys = np.zeros((*job.live.shape, 2), np.uint32) if job.keys is None else job.keys
    values, done, halted = function.called(job.points, keys, job.live)
    values = objective.sign * values[..., -1]
    return Reply(Sample(job.points, np.where(done & np.isfinite(values), values, np.inf)), done, halted)  # type: ignore[arg-type]


def perform(objective: Objective, space: Space, execution: Execution, job: Job) -> Reply:
    keys = jnp.zeros((len(job.live), 2), jnp.uint32) if job.keys is None else job.keys

    def measure(points: Array, keys: Array, live: Array) -> Reply:
        samples, done, halted = objective.evaluate(space, points, keys, live, job.unprojected)
        return Reply(samples, done, jnp.array(False) if halted is None else halted)

    def measure_row(carry: tuple[Array, Reply]) -> tuple[Array, Reply]:
        row, reply = carry
        one = measure(*(lax.dynamic_slice_in_dim(a, row, 1) for a in (reply.samples.x, keys, job.live)))
        if space.integers is None and not (objective.equalities or objective.guarded):
            one = one._replace(samples=one.samples._replace(x=None))  # type: ignore[arg-type]
        rows = jax.tree.map(
            lambda new, old: old if new is None else lax.dynamic_update_slice_in_dim(old, new, row, 0),
            one[:2],
            reply[:2],
            is_leaf=lambda leaf: leaf is None,
        )
        return row + 1, Reply(rows[0], rows[1], reply.halted)

    if execution.layout == "compact" and not objective.on_host:  # a host function skips rows by itself
        blank, wanted = Reply.blank(Job(job.points, job.live), objective), job.live.sum()
        reply = lax.while_loop(lambda carry: any_run(carry[0] < wanted), measure_row, (jnp.int32(0), blank))[
            1
        ]
    else:
        reply = measure(job.points, keys, job.live)
    x = reply.samples.x[0]
    if job.with_jacobian is not None:
        nothing = Reply.blank(job, objective).jacobian
        jacobian = lax.cond(any_run(job.with_jacobian), lambda: objective.jacobian(x), lambda: nothing)
        reply = reply._replace(jacobian=jacobian)
    if job.with_gradient is None:
        return reply
    with_gradient = job.with_gradient & reply.done[0]
    if objective.guarded:
        with_gradient &= reply.samples.value[0] < jnp.inf  # type: ignore[index]
    slope = lax.cond(
        any_run(with_gradient), lambda: objective.gradient(space, x, keys[0]), lambda: jnp.zeros_like(x)
    )
    return reply._replace(gradient=slope, gradients=with_gradient.astype(jnp.int32))
