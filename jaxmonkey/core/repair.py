"""Moves points onto equality constraints, which a random search would never hit by itself."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.execution import any_run
from jaxmonkey.core.space import Space
from jaxmonkey.objective.constraints import equality_tolerance
from jaxmonkey.objective.traced import TracedFunction

NEWTON_STEPS = 20
PROBE_ELEMENTS = 2**20  # finite differences go in blocks of this size


def repair(constraints: Sequence[Any], space: Space, points: Array, live: Array) -> Array:
    """Newton's method with steps of least norm, inside the box, leaving integer variables alone."""
    equalities = [constraint for constraint in constraints if constraint.outputs > 1]
    if not equalities:
        return points
    mobility = jnp.broadcast_to(space.width / space.width.max(), (space.dim,)) ** 2
    if space.integers is not None:
        mobility = jnp.where(space.integers, 0, mobility)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, points, pending = carry
        pairs = [_linearise(constraint, space, points, pending) for constraint in equalities]
        errors, jacobians = (jnp.concatenate(parts, axis=1) for parts in zip(*pairs, strict=True))
        moves = jax.vmap(_newton_step, (None, None, 0, 0, 0))(space, mobility, points, errors, jacobians)
        pending &= (abs(errors).max(axis=1) > equality_tolerance(space.dtype) / 10) & jnp.isfinite(moves).all(
            1
        )
        return steps + 1, jnp.where(pending[:, None], space.clip(points + moves), points), pending

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return any_run((carry[0] < NEWTON_STEPS) & carry[2].any())

    return lax.while_loop(unfinished, improve, (jnp.int32(0), points, live))[1]


def _newton_step(space: Space, mobility: Array, x: Array, errors: Array, jacobian: Array) -> Array:
    def solve(mobility: Array) -> Array:
        gram = _product(jacobian * mobility, jacobian.T)
        ridge = jnp.diag(gram) * 100 * jnp.finfo(x.dtype).eps + jnp.finfo(x.dtype).tiny ** 0.5
        return -mobility * _product(jnp.linalg.solve(gram + jnp.diag(ridge), errors), jacobian)

    step = solve(mobility)
    blocked = ((x <= space.lower) & (step < 0)) | ((x >= space.upper) & (step > 0))
    return solve(jnp.where(blocked, 0, mobility))


def _product(a: Array, b: Array) -> Array:
    """A GPU's default for float32 keeps 10 bits, which is far coarser than an equality's tolerance."""
    return jnp.matmul(a, b, precision="highest")


def _linearise(constraint: Any, space: Space, points: Array, live: Array) -> tuple[Array, Array]:
    """The equalities' errors at each point, and their Jacobians."""
    if isinstance(constraint, TracedFunction):

        def errors(x: Array) -> tuple[Array, Array]:
            return (constraint.at(x, jnp.zeros(2, jnp.uint32))[1:],) * 2

        try:
            jacobians, values = jax.vmap(jax.jacrev(errors, has_aux=True))(points)
            return values, jacobians
        except (ValueError, NotImplementedError):  # a `while_loop` or a callback has no reverse derivative
            pass
    size = jnp.finfo(space.dtype).eps ** 0.5 * space.width
    steps = jnp.where(points + size <= space.upper, size, -size)
    keys = jnp.zeros((len(points), 2), jnp.uint32)

    def errors_with_step_in(j: Array) -> Array:
        probes = space.clip(points + steps * (jnp.arange(space.dim) == j))
        return constraint(probes, keys, live)[0][:, 1:]

    block = min(space.dim + 1, max(1, PROBE_ELEMENTS // points.size))
    table = lax.map(errors_with_step_in, jnp.arange(-1, space.dim), batch_size=block)
    slopes = (table[1:] - table[0]).transpose(1, 2, 0)
    return table[0], slopes / jnp.where(steps == 0, 1, steps)[:, None]
