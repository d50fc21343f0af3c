"""The compiled work at the answer of a fit: linearise its residuals and constraints, for the covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.least_squares import jacobian
from jaxmonkey.core.least_squares.covariance import (
    MOST_DIM,
    Linearisation,
    covariance,
    difference_points,
    difference_quotients,
)
from jaxmonkey.core.objective import Objective
from jaxmonkey.core.space import Space
from jaxmonkey.core.task import Task, numpy_rules
from jaxmonkey.objective.arguments import stacks
from jaxmonkey.objective.traced import MOST_ELEMENTS

COPIES = 8  # about this many arrays as large as a run's Jacobian are held at once


@numpy_rules()
def of_runs(task: Task, x: Array, absolute_sigma: Array) -> tuple[Array, Array | None]:
    """The residuals and any covariance of a JAX function, at answers `x` with any leading axes."""
    objective, runs, dim = task.objective, x.shape[:-1], x.shape[-1]
    own_args, with_args = stacks(objective)

    def of_run(run: tuple[list[Array], Array]) -> tuple[Array, Array | None]:
        args, answer = run
        return _of_run(with_args(args), task.space, answer, absolute_sigma)

    at_once = min(math.prod(runs), MOST_ELEMENTS // (COPIES * max(objective.size, dim) * dim))
    # Constraints on the host cannot be mapped over rows of `args`.
    batch_size = None if at_once <= 1 or objective.on_host else at_once
    found = jax.lax.map(of_run, (own_args, x.reshape(-1, dim)), batch_size=batch_size)
    return jax.tree.map(lambda leaf: leaf.reshape(runs + leaf.shape[1:]), found)


def _of_run(objective: Objective, space: Space, x: Array, absolute_sigma: Array) -> tuple[Array, Any]:
    function: Any = objective.function
    modes: Any = objective.least_squares
    key = jnp.zeros(2, jnp.uint32)
    residuals_at = jacobian.residual_function(function, key)
    if space.dim > MOST_DIM:
        return residuals_at(x), None

    def by_differences() -> tuple[Array, Array]:
        points = allowed_points(objective, space, x)
        values = jax.lax.map(residuals_at, points)
        return values[0], difference_quotients(points, values)

    if not (modes.forward or modes.reverse):
        model = Linearisation.of_jacobian(*by_differences(), is_exact=False)
    elif jacobian.is_affordable(function, modes, space.dim):
        residuals, rows = jacobian.jacobian(function, modes, x, key)
        # JAX's derivative is NaN where it meets 0 times infinity, as that of (t / tau) ** 0.5 does at t = 0.
        is_exact = jnp.isfinite(rows).all()
        residuals, rows = jax.lax.cond(is_exact, lambda: (residuals, rows), by_differences)
        model = Linearisation.of_jacobian(residuals, rows, is_exact)
    else:
        model = Linearisation.of_normal_equations(
            *jacobian.normal_equations(function, modes, space, x, key)[:3]
        )
    return model.residuals, covariance(space, x, model, _active_normals(objective, space, x), absolute_sigma)


@jax.jit
@numpy_rules()
def of_differences(
    objective: Objective, space: Space, points: Array, values: Array, absolute_sigma: Array
) -> Array:
    """The covariance, from the residuals `values` at the `allowed_points`."""
    model = Linearisation.of_jacobian(values[0], difference_quotients(points, values), is_exact=False)
    return covariance(space, points[0], model, _active_normals(objective, space, points[0]), absolute_sigma)


@jax.jit
@numpy_rules()
def allowed_points(objective: Objective, space: Space, x: Array) -> Array:
    """The points of the differences. `x` stands in for one that `keep_feasible` forbids."""
    points = difference_points(space, x)
    return jnp.where(objective.allows(points)[:, None], points, x)


@jax.jit
@numpy_rules()
def is_allowed(objective: Objective, x: Array) -> Array:
    return objective.allows(x[None])[0]


def _active_normals(objective: Objective, space: Space, x: Array) -> Array:
    """The gradient of each constraint that is an equality or has no slack, and zeros for the others."""
    if not objective.constraints:
        return jnp.zeros((0, len(x)), x.dtype)
    points = difference_points(space, x)
    keys, live = jnp.zeros((len(points), 2), jnp.uint32), jnp.ones(len(points), bool)
    columns = []
    for constraint, layout in zip(objective.constraints, objective.layouts, strict=True):
        table = constraint(points, keys, live)[0]
        columns.append(table[:, layout.totals : layout.size])
    values = jnp.hstack(columns)
    normals = difference_quotients(points, values).T
    # An inequality is active if one step of the differences would take up its slack.
    is_active = objective.equality_mask | (values > 0).any(axis=0)
    return jnp.where(is_active[:, None], normals, 0)
