"""Moves points onto equalities, which a random search would never hit, and inside `keep_feasible` limits."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import any_run
from jaxmonkey.objective.constraints import Layout, equality_tolerance
from jaxmonkey.objective.traced import TracedFunction

NEWTON_STEPS, GUARDED_STEPS = 20, 60
OVERSHOOT = 1.5  # so that a step lands inside an inequality, and not just short of it
PROBE_ELEMENTS = 2**20  # finite differences go in blocks of this size


def repair(
    constraints: Sequence[Any],
    layouts: Sequence[Layout],
    space: Space,
    points: Array,
    live: Array,
    unprojected: Array,
) -> tuple[Array, Array | None]:
    """The points, and the calls of host constraints that each took.

    Newton's method with steps of least norm, inside the box, leaving integer variables alone.
    """
    rules = [(rule, layout) for rule, layout in zip(constraints, layouts, strict=True) if layout.totals > 1]
    if not rules:
        return points, None
    mobility = jnp.broadcast_to(space.width / space.width.max(), (space.dim,)) ** 2
    if space.integers is not None:
        mobility = jnp.where(space.integers, 0, mobility)
    tolerance, most = equality_tolerance(space.dtype) / 10, NEWTON_STEPS
    if any(layout.guarded for _, layout in rules):
        most = GUARDED_STEPS

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        steps, points, pending, calls = carry
        rows, off = [], jnp.zeros_like(pending)
        for rule, layout in rules:
            asked = pending if layout.guarded or layout.exact else pending & ~unprojected
            table, slopes = _linearise(rule, slice(1, layout.totals), space, points, asked)
            calls += jnp.where(asked, 0 if isinstance(rule, TracedFunction) else space.dim + 1, 0)
            errors = jnp.where(layout.exact | ~unprojected, table[:, : layout.errors], 0)
            rows.append((errors, slopes[:, : layout.errors]))
            off |= abs(errors).max(axis=1, initial=0) > tolerance
            if layout.guarded:
                rows.append(_inward(table[:, -1:], slopes[:, -1:], points))
                off |= table[:, -1] > 0
        errors, jacobians = (jnp.concatenate(parts, axis=1) for parts in zip(*rows, strict=True))
        moves = jax.vmap(_newton_step, (None, None, 0, 0, 0))(space, mobility, points, errors, jacobians)
        pending &= off & jnp.isfinite(moves).all(1)
        return steps + 1, jnp.where(pending[:, None], space.clip(points + moves), points), pending, calls

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        return any_run((carry[0] < most) & carry[2].any())

    if not any(layout.guarded or layout.exact for _, layout in rules):
        live &= ~unprojected
    start = jnp.int32(0), points, live, jnp.zeros(len(points), jnp.int32)
    return lax.while_loop(unfinished, improve, start)[1::2]


def _inward(excess: Array, slopes: Array, points: Array) -> tuple[Array, Array]:
    """The excess of inequalities as an equality's error: one that rounding cannot swallow, or none."""
    rounding = jnp.finfo(points.dtype).eps * abs(slopes * points[:, None]).sum(axis=2)
    return jnp.where(excess > 0, OVERSHOOT * excess + rounding, 0), jnp.where(
        excess[..., None] > 0, slopes, 0
    )


def _newton_step(space: Space, mobility: Array, x: Array, errors: Array, jacobian: Array) -> Array:
    def solve(mobility: Array) -> Array:
        gram = _product(jacobian * mobility, jacobian.T)
        ridge = jnp.diag(gram) * 100 * jnp.finfo(x.dtype).eps + jnp.finfo(x.dtype).tiny ** 0.5
        return -mobility * _product(jnp.linalg.solve(gram + jnp.diag(ridge), errors), jacobian)

    step = solve(mobility)
    blocked = ((x <= space.floor) & (step < 0)) | ((x >= space.ceiling) & (step > 0))
    return solve(jnp.where(blocked, 0, mobility))


def _product(a: Array, b: Array) -> Array:
    """A GPU's default for float32 keeps 10 bits, which is far coarser than an equality's tolerance."""
    return jnp.matmul(a, b, precision="highest")


def derivative(constraint: Any, columns: slice, points: Array) -> tuple[Array, Array] | None:
    """Some of a constraint's numbers at each point, and their Jacobians, if JAX can find those."""
    if not isinstance(constraint, TracedFunction):
        return None

    def numbers(x: Array) -> tuple[Array, Array]:
        return (constraint.at(x, jnp.zeros(2, jnp.uint32))[columns],) * 2

    # A `while_loop` has no reverse derivative, a `custom_vjp` no forward one, and a callback neither.
    few = columns.stop - columns.start <= points.shape[1] or constraint.program.has_own_derivative
    try:
        return jax.vmap((jax.jacrev if few else jax.jacfwd)(numbers, has_aux=True))(points)[::-1]
    except (ValueError, NotImplementedError):
        return None


def _linearise(
    constraint: Any, columns: slice, space: Space, points: Array, live: Array
) -> tuple[Array, Array]:
    """`derivative`, by differences if need be."""
    if (found := derivative(constraint, columns, points)) is not None:
        return found
    size = jnp.finfo(space.dtype).eps ** 0.5 * space.width
    steps = jnp.where(points + size <= space.ceiling, size, -size)
    keys = jnp.zeros((len(points), 2), jnp.uint32)

    def errors_with_step_in(j: Array) -> Array:
        probes = space.clip(points + steps * (jnp.arange(space.dim) == j))
        return constraint(probes, keys, live)[0][:, columns]

    block = min(space.dim + 1, max(1, PROBE_ELEMENTS // points.size))
    table = lax.map(errors_with_step_in, jnp.arange(-1, space.dim), batch_size=block)
    slopes = (table[1:] - table[0]).transpose(1, 2, 0)
    return table[0], slopes / jnp.where(steps == 0, 1, steps)[:, None]
