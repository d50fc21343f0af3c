"""Where a descent goes next: by L-BFGS (Nocedal 1980), or by an optax optimiser."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.execution import select
from jaxmonkey.core.space import Space

# Without curvature to go by, the first trial moves the steepest coordinate by this share of its width.
FIRST_STEP = 0.1


class Curvature(NamedTuple):
    """L-BFGS's memory, in the unit cube, newest first. Unused rows are zero."""

    steps: Array  # s
    changes: Array  # y, of the gradient
    last_position: Array
    last_slope: Array


@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    space: Space
    pairs: int

    def init(self, x: Array) -> Curvature:
        blank = jnp.zeros((self.pairs, len(x)), x.dtype)
        return Curvature(blank, blank, self.space.to_unit(x), jnp.zeros_like(x))

    def propose(
        self, memory: Curvature, x: Array, score: Array, slope: Array, continued: Array
    ) -> tuple[Array, Curvature, bool]:
        """The step, the new memory, and whether the step needs a line search."""
        position, slope = self.space.to_unit(x), _finite(slope * self.space.width)
        step = position - memory.last_position
        change = jnp.where(
            slope == 0, 0, slope - memory.last_slope
        )  # coordinates held at a bound take no part
        old = memory.steps, memory.changes
        new = tuple(
            jnp.concatenate([a[None], rows[:-1]]) for a, rows in zip((step, change), old, strict=True)
        )
        convex = continued & (_dot(step, change) > 0) & jnp.isfinite(_dot(change, change))
        steps, changes = select(convex, new, old)
        direction = jnp.where(slope == 0, 0, -_inverse_hessian_times(slope, steps, changes))
        descends = (_dot(direction, slope) < 0) & jnp.isfinite(direction).all()
        direction = jnp.where(descends, direction, _finite(-FIRST_STEP * slope / abs(slope).max()))
        direction /= jnp.maximum(abs(direction).max(), 1)
        return direction * self.space.width, Curvature(steps, changes, position, slope), True


@dataclasses.dataclass(frozen=True)
class Optax:
    optimizer: Any

    def init(self, x: Array) -> Any:
        return self.optimizer.init(x)

    def propose(
        self, memory: Any, x: Array, score: Array, slope: Array, continued: Array
    ) -> tuple[Array, Any, bool]:
        """An optimiser's own line search would call the objective uncounted, and outside the box.

        So it gets a stand-in on which its first trial succeeds, and the caller searches along that step.
        """
        import optax

        calls = []

        def stand_in(trial: Array) -> Array:
            calls.append(None)
            return lax.stop_gradient(score + _dot(slope, trial - x))

        optimizer = optax.with_extra_args_support(self.optimizer)
        step, memory = optimizer.update(slope, memory, x, value=score, grad=slope, value_fn=stand_in)
        return _finite(step), memory, bool(calls)


def _inverse_hessian_times(vector: Array, steps: Array, changes: Array) -> Array:
    """The two-loop recursion. With an empty memory the result is zero."""
    inverses = _finite(1 / (steps * changes).sum(axis=1))

    def strip(q: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        s, y, rho = pair
        alpha = rho * _dot(s, q)
        return q - alpha * y, alpha

    def rebuild(r: Array, pair: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        s, y, rho, alpha = pair
        return r + (alpha - rho * _dot(y, r)) * s, None

    q, alphas = lax.scan(strip, vector, (steps, changes, inverses))
    scale = _finite(1 / (inverses[0] * _dot(changes[0], changes[0])))
    return lax.scan(rebuild, scale * q, (steps, changes, inverses, alphas), reverse=True)[0]


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum()


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
