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
from jaxmonkey.methods.cmaes.online import OnlineCMAES, OnlineState
from jaxmonkey.objective.constraints import equality_tolerance

MULTIPLIER_DAMPING = 5
# The paper's k1 and k2. A penalty grows if its term is small beside the change in the Lagrangian, or if its
# constraint changes little beside its own size.
K1, K2 = 10, 5


class Lagrangian(NamedTuple):
    multipliers: Array
    penalties: Array  # 0 until a constraint has been seen to vary

    def at(self, values: Array, is_equality: np.ndarray) -> Array:
        """The augmented Lagrangian. `values` has the objective first, and then each constraint."""
        # Below this threshold an inequality is inactive, and its term is constant.
        threshold = -self.multipliers / jnp.where(self.penalties > 0, self.penalties, 1)
        constraints = jnp.where(is_equality, values[..., 1:], jnp.maximum(values[..., 1:], threshold))
        terms = constraints * (self.multipliers + self.penalties / 2 * constraints)
        return values[..., 0] + terms.sum(axis=-1)


class LagrangianState(NamedTuple):
    inner: OnlineState  # the state of CMA-ES
    lagrangian: Lagrangian
    sums: Array  # over this generation, three rows: of 1, of each function's value, and of its square
    previous_means: Array  # each function's average over the generation before


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(Part):
    rows: int
    inner: OnlineCMAES

    def init(self, search: Evaluator, x: Array) -> LagrangianState:
        sums = jnp.zeros((3, 1 + len(search.objective.equality_mask)), x.dtype)
        return LagrangianState(
            inner=self.inner.init(search, x),
            lagrangian=Lagrangian(multipliers=sums[0, 1:], penalties=sums[0, 1:]),
            sums=sums,
            previous_means=sums[0],
        )

    def propose(
        self, search: Evaluator, state: LagrangianState, rng: Stream
    ) -> tuple[LagrangianState, Proposal]:
        inner, proposal = self.inner.propose(search, state.inner, rng)
        return state._replace(inner=inner), proposal

    def learn(self, search: Evaluator, state: LagrangianState, reply: Reply, rng: Stream) -> LagrangianState:
        samples: Any = reply.samples
        is_equality, dtype = search.objective.equality_mask, search.space.dtype
        satisfied = is_equality & (abs(samples.constraints) <= equality_tolerance(dtype))
        constraints = jnp.where(satisfied, 0, samples.constraints)
        # A very slack inequality is clipped, so that its square does not overflow.
        values = jnp.column_stack([samples.value, jnp.maximum(constraints, -(ceiling(dtype) ** 0.5))])
        valid = reply.done & (abs(values) < ceiling(dtype)).all(axis=1)
        powers = jnp.stack([jnp.ones_like(values), values, values**2])
        sums = state.sums + jnp.where(valid[:, None], powers, 0).sum(axis=1)

        # Until there are penalties, CMA-ES ranks by the usual score, with feasible points first.
        uses_lagrangian = valid & (state.lagrangian.penalties > 0).any()
        score = jnp.where(
            uses_lagrangian, finite_or_worst(state.lagrangian.at(values, is_equality)), reply.score
        )
        rescored = reply._replace(samples=samples._replace(score=score))
        inner = self.inner.learn(search, state.inner, rescored, rng)
        return state._replace(inner=inner, sums=sums)

    def adapt(self, search: Evaluator, state: LagrangianState, rng: Stream) -> LagrangianState:
        state = state._replace(inner=self.inner.adapt(search, state.inner, rng))
        # A generation may span several batches. The multipliers wait for its end, since they oscillate if
        # they change faster than the mean can follow.
        is_full = state.sums[0, 0] > self.rows * (self.inner.batches(search, state.inner) - 1)
        generation_ended = is_full | (state.inner.current.gaussian.generation == 0)
        return only_if(generation_ended, lambda state: _update_lagrangian(search, state), state)

    def is_independent(self, state: LagrangianState) -> Array:
        return self.inner.is_independent(state.inner)

    def recommendation(self, search: Evaluator, state: LagrangianState) -> Array:
        return self.inner.recommendation(search, state.inner)


def _update_lagrangian(search: Evaluator, state: LagrangianState) -> LagrangianState:
    """New multipliers and penalties, from the averages of the generation that has just ended."""
    is_equality, old, attempt = search.objective.equality_mask, state.lagrangian, state.inner.current
    means = state.sums[1] / state.sums[0]
    multipliers = old.multipliers + old.penalties * means[1:] / MULTIPLIER_DAMPING
    adapted = _adapted_penalties(search, old, means, state.previous_means)
    new = Lagrangian(
        multipliers=jnp.where(is_equality, multipliers, jnp.maximum(multipliers, 0)),
        penalties=jnp.where(old.penalties > 0, adapted, _initial_penalties(state.sums, means)),
    )
    zeros = jnp.zeros_like(multipliers)
    resets = (attempt.gaussian.generation == 0) | ~jnp.isfinite(new.at(means, is_equality))
    new = select(resets, Lagrangian(multipliers=zeros, penalties=zeros), new)

    # The update shifts all scores. The test for a restart must not take that for progress or stagnation.
    shift = jnp.nan_to_num(new.at(means, is_equality) - old.at(means, is_equality))
    attempt = attempt._replace(best=attempt.best + shift, best_quartile=attempt.best_quartile + shift)
    return LagrangianState(
        inner=state.inner._replace(current=attempt),
        lagrangian=new,
        sums=jnp.zeros_like(state.sums),
        previous_means=means,
    )


def _adapted_penalties(search: Evaluator, old: Lagrangian, means: Array, previous_means: Array) -> Array:
    """The penalty of each active constraint grows slowly if it is too weak, and otherwise shrinks."""
    is_equality, n = search.objective.equality_mask, search.space.dim
    constraints, previous = means[1:], previous_means[1:]
    change = abs(old.at(means, is_equality) - old.at(previous_means, is_equality))
    negligible = old.penalties * constraints**2 < K1 * change / n
    stagnant = K2 * abs(constraints - previous) < abs(previous)
    exponent = jnp.where(negligible | stagnant, 0.25, -1) / n**0.5
    active = jnp.where(is_equality, constraints != 0, old.penalties * constraints > -old.multipliers)
    return old.penalties * 2 ** (exponent * active)


def _initial_penalties(sums: Array, means: Array) -> Array:
    """Those at which each constraint's term varies over a generation about as much as the objective."""
    variances = sums[2] / sums[0] - means**2
    varies = variances > 10 * jnp.finfo(means.dtype).eps * means**2
    objective_deviation = jnp.where(varies[0], variances[0], 1) ** 0.5
    return jnp.where(varies[1:], objective_deviation / variances[1:], 0)
