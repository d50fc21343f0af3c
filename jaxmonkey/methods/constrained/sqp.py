"""Multistart sequential quadratic programming in a trust region, after Fletcher's Sl1QP.

A descent alternates batches that estimate the Jacobian (`sqp_jacobian`) with trials of the step that the QP
subproblem gives (`sqp_step`). This file proposes those batches, and chooses where the next descent starts.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.methods.constrained.sqp_jacobian import (
    difference_axes,
    free_variables,
    perturbed,
    record_derivatives,
    update_model,
)
from jaxmonkey.methods.constrained.sqp_model import Model, widths
from jaxmonkey.methods.constrained.sqp_state import (
    DIFFERENTIATING,
    ENDED,
    SOLVING_QP,
    STARTING,
    UPDATING_MODEL,
    SQPDescent,
    SQPState,
)
from jaxmonkey.methods.constrained.sqp_step import judge_trial, solve_subproblem, step_fractions


@dataclasses.dataclass(frozen=True)
class SQP(Part):
    rows: int
    gradients: bool = False
    trials: int = 1  # the fractions of a step that it tries at a time

    def needs(self, search: Evaluator) -> Needs:
        return Needs(gradients=int(self.takes_gradients(search)), jacobian=True)

    def takes_gradients(self, search: Evaluator) -> bool:
        return self.gradients and search.objective.differentiable and not search.objective.hosted

    def attempts(self, state: SQPState) -> Array:
        return state.descents

    def minima(self, state: SQPState) -> Population:
        return Population(state.minimum_x[None], state.minimum_score[None])

    def init(self, search: Evaluator, x: Array) -> SQPState:
        model = Model.blank(x, functions=1 + len(search.objective.equality_mask))
        model = model._replace(is_inherited=jnp.array(False) if search.space.choices else None)
        return SQPState(
            model=model,
            descent=SQPDescent.start(model),
            difference_jacobian=model.jacobian.T,
            autodiff_jacobian=model.jacobian.T,
            best_score=search.best.score,
            descents=jnp.int32(0),
            minimum_x=x,
            minimum_score=jnp.full((), jnp.inf, x.dtype),
        )

    def warm_started(self, search: Evaluator, state: SQPState, x: Array) -> SQPState:
        new, old = self.init(search, x), state.model
        if old.is_inherited is None:
            return new
        return new._replace(
            model=new.model._replace(hessian=old.hessian, is_inherited=old.hessian_scaled | old.is_inherited)
        )

    def propose(self, search: Evaluator, state: SQPState, rng: Stream) -> tuple[SQPState, Proposal]:
        space, descent = search.space, state.descent
        differentiating = descent.phase == DIFFERENTIATING
        x = _iterate(search, state)
        neighbours, differences = self._difference_points(search, x, descent)
        # The step is zero while starting, so that the trial point is then the start itself.
        trials = x + step_fractions(space, self.rows, self.trials)[:, None] * descent.step * widths(space)
        if space.choices:
            trials = _snapped(space, trials)
        points = jnp.where(differentiating, neighbours, trials)
        wanted = jnp.where(
            differentiating, jnp.maximum(differences, 1), jnp.where(descent.phase == STARTING, 1, self.trials)
        )
        with_gradient = differentiating & (descent.axes_done == 0) & (jnp.arange(self.rows) == 0)
        proposal = Proposal(points, wanted, with_gradient=with_gradient, unprojected=True)
        return state._replace(model=state.model._replace(x=x)), proposal

    def informed(self, search: Evaluator, state: SQPState, reply: Reply) -> SQPState:
        """If the search's first batch began with this part's starting point, that is not paid for twice."""
        is_first = (search.nfev <= len(reply.done)) & (state.descent.phase == STARTING) & reply.done[0]
        started = judge_trial(search, state, reply, _values(search, reply), 1)
        is_start = (reply.samples.x[0] == state.model.x).all() & (started.descent.phase == DIFFERENTIATING)
        return select(is_first & is_start, started, state)

    def learn(self, search: Evaluator, state: SQPState, reply: Reply, rng: Stream) -> SQPState:
        values = _values(search, reply)
        state = state._replace(
            minimum_score=jnp.full_like(state.minimum_score, jnp.inf),
            best_score=jnp.minimum(state.best_score, reply.score.min()),
        )
        after_trial = judge_trial(search, state, reply, values, self.trials)
        after_differences = record_derivatives(
            search.space, state, reply, values, self.takes_gradients(search)
        )
        return select(state.descent.phase == DIFFERENTIATING, after_differences, after_trial)

    def adapt(self, search: Evaluator, state: SQPState, rng: Stream) -> SQPState:
        state = only_if(state.descent.phase == UPDATING_MODEL, lambda s: update_model(search.space, s), state)
        state = only_if(state.descent.phase == SOLVING_QP, lambda s: solve_subproblem(search, s), state)
        return only_if(state.descent.phase == ENDED, lambda s: _restart(search, s, rng), state)

    def _difference_points(self, search: Evaluator, x: Array, descent: SQPDescent) -> tuple[Array, Array]:
        """The next batch for the Jacobian at `x`, and how many of its rows are needed."""
        has_gradient = self.takes_gradients(search)
        axes = difference_axes(search.space, descent.axes_done - has_gradient, self.rows)
        axes &= ~(has_gradient & (descent.axes_done == 0))  # that batch is `x` itself, with JAX's derivatives
        points = jnp.where(axes, perturbed(search.space, x, descent.difference_step), x)
        return points, axes.any(axis=1).sum()


def _values(search: Evaluator, reply: Reply) -> Array:
    """For each row, the objective and then the constraints."""
    samples: Any = reply.samples
    return (
        jnp.column_stack([samples.value, samples.constraints])
        if search.constrained
        else samples.score[:, None]
    )


def _snapped(space: Space, points: Array) -> Array:
    """A switch that is off may leave a variable only a bound or 0, which a step misses by rounding."""
    reach = 100 * jnp.finfo(space.dtype).eps * space.width
    for value in (0, space.floor, space.ceiling):
        points = jnp.where(abs(points - value) < reach, value, points)
    return points


def _clearly_below(score: Array, other: Array) -> Array:
    return score + jnp.finfo(score.dtype).eps ** 0.5 * abs(score) < other


def _iterate(search: Evaluator, state: SQPState) -> Array:
    """The current point. A descent starts at the search's best point if another part has found a better."""
    space, best = search.space, search.best.x
    if space.integers is not None:
        # The evaluation cache keeps no constraint values, so the point is moved a little to miss it.
        best = jnp.where(
            free_variables(space), perturbed(space, best, 100 * jnp.finfo(space.dtype).eps), best
        )
    overtaken = _clearly_below(search.best.score, state.best_score)
    return jnp.where((state.descent.phase == STARTING) & overtaken, best, state.model.x)


def _restart(search: Evaluator, state: SQPState, rng: Stream) -> SQPState:
    """Start at the best point with a few new coordinates, or at random."""
    space = search.space
    point_rng, choice_rng, crossover_rng = rng.split(3)
    draws = crossover_rng.uniform((space.dim,))
    is_redrawn = draws <= jnp.maximum(draws.min(), 1.5 / space.dim)  # at least one coordinate
    x = jnp.where(is_redrawn | choice_rng.chance(0.5), space.sample(point_rng), search.best.x)
    return state._replace(
        model=state.model._replace(x=x), descent=SQPDescent.start(state.model), descents=state.descents + 1
    )
