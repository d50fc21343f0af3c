"""SQP's model at its iterate: linearised functions, a BFGS Hessian, and the l1 merit function.

Lengths are in widths of the box.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import matmul

MIN_PENALTY = 0.1  # as a multiple of the norm of the objective's gradient over that of the constraint's
PENALTY_DECAY = 0.3  # from one iterate to the next, so that one large multiplier does not last


class Model(NamedTuple):
    x: Array
    values: Array  # of the objective, and then of each constraint
    jacobian: Array  # of `values`, so its first row is the objective's gradient
    hessian: Array  # of the Lagrangian
    hessian_scaled: Array  # whether its size comes from measured curvature, and is no longer a guess
    multipliers: Array
    penalties: Array  # each constraint's penalty parameter in the merit function
    is_inherited: Array | None = None  # with choices: whether the first Hessian is one measured for others

    @classmethod
    def blank(cls, x: Array, functions: int) -> "Model":
        return cls(
            x=x,
            values=jnp.zeros(functions, x.dtype),
            jacobian=jnp.zeros((functions, len(x)), x.dtype),
            hessian=jnp.zeros((len(x), len(x)), x.dtype),
            hessian_scaled=jnp.array(False),
            multipliers=jnp.zeros(functions - 1, x.dtype),
            penalties=jnp.zeros(functions - 1, x.dtype),
        )

    def penalty_term(self, constraints: Array, is_equality: np.ndarray) -> Array:
        """What the merit function adds to the objective for these values of the constraints."""
        violations = jnp.where(is_equality, abs(constraints), jnp.maximum(constraints, 0))
        return (self.penalties * violations).sum(axis=-1)

    def rounding_errors(self, space: Space) -> Array:
        """An estimate of the error in each of `values`, from rounding both it and `x`."""
        sizes = abs(self.values) + matmul(abs(self.jacobian), abs(self.x) / widths(space))
        return jnp.finfo(sizes.dtype).eps * sizes

    def merit_error(self, space: Space) -> Array:
        """The change in the merit function that rounding alone can explain."""
        return 2 * self.rounding_errors(space)[0] + jnp.finfo(self.x.dtype).tiny

    def with_multipliers(self, multipliers: Array) -> "Model":
        """Raise the penalties above the multipliers, which makes the merit function exact."""
        norms = abs(self.jacobian).max(axis=1)
        norms = jnp.where(norms > 0, norms, 1)
        least = jnp.maximum(MIN_PENALTY * norms[0] / norms[1:], 1.5 * abs(multipliers))
        return self._replace(multipliers=multipliers, penalties=jnp.maximum(least, self.penalties))

    def with_jacobian(self, jacobian: Array, step: Array, iteration: Array, consistent: Array) -> "Model":
        """The model after `step`. Unless the QP was `consistent`, its multipliers would spoil the Hessian."""
        change = jacobian - self.jacobian
        y = change[0] + matmul(self.multipliers, change[1:])  # the change in the Lagrangian's gradient
        curvature = matmul(step, y)
        identity = jnp.eye(len(step), dtype=step.dtype)

        # The first clearly positive curvature replaces the guess at the Hessian's size.
        rescales = ~self.hessian_scaled & (curvature > 0.01 * matmul(step, matmul(self.hessian, step)))
        hessian = jnp.where(rescales, curvature / matmul(step, step) * identity, self.hessian)
        min_scale = jnp.where(self.hessian_scaled, 0.7, 0.1)
        updated, is_sound = _damped_bfgs(hessian, step, y, curvature, min_scale)
        accepted = consistent & is_sound

        gradient_norm = abs(jacobian[0]).max()
        guess = jnp.where(gradient_norm > 0, gradient_norm, 1) / 2 * identity
        is_scaled = (iteration > 0) & (self.hessian_scaled | (rescales & accepted))
        if self.is_inherited is not None:
            guess, is_scaled = (
                jnp.where(self.is_inherited, self.hessian, guess),
                is_scaled | self.is_inherited,
            )
        return self._replace(
            jacobian=jacobian,
            hessian=jnp.where(iteration == 0, guess, jnp.where(accepted, updated, self.hessian)),
            hessian_scaled=is_scaled,
            penalties=jnp.where(iteration == 0, 0, PENALTY_DECAY * self.penalties),
        )


def widths(space: Space) -> Array:
    """The unit of length along each axis."""
    return jnp.broadcast_to(space.nonzero_width, (space.dim,))


def _damped_bfgs(b: Array, s: Array, y: Array, sy: Array, min_scale: Array) -> tuple[Array, Array]:
    """Powell's update of `b` (Nocedal and Wright 2006, procedure 18.2), and whether it is usable."""
    bs = matmul(b, s)
    sbs = matmul(s, bs)
    # BFGS is slow to correct a curvature that is too high, so the whole matrix shrinks first.
    scale = jnp.clip(sy / sbs, min_scale, 1)
    bs, sbs = scale * bs, scale * sbs
    theta = jnp.where(sy < 0.2 * sbs, 0.8 * sbs / (sbs - sy), 1)
    r = theta * y + (1 - theta) * bs
    updated = scale * b - jnp.outer(bs, bs / sbs) + jnp.outer(r, r / matmul(s, r))
    return updated, (sbs > 0) & jnp.isfinite(updated).all()
