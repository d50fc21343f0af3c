"""A convex quadratic programme in a box, whose constraints give way at a high price if they cannot be met.

A primal-dual interior-point method solves it (Nocedal and Wright 2006, sections 16.6 and 18.5).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, scipy

from jaxmonkey.core.xla.control_flow import any_run, select
from jaxmonkey.core.xla.kernels import matmul

MOST_STEPS = 50
WALL = 1000  # how much dearer it is to leave the box than to break a constraint


class QuadraticProgram(NamedTuple):
    """Minimise slope d + d curvature d / 2, with limits + jacobian d <= 0 and lower <= d <= upper."""

    slope: Array
    curvature: Array
    limits: Array
    jacobian: Array
    lower: Array
    upper: Array


class Solution(NamedTuple):
    step: Array
    multipliers: Array
    met: Array  # whether no constraint had to give way


def solve(programme: QuadraticProgram, equal: np.ndarray) -> Solution:
    """`equal` marks the limits that must be 0."""
    slope, curvature, limits, jacobian, lower, upper = programme
    eps, n, m = jnp.finfo(slope.dtype).eps, len(slope), len(limits)
    # In these units the step, the objective and each constraint range over about 1.
    reach = _positive(jnp.maximum(-lower, upper).max())
    height, steepness = _positive(abs(slope).max() * reach), _positive(abs(jacobian).sum(axis=1) * reach)
    rows, offsets = jacobian * (reach / steepness[:, None]), jnp.clip(limits / steepness, -2, 2)
    identity, price = np.eye(n, dtype=slope.dtype), float(eps) ** (-1 / 3)
    rows = jnp.concatenate([rows, -rows[equal], identity, -identity])
    offsets = jnp.concatenate([offsets, -offsets[equal], -upper / reach, lower / reach])
    prices = price * np.where(np.arange(len(rows)) < len(rows) - 2 * n, 1, WALL).astype(slope.dtype)
    step, duals = _interior(slope * (reach / height), curvature * (reach**2 / height), rows, offsets, prices)
    duals = duals[:m].at[np.flatnonzero(equal)].add(-duals[m : -2 * n])
    met = abs(duals).max(initial=0) < price / 2
    return Solution(jnp.clip(step * reach, lower, upper), duals * height / steepness, met)


def _interior(slope: Array, curvature: Array, rows: Array, offsets: Array, prices: np.ndarray) -> tuple:
    """Each row has a slack and an excess, and each of those a dual. The two duals add up to the price."""
    eps, sides = float(jnp.finfo(slope.dtype).eps), np.array([[1], [-1]], slope.dtype)

    def advance(carry: tuple) -> tuple:
        steps, going, centring, x, gaps, duals = carry
        target = centring * (gaps * duals).mean()
        weights = 1 / ((gaps / duals).sum(axis=0) + eps ** (2 / 3))
        misses = matmul(rows, x) + offsets + (sides * target / duals).sum(axis=0)
        matrix = curvature + matmul(rows.T * weights, rows)
        factor = lax.linalg.cholesky(matrix + jnp.diag(10 * eps * jnp.diag(matrix)), symmetrize_input=False)
        pull = slope + matmul(curvature, x) + matmul(duals[0] + weights * misses, rows)
        move = -scipy.linalg.cho_solve((factor, True), pull)
        dual_moves = sides * weights * (matmul(rows, move) + misses)
        gap_moves = (target - gaps * dual_moves) / duals - gaps
        length = 1 / jnp.maximum(jnp.maximum(-gap_moves / gaps, -dual_moves / duals).max() / 0.995, 1)
        going &= jnp.isfinite(length + move.sum())
        new = x + length * move, gaps + length * gap_moves, duals + length * dual_moves
        centring = jnp.clip((1 - length) ** 3, 0.005, 0.3)
        return steps + 1, going & (target > eps), centring, *select(going, new, (x, gaps, duals))

    # The start is on the central path, where every gap times its dual is the same.
    level = prices.min()
    gaps = level / prices + (jnp.hypot(level / prices, offsets / 2) - sides * offsets / 2)
    start = jnp.int32(0), jnp.array(True), jnp.asarray(0.1, slope.dtype), slope * 0, gaps, level / gaps
    *_, x, _, duals = lax.while_loop(
        lambda carry: any_run((carry[0] < MOST_STEPS) & carry[1]), advance, start
    )
    return x, duals[0]


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
