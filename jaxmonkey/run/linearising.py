"""The compiled work at the answer of a fit: linearise its residuals and constraints, for the covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.least_squares import jacobian
from jaxmonkey.core.least_squares.covariance import MOST_DIM, Errors, Linearisation, Observations, errors
from jaxmonkey.core.least_squares.steps import MOST_ROUNDS, StepSearch, first_steps
from jaxmonkey.core.objective import Objective
from jaxmonkey.core.space import Space
from jaxmonkey.core.task import Task, numpy_rules
from jaxmonkey.core.xla.control_flow import any_run
from jaxmonkey.objective.arguments import stacks
from jaxmonkey.objective.losses import Loss
from jaxmonkey.objective.traced import MOST_ELEMENTS

COPIES = 8  # about this many arrays as large as a run's Jacobian are held at once


@numpy_rules()
def of_runs(
    task: Task, x: Array, loss: Loss, missing: Array, absolute_sigma: Array
) -> tuple[Array, Errors | None]:
    """The residuals and any errors of a JAX function. `x` and `missing` have any leading axes."""
    objective, runs, dim = task.objective, x.shape[:-1], x.shape[-1]
    own_args, with_args = stacks(objective)

    def of_run(run: tuple[list[Array], Array, Array]) -> tuple[Array, Errors | None]:
        args, answer, gaps = run
        own = with_args(args)
        observed = Observations(loss, _vector(own, answer), gaps, absolute_sigma)
        found = None if dim > MOST_DIM else _errors_in_jax(own, task.space, answer, observed)
        return loss.residuals(observed.vector), found

    at_once = min(math.prod(runs), MOST_ELEMENTS // (COPIES * max(objective.size, dim) * dim))
    # Constraints on the host cannot be mapped over rows of `args`.
    batch_size = None if at_once <= 1 or objective.on_host else at_once
    found = jax.lax.map(of_run, (own_args, x.reshape(-1, dim), missing.ravel()), batch_size=batch_size)
    return jax.tree.map(lambda leaf: leaf.reshape(runs + leaf.shape[1:]), found)


def _vector(objective: Objective, x: Array) -> Array:
    """What the user's function returns, before any loss."""
    function: Any = objective.function
    return function.all_at(x, jnp.zeros(2, jnp.uint32))[-1]


def _errors_in_jax(objective: Objective, space: Space, x: Array, observed: Observations) -> Errors:
    function: Any = objective.function
    modes: Any = objective.least_squares
    influence = observed.loss.influence(observed.vector)

    def values_at(point: Array) -> Array:
        return observed.loss.linearised(_vector(objective, point))

    def by_differences(is_needed: Array) -> tuple[Array, Array]:
        def one_round(carry: tuple[int, StepSearch]) -> tuple[int, StepSearch]:
            number, search = carry
            points, is_wanted = next_points(objective, space, x, search)
            changes = jax.lax.map(values_at, jnp.where(is_wanted[:, None], points, x)) - values_at(x)
            changes = jnp.where(is_wanted[:, None], changes, jnp.nan)
            return number + 1, after_round(search, x, points, changes, observed)

        def goes_on(carry: tuple[int, StepSearch]) -> Array:
            return (carry[0] < MOST_ROUNDS) & any_run(is_needed & carry[1].wanted.any())

        _, search = jax.lax.while_loop(goes_on, one_round, (0, StepSearch.about(space, x, len(influence))))
        return search.rows, search.error

    if not (modes.forward or modes.reverse):
        rows, error = by_differences(jnp.array(True))
        model = Linearisation.of_jacobian(rows, influence, error)
    elif jacobian.is_affordable(function, modes, space.dim):
        _, exact = jacobian.jacobian(values_at, function.program, modes, x)
        # JAX's derivative is NaN where it meets 0 times infinity, as that of (t / tau) ** 0.5 does at t = 0.
        is_exact = jnp.isfinite(exact).all(axis=1)
        rows, error = by_differences(~is_exact.all() & jnp.isfinite(influence).all())
        rows, error = jnp.where(is_exact[:, None], exact, rows), jnp.where(is_exact, 0, error)
        model = Linearisation.of_jacobian(rows, influence, error)
    else:
        _, pull_back = jax.vjp(values_at, x)
        matrix = jacobian.normal_matrix(values_at, pull_back, x)
        model = Linearisation.of_normal_equations(pull_back(influence)[0], matrix)
    return errors(space, x, model, _active_normals(objective, space, x), observed)


@jax.jit
@numpy_rules()
def next_points(objective: Objective, space: Space, x: Array, search: StepSearch) -> tuple[Array, Array]:
    """The points of a round of differences, and a mask of those that are needed and allowed."""
    points = search.points(space, x)
    return points, search.wanted & objective.allows(points)


@jax.jit
@numpy_rules()
def after_round(
    search: StepSearch, x: Array, points: Array, changes: Array, observed: Observations
) -> StepSearch:
    scatter = jnp.linalg.norm(observed.loss.influence(observed.vector))
    return search.after(x, points, changes, scatter)


@jax.jit
@numpy_rules()
def of_differences(
    objective: Objective, space: Space, x: Array, search: StepSearch, observed: Observations
) -> Errors:
    model = Linearisation.of_jacobian(search.rows, observed.loss.influence(observed.vector), search.error)
    return errors(space, x, model, _active_normals(objective, space, x), observed)


@jax.jit
@numpy_rules()
def is_allowed(objective: Objective, x: Array) -> Array:
    return objective.allows(x[None])[0]


def _active_normals(objective: Objective, space: Space, x: Array) -> Array:
    """The gradient of each constraint that is an equality or has no slack, and zeros for the others."""
    if not objective.constraints:
        return jnp.zeros((0, len(x)), x.dtype)
    steps = jnp.diag(first_steps(space, x))
    points = space.clip(jnp.concatenate([x[None], x + steps, x - steps]))
    keys, live = jnp.zeros((len(points), 2), jnp.uint32), jnp.ones(len(points), bool)
    columns = []
    for constraint, layout in zip(objective.constraints, objective.layouts, strict=True):
        table = constraint(points, keys, live)[0]
        columns.append(table[:, layout.totals : layout.size])
    values = jnp.hstack(columns)
    # An inequality is active if one step of the differences would take up its slack.
    is_active = objective.equality_mask | (values > 0).any(axis=0)
    return jnp.where(is_active[:, None], _central_differences(points, values).T, 0)


def _central_differences(points: Array, values: Array) -> Array:
    """From the centre, a point ahead on each axis, and one behind. The centre replaces a failed one."""
    dim = points.shape[1]
    usable = jnp.isfinite(values).all(axis=1, keepdims=True)
    points, values = jnp.where(usable, points, points[0]), jnp.where(usable, values, values[0])
    spans = jnp.diag(points[1 : dim + 1] - points[dim + 1 :])
    return (values[1 : dim + 1] - values[dim + 1 :]) / jnp.where(spans > 0, spans, 1)[:, None]
