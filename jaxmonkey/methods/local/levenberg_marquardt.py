"""The step of a descent on a sum of squares: Gauss-Newton's, with Marquardt's (1963) damping."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxmonkey.core.space import Space

FIRST_DAMPING, RELAXATION = 0.1, 5
# A step goes at most this share of the way to a bound, where a model often loses a parameter's effect.
TO_BOUNDARY = 0.9
SMALL_SYSTEM = 16  # up to this size, a call of LAPACK costs more than the arithmetic


class Damping(NamedTuple):
    factor: Array  # lambda, the multiple of its diagonal that is added to the Hessian
    last_x: Array
    last_step: Array  # as it was planned
    effects: Array  # on the sum at `last_x`, of moving each variable across the box; infinite if it cannot


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    space: Space

    def init(self, x: Array) -> Damping:
        return Damping(jnp.full((), FIRST_DAMPING, x.dtype), x, jnp.zeros_like(x), jnp.zeros_like(x))

    def step(
        self, memory: Damping, x: Array, gradient: Array, hessian: Array, continued: Array
    ) -> tuple[Array, Damping]:
        """The step, and the new memory. The damping rises as far as the line search cut the last step."""
        space, eps = self.space, jnp.finfo(x.dtype).eps
        planned = abs(memory.last_step / space.nonzero_width).max()
        taken = abs((x - memory.last_x) / space.nonzero_width).max()
        change = jnp.where(taken >= 0.9 * planned, 1 / RELAXATION, jnp.clip(planned / taken, 2, 10))
        factor = jnp.where(continued, jnp.maximum(memory.factor * change, 10 * eps), FIRST_DAMPING)

        # With a unit diagonal, the system does not depend on the variables' units.
        norms = jnp.sqrt(jnp.diag(hessian))
        is_free = (gradient != 0) & (norms > 0) & (norms < jnp.inf)
        scales = jnp.where(is_free, 1 / norms, 0)
        matrix = jnp.where(is_free & is_free[:, None], hessian * scales * scales[:, None], 0)
        step = scales * _solve(matrix, factor, -gradient * scales)

        # Variables that would go too near a bound stop short of it, and the others are fitted to them.
        limited = jnp.clip(step, TO_BOUNDARY * (space.floor - x), TO_BOUNDARY * (space.ceiling - x))
        is_inside = is_free & (limited == step)
        pull = gradient * scales + (matrix * jnp.where(is_free & ~is_inside, limited * norms, 0)).sum(axis=1)
        rest = scales * _solve(matrix * is_inside * is_inside[:, None], factor, -pull)
        step = jnp.where(is_inside, rest, limited)
        step = jnp.clip(step, TO_BOUNDARY * (space.floor - x), TO_BOUNDARY * (space.ceiling - x))
        step = jnp.where(jnp.isfinite(step), step, 0)
        can_move = (space.width > 0) & ~jnp.asarray(space.discrete)
        effects = jnp.where(can_move, jnp.diag(hessian) * space.width**2 / 2, jnp.inf)
        return step, Damping(factor, x, step, effects)

    def searches_lines(self) -> bool:
        return True

    def may_be_stale(self, memory: Damping) -> bool:
        return False


def _solve(matrix: Array, damping: Array, right: Array) -> Array:
    """The damped matrix is positive definite, so Gauss-Jordan elimination needs no pivoting."""
    size = len(right)
    matrix += damping * jnp.eye(size, dtype=matrix.dtype)
    if size > SMALL_SYSTEM:
        return cho_solve(cho_factor(matrix), right)

    def eliminate(k: Array, table: Array) -> Array:
        pivot_row = table[k] / table[k, k]
        return jnp.where(jnp.arange(size)[:, None] == k, pivot_row, table - table[:, k, None] * pivot_row)

    return lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, right]))[:, size]
