"""SQP's trust-region step: solve the QP subproblem, and then accept, correct or reject its trial point.

A second-order correction counters the Maratos effect (Nocedal and Wright 2006, sections 15.5 and 18.5).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import minima
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.core.xla.kernels import matmul, row
from jaxmonkey.methods.constrained.qp import QuadraticProgram, solve
from jaxmonkey.methods.constrained.sqp_jacobian import free_variables, perturbed
from jaxmonkey.methods.constrained.sqp_model import Model, widths
from jaxmonkey.methods.constrained.sqp_state import (
    DIFFERENTIATING,
    ENDED,
    SOLVING_QP,
    STARTING,
    TRYING_STEP,
    SQPDescent,
    SQPState,
)

INITIAL_RADIUS = 1.0
ACCEPTABLE_RATIO, GOOD_RATIO = 0.01, 0.7  # of the actual reduction to the predicted one
MAX_CORRECTIONS = 2  # of one step
MAX_MARGIN_FACTOR = 1000
# A descent is abandoned when its predicted reduction is below this share of its gap to the best score.
MIN_PREDICTED_SHARE = 1e-4


def solve_subproblem(search: Evaluator, state: SQPState) -> SQPState:
    """Find the next trial step, or end the descent."""
    space, model, descent = search.space, state.model, state.descent
    is_equality = search.objective.equality_mask
    constraints = model.values[1:] + _margins(search, model, descent)
    lower, upper = _step_bounds(space, model.x, descent)
    qp = QuadraticProgram(
        gradient=model.jacobian[0],
        hessian=model.hessian,
        constraints=constraints + descent.linearisation_error,
        jacobian=model.jacobian[1:],
        lower=lower,
        upper=upper,
    )
    step, multipliers, consistent = solve(qp, is_equality)

    # A corrected step is judged by the merit function and the prediction of the step that it corrects.
    is_correction = descent.corrections > 0
    model = select(is_correction, model, model.with_multipliers(multipliers))
    changes = matmul(model.jacobian, step)
    penalty_term = model.penalty_term(constraints, is_equality)
    linear_reduction = penalty_term - model.penalty_term(constraints + changes[1:], is_equality) - changes[0]
    predicted = linear_reduction - matmul(step, matmul(model.hessian, step)) / 2
    predicted = jnp.where(is_correction, descent.predicted_reduction, predicted)

    stationary = ~(predicted > model.merit_error(space))
    # How far the merit must fall for this descent to matter: to the best score, and at least to feasibility.
    gap = jnp.maximum(model.values[0] + penalty_term - search.tally.score_to_beat, penalty_term)
    unpromising = ~((predicted >= MIN_PREDICTED_SHARE * gap) | stationary)
    ends = (stationary & descent.feasible) | unpromising | _has_stalled(space, descent)
    descent = descent._replace(
        phase=jnp.where(ends, ENDED, TRYING_STEP).astype(jnp.int32),
        # A stationary point that is infeasible is so by rounding, and the next step aims farther inside.
        margin_factor=jnp.where(stationary, 4 * descent.margin_factor, descent.margin_factor),
        step=step,
        predicted_reduction=jnp.maximum(predicted, model.merit_error(space)),
        consistent=jnp.where(is_correction, descent.consistent, consistent),
    )
    # Differences leave the model too rough to call a point stationary, so the trust region shrinks instead.
    converged = ends & descent.feasible & ~unpromising & ~descent.at_wall
    x, score = select(converged, (model.x, model.values[0]), (state.minimum_x, state.minimum_score))
    return state._replace(model=model, descent=descent, minimum_x=x, minimum_score=score)


def step_fractions(space: Space, rows: int, trials: int) -> Array:
    """The share of the step that each row tries. They halve, or with many `trials` span 1 to 1/256."""
    return jnp.asarray(0.5 ** (np.arange(rows) * min(1, 8 / trials)), space.dtype)


def judge_trial(search: Evaluator, state: SQPState, reply: Reply, values: Array, trials: int) -> SQPState:
    """The state after a trial step, or after a starting point, which is accepted if its values are finite."""
    space, model, descent = search.space, state.model, state.descent
    is_equality, starting = search.objective.equality_mask, descent.phase == STARTING
    margins = _margins(search, model, descent)

    # The trial point is the row that reduces the merit function most.
    valid = reply.done & jnp.isfinite(values).all(axis=1)
    new_terms = model.penalty_term(values[..., 1:] + margins, is_equality)
    old_term = model.penalty_term(model.values[1:] + margins, is_equality)
    reductions = jnp.where(valid, model.values[0] - values[:, 0] + (old_term - new_terms), -jnp.inf)
    k = jnp.where(starting, 0, jnp.argmax(reductions)) if trials > 1 else 0
    x, trial_values, is_valid = row(reply.samples.x, k), row(values, k), row(valid, k)
    fraction = row(step_fractions(space, len(values), trials), k)
    step = (x - model.x) / widths(space)
    predicted = descent.predicted_reduction * fraction
    ratio = (row(reductions, k) + model.merit_error(space)) / predicted

    # The step is corrected if the constraints' curvature explains over half of its shortfall.
    linearised = model.values[1:] + matmul(model.jacobian[1:], step)
    lost_to_curvature = row(new_terms, k) - model.penalty_term(linearised + margins, is_equality)
    corrects = (ratio < GOOD_RATIO) & (lost_to_curvature > 0.5 * (1 - ratio) * predicted)
    corrects &= (descent.corrections < MAX_CORRECTIONS) & ~starting & is_valid
    accepts = is_valid & (starting | (~corrects & (ratio > ACCEPTABLE_RATIO)))

    # The first failure on a bound is blamed on the bound, and not on the radius.
    failed_on_bound = ~is_valid & _is_on_bound(space, x) & ~descent.avoids_bounds
    radius = _next_radius(descent, abs(descent.step).max() * fraction, ratio, accepts)
    radius = jnp.where(corrects | failed_on_bound, descent.radius, radius)
    descent = descent._replace(
        phase=jnp.where(accepts, DIFFERENTIATING, jnp.where(starting, ENDED, SOLVING_QP)).astype(jnp.int32),
        iteration=descent.iteration + (accepts & ~starting),
        feasible=jnp.where(accepts, search.feasible(row(reply.score, k)), descent.feasible),
        radius=jnp.where(starting, INITIAL_RADIUS, radius),
        difference_step=jnp.maximum(descent.difference_step, jnp.finfo(space.dtype).eps ** 0.5),
        step=step,
        linearisation_error=jnp.where(corrects, trial_values[1:] - linearised, 0),
        corrections=jnp.where(corrects, descent.corrections + 1, 0),
        rejections=jnp.where(accepts, 0, descent.rejections + ~corrects),
        avoids_bounds=descent.avoids_bounds | failed_on_bound,
        at_wall=minima.are_near(space, x, model.x) & (descent.at_wall | ~is_valid),
    )
    x, trial_values = select(accepts, (x, trial_values), (model.x, model.values))
    return state._replace(model=model._replace(x=x, values=trial_values), descent=descent)


def _next_radius(descent: SQPDescent, length: Array, ratio: Array, accepted: Array) -> Array:
    # After a good step the radius is kept, but within 2.5 to 30 times that step's length.
    expanded = jnp.where(ratio > GOOD_RATIO, jnp.clip(descent.radius, 2.5 * length, 30 * length), length)
    shrunk = length * jnp.where(descent.rejections < 2, 0.35, 0.1)
    return jnp.where(accepted, expanded, shrunk)


def _step_bounds(space: Space, x: Array, descent: SQPDescent) -> tuple[Array, Array]:
    """The trust region within the box. To avoid the bounds, a step goes at most 90% of the way to one."""
    radius = descent.radius * free_variables(space)
    scale = jnp.where(descent.avoids_bounds, 0.9, 1) / widths(space)
    lower = jnp.maximum((space.floor - x) * scale, -radius)
    upper = jnp.minimum((space.ceiling - x) * scale, radius)
    return lower, upper


def _has_stalled(space: Space, descent: SQPDescent) -> Array:
    min_radius = jnp.where(descent.feasible, descent.difference_step / 100, jnp.finfo(space.dtype).eps)
    too_long = descent.iteration > 100 + 10 * space.dim
    return ~(descent.radius > min_radius) | too_long | (descent.margin_factor > MAX_MARGIN_FACTOR)


def _is_on_bound(space: Space, x: Array) -> Array:
    distances = jnp.minimum(x - space.floor, space.ceiling - x)
    return (free_variables(space) & (distances < 1e-6 * space.width)).any()


def _margins(search: Evaluator, model: Model, descent: SQPDescent) -> Array:
    """How much to tighten each inequality, which has no tolerance and must hold in spite of rounding.

    A `keep_feasible` one must also hold at the points of the finite differences.
    """
    space = search.space
    is_equality, keep_feasible = search.objective.constraint_masks()
    margins = jnp.where(is_equality, 0, descent.margin_factor * model.rounding_errors(space)[1:])
    if not keep_feasible.any():
        return margins
    steps = abs(perturbed(space, model.x, descent.difference_step) - model.x) / widths(space)
    return margins + jnp.where(keep_feasible, 1.5 * abs(model.jacobian[1:] * steps).max(axis=1), 0)
