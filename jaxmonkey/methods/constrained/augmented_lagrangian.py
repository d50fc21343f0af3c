"""CMA-ES on an adaptive augmented Lagrangian, after Atamna, Auger and Hansen (2016).

Ranking feasible points first makes a cliff of every constraint, beside which a Gaussian shrinks too soon.
The Lagrangian has a smooth minimum at the same point. A generation's averages stand for its mean's values.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.scores import ceiling, finite_or_worst
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.methods.cmaes.restarts import Attempts, Restarts
from jaxmonkey.objective.constraints import equality_tolerance

DAMPING = 5  # of a multiplier's change
SOFT, STUCK = (
    10,
    5,
)  # k1 and k2: a penalty grows if it hardly shows in the value, or its constraint hardly moves


class Prices(NamedTuple):
    multipliers: Array
    penalties: Array  # 0 until a constraint has been seen to vary

    def value(self, numbers: Array, equal: np.ndarray) -> Array:
        """The Lagrangian of the objective's value followed by the constraints'."""
        floor = -self.multipliers / jnp.where(self.penalties > 0, self.penalties, 1)
        limits = jnp.where(equal, numbers[..., 1:], jnp.maximum(numbers[..., 1:], floor))
        return numbers[..., 0] + (limits * (self.multipliers + self.penalties / 2 * limits)).sum(axis=-1)


class Priced(NamedTuple):
    inner: Attempts
    prices: Prices
    sums: Array  # over this generation: of 1, of each function's value, and of its square
    last: Array  # the averages of the one before


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(Part):
    rows: int
    inner: Restarts

    def init(self, search: Evaluator, x: Array) -> Priced:
        sums = jnp.zeros((3, 1 + len(search.objective.equality_mask)), x.dtype)
        return Priced(self.inner.init(search, x), Prices(sums[0, 1:], sums[0, 1:]), sums, sums[0])

    def propose(self, search: Evaluator, state: Priced, rng: Stream) -> tuple[Priced, Proposal]:
        inner, proposal = self.inner.propose(search, state.inner, rng)
        return state._replace(inner=inner), proposal

    def learn(self, search: Evaluator, state: Priced, reply: Reply, rng: Stream) -> Priced:
        samples: Any = reply.samples
        equal, dtype = search.objective.equality_mask, search.space.dtype
        limits = jnp.where(
            equal & (abs(samples.constraints) <= equality_tolerance(dtype)), 0, samples.constraints
        )
        numbers = jnp.column_stack([samples.value, jnp.maximum(limits, -(ceiling(dtype) ** 0.5))])
        valid = reply.done & (abs(numbers) < ceiling(dtype)).all(axis=1)
        terms = jnp.stack([jnp.ones_like(numbers), numbers, numbers**2])
        sums = state.sums + jnp.where(valid[:, None], terms, 0).sum(axis=1)
        priced = valid & (state.prices.penalties > 0).any()
        score = jnp.where(priced, finite_or_worst(state.prices.value(numbers, equal)), reply.score)
        inner = self.inner.learn(
            search, state.inner, reply._replace(samples=samples._replace(score=score)), rng
        )
        return state._replace(inner=inner, sums=sums)

    def adapt(self, search: Evaluator, state: Priced, rng: Stream) -> Priced:
        state = state._replace(inner=self.inner.adapt(search, state.inner, rng))
        complete = (state.inner.generation.batches == 0) & (state.sums[0, 0] > 0)
        return only_if(complete, lambda state: _repriced(search, state), state)

    def recommendation(self, search: Evaluator, state: Priced) -> Array:
        return self.inner.recommendation(search, state.inner)


def _repriced(search: Evaluator, state: Priced) -> Priced:
    equal, n, old, attempt = (
        search.objective.equality_mask,
        search.space.dim,
        state.prices,
        state.inner.current,
    )
    means, (multipliers, penalties) = state.sums[1] / state.sums[0], old
    limits, before, value = means[1:], state.last[1:], old.value(means, equal)
    soft = penalties * limits**2 < SOFT * abs(value - old.value(state.last, equal)) / n
    rate = jnp.where(soft | (STUCK * abs(limits - before) < abs(before)), 0.25, -1) / n**0.5
    active = jnp.where(equal, limits != 0, penalties * limits > -multipliers)
    multipliers += penalties * limits / DAMPING
    variances = state.sums[2] / state.sums[0] - means**2
    varies = variances > 10 * jnp.finfo(means.dtype).eps * means**2
    first = jnp.where(varies[1:], jnp.where(varies[0], variances[0], 1) ** 0.5 / variances[1:], 0)
    penalties = jnp.where(penalties > 0, penalties * 2 ** (rate * active), first)
    new = Prices(jnp.where(equal, multipliers, jnp.maximum(multipliers, 0)), penalties)
    restarted = attempt.gaussian.generation == 0
    new = select(
        restarted | ~jnp.isfinite(new.value(means, equal)), Prices(*[jnp.zeros_like(limits)] * 2), new
    )
    # New prices move all values, which is neither progress nor a lack of it.
    shift = jnp.nan_to_num(new.value(means, equal) - value)
    attempt = attempt._replace(best=attempt.best + shift, best_quartile=attempt.best_quartile + shift)
    return Priced(state.inner._replace(current=attempt), new, jnp.zeros_like(state.sums), means)
