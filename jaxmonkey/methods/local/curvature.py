"""The step of a descent, from a model of the curvature: BFGS, L-BFGS (Nocedal 1980) or an optax optimiser."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import select, short_scan

# Without curvature to go by, the first trial moves the steepest coordinate by this share of its width.
FIRST_STEP = 0.1
# BFGS soon corrects steps that are too long, and only slowly those that are too short.
OVERESTIMATE = 300
# BFGS takes over once L-BFGS has renewed all its pairs, with curvature that is steady to this share.
STEADY = 0.15
# A dot product of this length or more is added up in this many slices.
LONG_VECTOR, SLICES = 2048, 16


class Pairs(NamedTuple):
    """L-BFGS's inverse Hessian: the latest steps and the changes of gradient over them, newest first."""

    steps: Array  # s; unused rows are zero
    changes: Array  # y

    def updated(self, step: Array, change: Array) -> "Pairs":
        return Pairs(
            jnp.concatenate([step[None], self.steps[:-1]]), jnp.concatenate([change[None], self.changes[:-1]])
        )

    def times(self, vector: Array) -> Array:
        """The two-loop recursion."""

        def strip(q: Array, pair: tuple[Array, Array]) -> tuple[Array, Any]:
            s, y = pair
            rho = _finite(1 / _dot(s, y))  # here, while the pair is in the cache
            alpha = rho * _dot(s, q)
            return q - alpha * y, (rho, alpha)

        def rebuild(r: Array, pair: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
            s, y, rho, alpha = pair
            return r + (alpha - rho * _dot(y, r)) * s, None

        q, coefficients = short_scan(strip, vector, (self.steps, self.changes))
        inverses, alphas = coefficients
        scale = _finite(1 / (inverses[0] * _dot(self.changes[0], self.changes[0])))
        return short_scan(rebuild, scale * q, (*self, inverses, alphas), reverse=True)[0]


class Matrix(NamedTuple):
    """BFGS's inverse Hessian."""

    entries: Array  # zero before the first update

    def updated(self, step: Array, change: Array) -> "Matrix":
        rho = 1 / _dot(step, change)
        first = OVERESTIMATE * rho * _dot(step, step) * jnp.eye(len(step), dtype=step.dtype)
        old = Matrix(jnp.where(self.entries[0, 0] > 0, self.entries, first))
        image = old.times(change)
        half = jnp.outer(rho * step, (1 + rho * _dot(change, image)) / 2 * step - image)
        return Matrix(_finite(old.entries + half + half.T))

    def times(self, vector: Array) -> Array:
        return (self.entries * vector).sum(axis=1)


class PairsThenMatrix(NamedTuple):
    """L-BFGS, which is quicker while the curvature changes, and then BFGS, which has forgotten nothing."""

    steps: Array
    changes: Array
    entries: Array
    updates: Array

    def updated(self, step: Array, change: Array) -> "PairsThenMatrix":
        pairs, matrix = Pairs(*self[:2]).updated(step, change), Matrix(self.entries).updated(step, change)
        # On a quadratic, each of two steps has the same product with the other's change of gradient.
        skew = _dot(step, self.changes[0]) - _dot(self.steps[0], change)
        steady = skew**2 <= STEADY**2 * _dot(step, change) * _dot(self.steps[0], self.changes[0])
        updates = jnp.where(steady, self.updates + 1, jnp.maximum(self.updates - 4, 0))
        return PairsThenMatrix(pairs.steps, pairs.changes, matrix.entries, updates)

    def times(self, vector: Array) -> Array:
        mature = self.updates > len(self.steps)
        return jnp.where(mature, Matrix(self.entries).times(vector), Pairs(*self[:2]).times(vector))


class Curvature(NamedTuple):
    """In the unit cube."""

    inverse_hessian: Pairs | Matrix | PairsThenMatrix
    last_position: Array
    last_gradient: Array


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    space: Space
    pairs: int | None  # None for a whole matrix
    matures: bool = False  # whether pairs give way to a matrix

    def init(self, x: Array) -> Curvature:
        blank = jnp.zeros((self.pairs or len(x), len(x)), x.dtype)
        inverse: Any = Pairs(blank, blank) if self.pairs else Matrix(blank)
        if self.pairs and self.matures:
            inverse = PairsThenMatrix(blank, blank, jnp.zeros((len(x), len(x)), x.dtype), jnp.int32(0))
        return Curvature(inverse, self.space.to_unit(x), jnp.zeros_like(x))

    def step(
        self, memory: Curvature, x: Array, score: Array, gradient: Array, continued: Array
    ) -> tuple[Array, Curvature]:
        """The step, and the new memory. If the last step `continued` to `x`, the model learns from it."""
        position, gradient = self.space.to_unit(x), _finite(gradient * self.space.width)
        held = gradient == 0  # at a bound, fixed or integer
        step, change = position - memory.last_position, jnp.where(held, 0, gradient - memory.last_gradient)
        convex = continued & (_dot(step, change) > 0) & jnp.isfinite(_dot(change, change))
        inverse = select(convex, memory.inverse_hessian.updated(step, change), memory.inverse_hessian)
        direction = jnp.where(held, 0, -inverse.times(gradient))
        descends = (_dot(direction, gradient) < 0) & jnp.isfinite(direction).all()
        direction = jnp.where(descends, direction, _finite(-FIRST_STEP * gradient / abs(gradient).max()))
        direction /= jnp.maximum(abs(direction).max(), 1)
        return direction * self.space.width, Curvature(inverse, position, gradient)

    def searches_lines(self) -> bool:
        return True

    def may_be_stale(self, memory: Curvature) -> Array | bool:
        """An outdated pair misleads for many steps, where a whole matrix corrects itself."""
        return not isinstance(memory.inverse_hessian, Matrix) and memory.inverse_hessian.steps[0].any()


@dataclasses.dataclass(frozen=True)
class Optax:
    space: Space
    optimizer: Any

    def init(self, x: Array) -> Any:
        return self.optimizer.init(x)

    def step(
        self, memory: Any, x: Array, score: Array, gradient: Array, continued: Array
    ) -> tuple[Array, Any]:
        """An optimiser's own line search would call the objective uncounted, and outside the box.

        So it gets a stand-in on which its first trial succeeds, and the caller searches along that step.
        """
        step, memory = self._update(
            memory, x, score, gradient, lambda trial: score + _dot(gradient, trial - x)
        )
        return _finite(step), memory

    def searches_lines(self) -> bool:
        """Whether the optimiser has a line search, which shows in that it calls the objective."""
        calls: list[Array] = []

        def stand_in(trial: Array) -> Array:
            calls.append(trial)
            return trial.sum()

        x = jax.ShapeDtypeStruct((self.space.dim,), self.space.dtype)
        jax.eval_shape(lambda x: self._update(self.init(x), x, x.sum(), x, stand_in), x)
        return bool(calls)

    def _update(
        self, memory: Any, x: Array, score: Array, gradient: Array, stand_in: Any
    ) -> tuple[Array, Any]:
        import optax  # here, to keep `import jaxmonkey` quick

        return optax.with_extra_args_support(self.optimizer).update(
            gradient, memory, x, value=score, grad=gradient, value_fn=lambda x: lax.stop_gradient(stand_in(x))
        )

    def may_be_stale(self, memory: Any) -> bool:
        return False


def _dot(a: Array, b: Array) -> Array:
    products = a * b
    if len(products) < LONG_VECTOR:
        return products.sum()
    # XLA's CPU sum copies a row out of its matrix first. Adding slices of the products reads it in place.
    whole = len(products) - len(products) % SLICES
    return functools.reduce(jnp.add, jnp.split(products[:whole], SLICES)).sum() + products[whole:].sum()


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
