"""One Newton step with the diagonal of the Hessian, from points that differential grouping has evaluated.

Screening moved each variable alone. Moving it half as far gives a third point, and so a parabola. The step
gains in all groups at once, whatever their weights, long before each can be found and searched.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import only_if

# Variables that interact overshoot when each goes to its own parabola's minimum, so shorter steps are tried.
SHORTEST_STEP = 0.02


class DiagonalNewton(NamedTuple):
    """It evaluates a half move of each variable, and then one batch along the step."""

    is_running: Array
    done: Array  # half moves evaluated
    scores: Array  # of the half moves

    @classmethod
    def blank(cls, x: Array, rows: int) -> "DiagonalNewton":
        scores = jnp.zeros(len(x) + rows, x.dtype)  # the last batch may run past the end
        return cls(is_running=jnp.array(False), done=jnp.int32(0), scores=scores)

    def started_if(self, flag: Array) -> "DiagonalNewton":
        return self._replace(is_running=flag, done=jnp.int32(0))

    def wanted(self, dim: int, rows: int) -> Array:
        return jnp.where(self.done < dim, dim - self.done, rows)

    def points(self, space: Space, x: Array, moves: Array, f_x: Array, f_moved: Array, rows: int) -> Array:
        """The next batch. `f_moved` has the score after each variable's whole move from `x`."""

        def along_step(_: Array) -> Array:
            whole, half = f_moved - f_x, self.scores[: len(x)] - f_x
            slope, curvature = 4 * half - whole, 4 * whole - 8 * half
            step = -slope / curvature * moves
            step = jnp.where((curvature > 0) & jnp.isfinite(step), step, 0)
            lengths = jnp.asarray(np.geomspace(1, SHORTEST_STEP, rows), x.dtype)
            return x + lengths[:, None] * jnp.clip(step, -space.width, space.width)

        variable = self.done + jnp.arange(rows, dtype=jnp.int32)[:, None]
        half_moves = jnp.where(jnp.arange(len(x), dtype=jnp.int32) == variable, x + moves / 2, x)
        return only_if(self.done >= len(x), along_step, half_moves)

    def scored(self, scores: Array, dim: int) -> "DiagonalNewton":
        """The batch along the step has nothing to teach: if it gained, the best point has moved."""
        table = lax.dynamic_update_slice_in_dim(self.scores, scores, self.done, 0)
        return DiagonalNewton(is_running=self.done < dim, done=self.done + len(scores), scores=table)
