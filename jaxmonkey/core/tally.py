"""What a run has used and found so far, and the limits that end it."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.selection import Population
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.core.xla.kernels import put_row, row, running_count, summary
from jaxmonkey.objective.variables import namespace

# The history keeps the last record in each eighth of a doubling of `nfev`, so it needs no known budget.
SLOTS_PER_DOUBLING, SLOTS = 8, 256
# A method that evaluates nothing for this many iterations has nothing left to try.
MOST_IDLE_ITERATIONS = 100
# While the best point is unconfirmed, the default patience is longer by this multiple.
UNCONFIRMED = 12


class Status(enum.IntEnum):
    """Why a run stopped, as in a result's `status`. It is `RUNNING` until the run has stopped.

    Example:
        >>> import jaxmonkey as jm
        >>> jm.Status(2).name
        'MAX_EVALS'
        >>> jm.Status.TARGET == 1
        True
    """

    RUNNING = 0
    TARGET = 1
    MAX_EVALS = 2
    MAX_ITERS = 3
    MAX_TIME = 4
    CALLBACK = 5
    INTERRUPTED = 6
    CONVERGED = 7
    ERROR = 8


class Evidence(enum.IntEnum):
    """That a fit's best point is the least. It sets the default patience."""

    LITTLE = 0  # so the patience is longer
    SOME = 1
    AMPLE = 2  # so none is needed


class Limits(NamedTuple):
    max_evals: Array  # a count
    max_iters: Array  # a count
    target: Array  # as a score; -inf when there is none
    resamples: Array  # evaluations per estimate of a noisy value; 0 without noise
    time_used: Array  # the share of `max_time` that has passed
    tol: Array  # a gain is a fall of more than this share of the value
    patience: Array  # evaluations without a gain that end a run; infinite for no such limit
    patience_growth: Array  # what each evaluation before the last gain adds to that; 0 if the user chose it
    repair_calls: Array  # a count: of host constraints, to find a first point that meets `keep_feasible`

    @property
    def reserve(self) -> Array:
        """Evaluations held back for the last resampling of a noisy answer."""
        return 3 * self.resamples


class Evaluated(NamedTuple):
    """Every counted point, in order. The rows beyond `nfev` are zeros."""

    x: Array
    value: Array
    violation: Array

    @classmethod
    def blank(cls, x: Array, rows: int) -> "Evaluated":
        return cls(jnp.zeros((rows, len(x)), x.dtype), jnp.zeros(rows, x.dtype), jnp.zeros(rows, x.dtype))


class Tally(NamedTuple):
    nfev: Array  # these three are counts, brought up to date after each iteration
    ngev: Array
    nit: Array
    spent: Array  # evaluations in this iteration
    gradients: Array  # gradients in this iteration
    idle: Array  # iterations since the last evaluation
    halted: Array  # a host function failed or was stopped
    best: Sample
    incumbent: Sample | None  # with noise: the answer, scored by a mean of fresh evaluations
    since_resampling: Array | None  # with noise: evaluations since the incumbent was chosen
    history_nfev: Array
    history_score: Array
    last_gain_score: Array  # the answer's, when it last fell by more than `tol`
    last_gain_nfev: Array  # a count
    gradient_failed: Array  # at some point with a finite value, JAX's gradient was not finite
    groups: Array | None = None  # two rows: variables, and the group of each, or -1 for an unused place
    repairs: Array | None = None  # a count of the calls of host constraints that moving points took
    misled: Array | None = None  # with noise: a point that seemed best has turned out to fail nearly always
    minima: Population | None = None  # the best distinct local minima, if the user wants them
    evidence: Array | None = None  # in least squares, the value of an `Evidence`
    evaluated: Evaluated | None = None  # with `record`
    front: Any = None  # with several objectives: the points among which the method has its front

    @classmethod
    def blank(cls, x: Array, constrained: bool, noisy: bool) -> "Tally":
        zero, worst, none = jnp.int32(0), jnp.full((), jnp.inf, x.dtype), jnp.zeros(2, jnp.int32)
        best = Sample(x, worst, worst, worst) if constrained else Sample(x, worst)
        incumbent, since_resampling = (best, zero) if noisy else (None, None)
        history = jnp.zeros((SLOTS, 2), jnp.int32), jnp.full(SLOTS, worst)
        counts, no = (none, none, none, zero, zero, zero), jnp.array(False)
        return cls(
            *counts,
            no,
            best,
            incumbent,
            since_resampling,
            *history,
            worst,
            none,
            gradient_failed=no,
            misled=no if noisy else None,
        )

    @property
    def answer(self) -> Sample:
        return self.best if self.incumbent is None else self.incumbent

    @property
    def answer_score(self) -> Array:
        """The answer's value if it is feasible, else infinity."""
        answer = self.answer
        if answer.value is None:
            return answer.score
        feasible = answer.violation == 0
        return namespace((feasible, answer)).where(feasible, answer.value, jnp.inf)

    @property
    def score_to_beat(self) -> Array:
        """A descent is worth finishing while it may get below this: the last of `minima`, or the best."""
        return self.best.score if self.minima is None else self.minima.score[-1]

    def with_samples(
        self, samples: Sample, done: Array, halted: Array | None, execution: Execution
    ) -> "Tally":
        tally, samples = self.with_repairs(samples).with_points(samples, done), Sample(*samples[:4])
        least, winner, made = summary(_rank(samples), done)
        found = jax.tree.map(lambda field: field[0] if len(done) == 1 else row(field, winner), samples)
        found, improved = found._replace(score=least), least < _rank(self.best)
        return tally._replace(
            spent=self.spent + made,
            best=execution.update_if(improved, lambda _: found, self.best),
            halted=self.halted if halted is None else self.halted | halted,
        )

    def with_repairs(self, samples: Sample) -> "Tally":
        if self.repairs is None or samples.repairs is None:
            return self
        return self._replace(repairs=count.add(self.repairs, samples.repairs.sum(dtype=jnp.int32)))

    def with_points(self, samples: Sample, done: Array) -> "Tally":
        """With these in the record, if it keeps one. They must not have been counted yet."""
        if self.evaluated is None:
            return self
        numbers = self.nfev[1] + self.spent + running_count(done) - 1
        places = jnp.where(done, numbers, len(self.evaluated.x))
        is_plain = samples.value is None
        new: Any = (
            (samples.x, samples.score, 0) if is_plain else (samples.x, samples.value, samples.violation)
        )
        tables = (
            old.at[places].set(rows, mode="drop") for old, rows in zip(self.evaluated, new, strict=True)
        )
        return self._replace(evaluated=Evaluated(*tables))

    def with_rival(self, sample: Sample) -> "Tally":
        """This tally, with `sample` as its best point if that is better."""
        return self._replace(best=select(_rank(sample) < _rank(self.best), sample, self.best))

    def with_record(self) -> "Tally":
        nfev = count.add(self.nfev, self.spent)
        doublings = jnp.log2(jnp.maximum(count.value(nfev, jnp.float32), 1))
        slot = jnp.minimum(doublings * SLOTS_PER_DOUBLING, SLOTS - 1).astype(jnp.int32)
        return self._replace(
            history_nfev=put_row(self.history_nfev, slot, nfev),
            history_score=put_row(self.history_score, slot, self.answer_score),
        )

    def settled(self, iterations: Any, limits: Limits) -> "Tally":
        """The tally at the end of an iteration."""
        nfev, score = count.add(self.nfev, self.spent), self.answer_score
        gains = (score < jnp.inf) & (self.last_gain_score - score > limits.tol * abs(score))
        return self.with_record()._replace(
            nfev=nfev,
            last_gain_score=jnp.where(gains, score, self.last_gain_score),
            last_gain_nfev=jnp.where(gains, nfev, self.last_gain_nfev),
            ngev=count.add(self.ngev, self.gradients),
            nit=count.add(self.nit, iterations),
            idle=jnp.where(self.spent > 0, 0, self.idle + iterations),
            spent=jnp.int32(0),
            gradients=jnp.int32(0),
        )

    def has_stalled(self, limits: Limits) -> Any:
        """Whether `patience` evaluations in a row have brought no gain. It takes a feasible point."""
        dtype = self.last_gain_score.dtype
        patience = limits.patience + limits.patience_growth * count.value(self.last_gain_nfev, dtype)
        if self.evidence is not None:
            xp, is_default = namespace((self.evidence, limits)), limits.patience_growth > 0
            longer = patience + UNCONFIRMED * limits.patience
            patience = xp.where(is_default & (self.evidence == Evidence.LITTLE), longer, patience)
            # A search for several minima goes on after the best one is confirmed.
            is_over = is_default & (self.evidence == Evidence.AMPLE) & (self.minima is None)
            patience = xp.where(is_over, 0, patience)
        waited = count.value(self.nfev - self.last_gain_nfev, dtype)
        return (waited >= patience) & (self.last_gain_score < jnp.inf)

    def cannot_get_inside(self, limits: Limits) -> Any:
        """Whether repair has used its calls of host constraints, and no point has had a value yet."""
        if self.repairs is None:
            return np.False_
        return (count.until(self.repairs, limits.repair_calls) == 0) & (self.best.value == jnp.inf)

    def status(self, limits: Limits) -> Any:
        """The first limit that is met. Works on NumPy arrays too, with any leading axes."""
        reasons = [
            (Status.CONVERGED, (self.idle >= MOST_IDLE_ITERATIONS) | self.has_stalled(limits)),
            (Status.CONVERGED, self.cannot_get_inside(limits)),
            (Status.MAX_ITERS, count.until(self.nit, limits.max_iters) == 0),
            (Status.MAX_EVALS, count.until(self.nfev, limits.max_evals) <= limits.reserve),
            (Status.ERROR, self.halted),
            (Status.TARGET, self.answer_score <= limits.target),
        ]
        xp = namespace(reasons)
        status = xp.int32(Status.RUNNING)
        for reason, met in reasons:
            status = xp.where(met, xp.int32(reason), status)
        return status


def _rank(sample: Sample) -> Array:
    """The score, but a point whose value is not finite never wins, however small its violation."""
    return sample.score if sample.value is None else jnp.where(sample.value < jnp.inf, sample.score, jnp.inf)
