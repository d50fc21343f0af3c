"""What SQP keeps between batches. A descent is one local solve, from a start until it converges or stalls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.methods.constrained.sqp_model import Model

# The phases of a descent. Those marked "batch" wait for evaluations, and `SQP.adapt` does the others.
STARTING = 0  # batch: the starting point
DIFFERENTIATING = 1  # batch: the Jacobian at the iterate
UPDATING_MODEL = 2
SOLVING_QP = 3
TRYING_STEP = 4  # batch: the trial point
ENDED = 5


class SQPDescent(NamedTuple):
    phase: Array
    iteration: Array  # steps accepted
    feasible: Array  # whether the iterate is
    radius: Array  # of the trust region, in the maximum norm
    difference_step: Array  # the relative step of finite differences
    axes_done: Array  # of the Jacobian that is being estimated
    margin_factor: Array  # how far inside its inequalities it aims, in rounding errors
    step: Array  # being tried, or last taken
    predicted_reduction: Array  # of the merit function, by that step
    consistent: Array  # whether that step meets the linearised constraints
    linearisation_error: Array  # of the constraints at the last trial, for a second-order correction
    corrections: Array  # second-order corrections of this step
    rejections: Array  # of steps, in a row
    avoids_bounds: Array  # since a function was not finite on one, as log(0) is not
    at_wall: Array  # whether a function was not finite at a trial very near the iterate

    @classmethod
    def start(cls, model: Model) -> "SQPDescent":
        zero = jnp.zeros((), model.x.dtype)
        return cls(
            phase=jnp.int32(STARTING),
            iteration=jnp.int32(0),
            feasible=jnp.array(False),
            radius=zero,
            difference_step=zero,
            axes_done=jnp.int32(0),
            margin_factor=zero + 1,
            step=jnp.zeros_like(model.x),
            predicted_reduction=zero,
            consistent=jnp.array(False),
            linearisation_error=model.penalties * 0,
            corrections=jnp.int32(0),
            rejections=jnp.int32(0),
            avoids_bounds=jnp.array(False),
            at_wall=jnp.array(False),
        )


class SQPState(NamedTuple):
    model: Model
    descent: SQPDescent
    difference_jacobian: Array  # by finite differences, transposed: a row for each axis
    autodiff_jacobian: Array  # the same from JAX, and not finite where JAX has none
    best_score: Array  # of the points that this part has evaluated
    descents: Array  # that have ended
    minimum_x: Array  # where a descent has just converged
    minimum_score: Array

    def invalidated(self, changed: Array) -> "SQPState":
        """If the objective has `changed`, it starts again at the best point."""
        descent = select(changed, SQPDescent.start(self.model), self.descent)
        return self._replace(descent=descent, best_score=jnp.where(changed, jnp.inf, self.best_score))
