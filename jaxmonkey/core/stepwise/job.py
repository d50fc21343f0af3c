"""A batch on its way to the objective, and what comes back. This is a stepwise method's one call site."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import Execution, any_run
from jaxmonkey.core.measure import Objective, Sample
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Tally


class Job(NamedTuple):
    points: Array
    live: Array  # the rows that count, which come first
    keys: Array | None = None  # with noise
    sloped: Any = None  # whether the gradient at the first row is wanted; None if it never is


class Reply(NamedTuple):
    samples: Sample  # a row that was not evaluated scores infinity
    done: Array
    halted: Array  # a host function failed or was stopped
    slope: Array | None = None
    gradients: Any = None  # how many were taken

    @property
    def score(self) -> Array:
        return self.samples.score

    @classmethod
    def blank(cls, job: Job, constrained: bool) -> "Reply":
        """The reply to a job of which nothing has been done. Works on NumPy arrays, with any leading axes."""
        xp = job.points.__array_namespace__()
        worst, none = xp.full(job.live.shape, xp.inf, dtype=job.points.dtype), xp.zeros_like(job.live)
        samples = Sample(job.points, *[worst] * (3 if constrained else 1))
        if job.sloped is None:
            return cls(samples, none, none[..., 0])
        return cls(samples, none, none[..., 0], job.points[..., 0, :] * 0, none[..., 0].astype(xp.int32))

    def added_to(self, tally: Tally, execution: Execution) -> Tally:
        tally = tally.with_samples(self.samples, self.done, self.halted, execution)
        return tally if self.slope is None else tally._replace(gradients=tally.gradients + self.gradients)


def noise_keys(search: Evaluator, numbers: Array) -> Array:
    return jax.vmap(lambda number: search.noise.fold(number).key_data())(numbers)


def perform(objective: Objective, space: Space, execution: Execution, job: Job) -> Reply:
    keys = jnp.zeros((len(job.live), 2), jnp.uint32) if job.keys is None else job.keys

    def measure(points: Array, keys: Array, live: Array) -> Reply:
        samples, done, halted = objective.measure(space, points, keys, live)
        return Reply(samples, done, jnp.array(False) if halted is None else halted)

    def measure_row(carry: tuple[Array, Reply]) -> tuple[Array, Reply]:
        row, reply = carry
        one = measure(*(lax.dynamic_slice_in_dim(a, row, 1) for a in (reply.samples.x, keys, job.live)))
        if space.integers is None and not objective.equalities:
            one = one._replace(samples=one.samples._replace(x=None))  # type: ignore[arg-type]
        rows = jax.tree.map(
            lambda new, old: old if new is None else lax.dynamic_update_slice_in_dim(old, new, row, 0),
            one[:2],
            reply[:2],
            is_leaf=lambda leaf: leaf is None,
        )
        return row + 1, Reply(rows[0], rows[1], reply.halted)

    if execution.layout == "compact" and not objective.on_host:  # a host function skips rows by itself
        blank, wanted = Reply.blank(job._replace(sloped=None), bool(objective.constraints)), job.live.sum()
        reply = lax.while_loop(lambda carry: any_run(carry[0] < wanted), measure_row, (jnp.int32(0), blank))[
            1
        ]
    else:
        reply = measure(job.points, keys, job.live)
    if job.sloped is None:
        return reply
    x, sloped = reply.samples.x[0], job.sloped & reply.done[0]
    slope = lax.cond(any_run(sloped), lambda: objective.slope(space, x, keys[0]), lambda: jnp.zeros_like(x))
    return reply._replace(slope=slope, gradients=sloped.astype(jnp.int32))
