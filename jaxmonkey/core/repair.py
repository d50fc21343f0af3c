"""Projection onto equalities, which a random search would never hit, and into `keep_feasible` inequalities.

It is Newton's method for an underdetermined system, with steps of least norm. It stays in the box, and
leaves integer variables alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.differences import signed_step
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import any_run
from jaxmonkey.objective.constraints import Layout, equality_tolerance
from jaxmonkey.objective.traced import TracedFunction

MAX_STEPS = 20
MAX_STEPS_KEEP_FEASIBLE = 60
OVERSHOOT = 1.5  # so that a step lands inside an inequality, and not just short of it
DIFFERENCE_BLOCK_ELEMENTS = 2**20  # finite differences are taken in blocks, which bounds their memory


class NewtonState(NamedTuple):
    iteration: Array
    points: Array
    pending: Array  # for each point, whether it may need another step
    calls: Array  # of host constraints, for each point


def repair(
    constraints: Sequence[Any],
    layouts: Sequence[Layout],
    space: Space,
    points: Array,
    live: Array,
    unprojected: Array,
) -> tuple[Array, Array | None]:
    """The points with the `live` ones projected, and the calls of host constraints that each took.

    With `unprojected`, only the constraints whose layout is `guarded` or `exact` are enforced.
    """
    enforced = [pair for pair in zip(constraints, layouts, strict=True) if pair[1].totals > 1]
    if not enforced:
        return points, None
    scaling = _scaling(space)
    tolerance = equality_tolerance(space.dtype) / 10
    max_steps = MAX_STEPS_KEEP_FEASIBLE if any(layout.guarded for _, layout in enforced) else MAX_STEPS

    def iterate(state: NewtonState) -> NewtonState:
        points, pending, calls = state.points, state.pending, state.calls
        equations = []  # pairs of residuals and their Jacobians
        violated = jnp.zeros_like(pending)
        for constraint, layout in enforced:
            needed = pending if layout.guarded or layout.exact else pending & ~unprojected
            values, jacobians = _linearise(constraint, slice(1, layout.totals), space, points, needed)
            calls += jnp.where(needed, 0 if isinstance(constraint, TracedFunction) else space.dim + 1, 0)
            residuals = jnp.where(layout.exact | ~unprojected[..., None], values[:, : layout.errors], 0)
            equations.append((residuals, jacobians[:, : layout.errors]))
            violated |= abs(residuals).max(axis=1, initial=0) > tolerance
            if layout.guarded:  # the last column is the violation of the `keep_feasible` inequalities
                equations.append(_as_equation(values[:, -1:], jacobians[:, -1:], points))
                violated |= values[:, -1] > 0
        residuals, jacobians = (jnp.concatenate(blocks, axis=1) for blocks in zip(*equations, strict=True))
        steps = jax.vmap(_newton_step, (None, None, 0, 0, 0))(space, scaling, points, residuals, jacobians)
        pending &= violated & jnp.isfinite(steps).all(1)
        points = jnp.where(pending[:, None], space.clip(points + steps), points)
        return NewtonState(iteration=state.iteration + 1, points=points, pending=pending, calls=calls)

    def unfinished(state: NewtonState) -> Array:
        return any_run((state.iteration < max_steps) & state.pending.any())

    if not any(layout.guarded or layout.exact for _, layout in enforced):
        live &= ~unprojected
    no_calls = jnp.zeros(len(points), jnp.int32)
    start = NewtonState(iteration=jnp.int32(0), points=points, pending=live, calls=no_calls)
    end = lax.while_loop(unfinished, iterate, start)
    return end.points, end.calls


def _scaling(space: Space) -> Array:
    """The diagonal of the norm's inverse metric: wide variables move most, and integers not at all."""
    scaling = jnp.broadcast_to(space.width / space.width.max(), (space.dim,)) ** 2
    return scaling if space.integers is None else jnp.where(space.integers, 0, scaling)


def _as_equation(violation: Array, jacobians: Array, points: Array) -> tuple[Array, Array]:
    """A violated inequality as an equation whose root is inside by more than rounding. Otherwise, zeros."""
    rounding = jnp.finfo(points.dtype).eps * abs(jacobians * points[:, None]).sum(axis=2)
    residuals = jnp.where(violation > 0, OVERSHOOT * violation + rounding, 0)
    return residuals, jnp.where(violation[..., None] > 0, jacobians, 0)


def _newton_step(space: Space, scaling: Array, x: Array, residuals: Array, jacobian: Array) -> Array:
    """The step of least norm, solved again without the variables that it would push through a bound."""

    def least_norm(scaling: Array) -> Array:
        gram = _precise_matmul(jacobian * scaling, jacobian.T)
        ridge = jnp.diag(gram) * 100 * jnp.finfo(x.dtype).eps + jnp.finfo(x.dtype).tiny ** 0.5
        return -scaling * _precise_matmul(jnp.linalg.solve(gram + jnp.diag(ridge), residuals), jacobian)

    step = least_norm(scaling)
    blocked = ((x <= space.floor) & (step < 0)) | ((x >= space.ceiling) & (step > 0))
    return least_norm(jnp.where(blocked, 0, scaling))


def _precise_matmul(a: Array, b: Array) -> Array:
    """A GPU's default for float32 keeps 10 bits, which is far coarser than an equality's tolerance."""
    return jnp.matmul(a, b, precision="highest")


def derivative(constraint: Any, columns: slice, points: Array) -> tuple[Array, Array] | None:
    """Some of a constraint's values at each point, and their Jacobians, if JAX can differentiate it."""
    if not isinstance(constraint, TracedFunction):
        return None

    def values_twice(x: Array) -> tuple[Array, Array]:
        values = constraint.at(x, jnp.zeros(2, jnp.uint32))[columns]
        return values, values

    # A `while_loop` has no reverse derivative, a `custom_vjp` no forward one, and a callback neither.
    reverse = columns.stop - columns.start <= points.shape[1] or constraint.program.has_own_derivative
    differentiate = jax.jacrev if reverse else jax.jacfwd
    try:
        jacobians, values = jax.vmap(differentiate(values_twice, has_aux=True))(points)
    except (ValueError, NotImplementedError):
        return None
    return values, jacobians


def _linearise(
    constraint: Any, columns: slice, space: Space, points: Array, live: Array
) -> tuple[Array, Array]:
    """`derivative`, by finite differences where JAX has none, or has one that is not finite."""
    if (automatic := derivative(constraint, columns, points)) is None:
        return _by_differences(constraint, columns, space, points, live)
    values, jacobians = automatic
    failed = live[:, None, None] & jnp.isfinite(values)[..., None] & ~jnp.isfinite(jacobians)

    def mended() -> Array:
        return jnp.where(failed, _by_differences(constraint, columns, space, points, live)[1], jacobians)

    return values, lax.cond(any_run(failed.any()), mended, lambda: jacobians)


def _by_differences(
    constraint: Any, columns: slice, space: Space, points: Array, live: Array
) -> tuple[Array, Array]:
    steps = signed_step(space, points, jnp.finfo(space.dtype).eps ** 0.5 * space.width)
    keys = jnp.zeros((len(points), 2), jnp.uint32)

    def values_along(axis: Array) -> Array:
        """Axis -1 matches no coordinate, and so gives the values at the points themselves."""
        neighbours = space.clip(points + steps * (jnp.arange(space.dim) == axis))
        return constraint(neighbours, keys, live)[0][:, columns]

    block = min(space.dim + 1, max(1, DIFFERENCE_BLOCK_ELEMENTS // points.size))
    values = lax.map(values_along, jnp.arange(-1, space.dim), batch_size=block)
    differences = (values[1:] - values[0]).transpose(1, 2, 0)
    return values[0], differences / jnp.where(steps == 0, 1, steps)[:, None]
