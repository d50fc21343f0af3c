"""The QP subproblem of SQP, in elastic mode: a constraint that cannot be met pays an l1 penalty.

A primal-dual interior-point method solves it (Nocedal and Wright 2006, sections 16.6 and 18.5).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, scipy

from jaxmonkey.core.xla.control_flow import any_run, select
from jaxmonkey.core.xla.kernels import matmul

MAX_ITERATIONS = 50
BOUND_PENALTY_FACTOR = 1000  # the penalty on leaving the bounds, over that on violating a constraint
FRACTION_TO_BOUNDARY = 0.995


class QuadraticProgram(NamedTuple):
    """Minimise gradient d + d hessian d / 2, with constraints + jacobian d <= 0 and lower <= d <= upper."""

    gradient: Array
    hessian: Array
    constraints: Array
    jacobian: Array
    lower: Array
    upper: Array


class Solution(NamedTuple):
    step: Array
    multipliers: Array
    consistent: Array  # whether the step meets every constraint


class Iterate(NamedTuple):
    iteration: Array
    running: Array
    centring: Array  # sigma: the share of the duality measure that the next step aims for
    x: Array
    slacks: Array  # two rows: each inequality's slack, and its elastic variable
    duals: Array  # of those. The two duals of an inequality add up to its penalty


def solve(qp: QuadraticProgram, is_equality: np.ndarray) -> Solution:
    """`is_equality` marks the constraints that must be 0."""
    dtype, n, m = qp.gradient.dtype, len(qp.gradient), len(qp.constraints)

    # Scale the step, the objective and each constraint to range over about 1.
    step_scale = _positive(jnp.maximum(-qp.lower, qp.upper).max())
    objective_scale = _positive(abs(qp.gradient).max() * step_scale)
    constraint_scales = _positive(abs(qp.jacobian).sum(axis=1) * step_scale)
    gradient = qp.gradient * (step_scale / objective_scale)
    hessian = qp.hessian * (step_scale**2 / objective_scale)
    normals = qp.jacobian * (step_scale / constraint_scales[:, None])
    offsets = jnp.clip(qp.constraints / constraint_scales, -2, 2)

    # An equality becomes two inequalities, and each bound becomes one.
    identity = np.eye(n, dtype=dtype)
    normals = jnp.concatenate([normals, -normals[is_equality], identity, -identity])
    offsets = jnp.concatenate([offsets, -offsets[is_equality], -qp.upper / step_scale, qp.lower / step_scale])
    is_bound = np.arange(len(normals)) >= len(normals) - 2 * n
    penalty = float(jnp.finfo(dtype).eps) ** (-1 / 3)
    penalties = penalty * np.where(is_bound, BOUND_PENALTY_FACTOR, 1).astype(dtype)

    step, duals = _interior_point(gradient, hessian, normals, offsets, penalties)
    multipliers = duals[:m].at[np.flatnonzero(is_equality)].add(-duals[m : -2 * n])
    return Solution(
        step=jnp.clip(step * step_scale, qp.lower, qp.upper),
        multipliers=multipliers * objective_scale / constraint_scales,
        consistent=abs(multipliers).max(initial=0) < penalty / 2,  # a violated one's equals the penalty
    )


def _interior_point(
    gradient: Array, hessian: Array, normals: Array, offsets: Array, penalties: np.ndarray
) -> tuple[Array, Array]:
    """The minimiser and multipliers of the quadratic plus `penalties` times max(normals x + offsets, 0)."""
    eps = float(jnp.finfo(gradient.dtype).eps)
    signs = np.array([[1], [-1]], gradient.dtype)  # of the slack and the elastic variable in a constraint

    def newton_step(state: Iterate) -> Iterate:
        x, slacks, duals = state.x, state.slacks, state.duals
        target = state.centring * (slacks * duals).mean()

        # Eliminating the slacks and the duals from the KKT system leaves the normal equations in x.
        weights = 1 / ((slacks / duals).sum(axis=0) + eps ** (2 / 3))
        residuals = matmul(normals, x) + offsets + (signs * target / duals).sum(axis=0)
        matrix = hessian + matmul(normals.T * weights, normals)
        factor = lax.linalg.cholesky(matrix + jnp.diag(10 * eps * jnp.diag(matrix)), symmetrize_input=False)
        right_side = gradient + matmul(hessian, x) + matmul(duals[0] + weights * residuals, normals)
        x_step = -scipy.linalg.cho_solve((factor, True), right_side)
        dual_step = signs * weights * (matmul(normals, x_step) + residuals)
        slack_step = (target - slacks * dual_step) / duals - slacks

        largest_fall = jnp.maximum(-slack_step / slacks, -dual_step / duals).max()
        length = 1 / jnp.maximum(largest_fall / FRACTION_TO_BOUNDARY, 1)
        running = state.running & jnp.isfinite(length + x_step.sum())
        stepped = x + length * x_step, slacks + length * slack_step, duals + length * dual_step
        x, slacks, duals = select(running, stepped, (x, slacks, duals))
        return Iterate(
            iteration=state.iteration + 1,
            running=running & (target > eps),
            centring=jnp.clip((1 - length) ** 3, 0.005, 0.3),
            x=x,
            slacks=slacks,
            duals=duals,
        )

    def unfinished(state: Iterate) -> Array:
        return any_run((state.iteration < MAX_ITERATIONS) & state.running)

    # The start is on the central path, where every slack times its dual is the same.
    mu = penalties.min()
    slacks = mu / penalties + (jnp.hypot(mu / penalties, offsets / 2) - signs * offsets / 2)
    start = Iterate(
        iteration=jnp.int32(0),
        running=jnp.array(True),
        centring=jnp.asarray(0.1, gradient.dtype),
        x=gradient * 0,
        slacks=slacks,
        duals=mu / slacks,
    )
    end = lax.while_loop(unfinished, newton_step, start)
    return end.x, end.duals[0]


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
