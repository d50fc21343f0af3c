"""SQP's Jacobian: from JAX where it has one, and otherwise by finite differences, a batch at a time."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import differences
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.constrained.sqp_model import widths
from jaxmonkey.methods.constrained.sqp_state import (
    DIFFERENTIATING,
    SOLVING_QP,
    UPDATING_MODEL,
    SQPState,
)

MAX_DIFFERENCE_STEP = 0.01


def free_variables(space: Space) -> Array:
    """A mask of the variables that SQP moves: those that are neither fixed nor integers."""
    free = jnp.broadcast_to(space.width > 0, (space.dim,))
    return free if space.integers is None else free & ~space.integers


def difference_axes(space: Space, first: Array, rows: int) -> Array:
    """For each row of the next batch, a mask of the axis along which it takes a difference, if any.

    The first row takes free variable number `first`.
    """
    free = free_variables(space)
    return free & (jnp.cumsum(free) - 1 == first + jnp.arange(rows)[:, None])


def perturbed(space: Space, x: Array, relative_step: Any) -> Array:
    """`x` with a difference step in every coordinate. Far from 0 it is longer, to outgrow rounding."""
    step = relative_step * widths(space) * jnp.sqrt(jnp.maximum(abs(x) / widths(space), 1))
    return differences.neighbour(space, x, step)


def record_derivatives(
    space: Space, state: SQPState, reply: Reply, values: Array, has_gradient: bool
) -> SQPState:
    """The state after a batch of differences. `values` has the objective and constraints of each row.

    With `has_gradient`, the first batch asks JAX alone, and counts as one in `axes_done`.
    """
    model, descent, rows = state.model, state.descent, len(values)
    is_from_jax = has_gradient & (descent.axes_done == 0)
    axes = difference_axes(space, descent.axes_done - has_gradient, rows) & ~is_from_jax
    steps = (axes * (reply.samples.x - model.x) / widths(space)).sum(axis=1, keepdims=True)
    quotients = jnp.nan_to_num((values - model.values) / steps, nan=0, posinf=0, neginf=0)
    estimate = jnp.where(
        axes.any(axis=0)[:, None], row(quotients, axes.argmax(axis=0)), state.difference_jacobian
    )
    axes_done = descent.axes_done + jnp.where(is_from_jax, 1, rows)

    autodiff = jnp.full_like(model.jacobian, jnp.inf)
    if reply.jacobian is not None:
        autodiff = autodiff.at[1:].set(reply.jacobian)
    if has_gradient:
        autodiff = autodiff.at[0].set(reply.gradient[0])  # type: ignore[index]
    is_exact = is_from_jax & (jnp.isfinite(autodiff) | ~free_variables(space)).all()
    # Only the first batch at an iterate asks JAX for derivatives.
    autodiff = jnp.where(descent.axes_done == 0, (autodiff * widths(space)).T, state.autodiff_jacobian)

    # An objective whose output is rounded looks flat over a short step, so a zero gradient is tried again.
    complete = is_exact | (axes_done - has_gradient >= free_variables(space).sum())
    retries = complete & (estimate[:, 0] == 0).all() & (descent.difference_step < MAX_DIFFERENCE_STEP)
    retries &= (not has_gradient) & free_variables(space).any()
    longer_step = jnp.minimum(1000 * descent.difference_step, MAX_DIFFERENCE_STEP)
    descent = descent._replace(
        phase=jnp.where(complete & ~retries, UPDATING_MODEL, DIFFERENTIATING).astype(jnp.int32),
        axes_done=jnp.where(complete, 0, axes_done),
        difference_step=jnp.where(retries, longer_step, descent.difference_step),
    )
    return state._replace(descent=descent, difference_jacobian=estimate, autodiff_jacobian=autodiff)


def update_model(space: Space, state: SQPState) -> SQPState:
    """Give the finished Jacobian to the model, with JAX's entries wherever they are finite."""
    descent, autodiff = state.descent, state.autodiff_jacobian
    jacobian = jnp.where(jnp.isfinite(autodiff), autodiff, state.difference_jacobian).T
    jacobian = jnp.where(free_variables(space), jacobian, 0)
    model = state.model.with_jacobian(jacobian, descent.step, descent.iteration, descent.consistent)
    return state._replace(model=model, descent=descent._replace(phase=jnp.int32(SOLVING_QP)))
