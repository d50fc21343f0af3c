"""The conditions of Karush, Kuhn and Tucker near a search's answer, and whether they hold there.

The unknowns are one vector: a move of the point, in widths of the box, and a multiplier for each constraint.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.implicit import linear
from jaxmonkey.core.space import Space
from jaxmonkey.objective.records import record
from jaxmonkey.objective.traced import TracedFunction

NEAR = 1e-3  # a search has converged if a minimum lies within this share of the box's width
NEWTON_STEPS = 12


@record
class ParametricProblem:
    """A problem, as a pytree of all that it can be differentiated in."""

    function: TracedFunction
    sign: Any
    space: Space
    constraints: tuple[TracedFunction, ...]  # each gives a vector that is <= 0, or 0 for an equality
    equalities: Any  # a mask over all of these

    def score(self, x: Array) -> Array:
        return self.sign * self.function.at(x, jnp.zeros(2, jnp.uint32))[0]

    def constraint_values(self, x: Array) -> Array:
        return jnp.concatenate([x[:0], *(c.at(x, jnp.zeros(2, jnp.uint32)) for c in self.constraints)])


@record
class Point:
    """A candidate for the minimum, its active set, and the scales that bring its conditions to size 1."""

    x: Array
    multipliers: Array
    side: Array  # -1 for a coordinate that is held on its lower bound, 1 on its upper, and otherwise 0
    active: Array  # a mask of the active constraints
    width: Array  # 0 for a coordinate that cannot move, such as an integer
    objective_scale: Array  # how much the objective changes across the box
    constraint_scales: Array  # the size of each constraint's gradient

    @property
    def origin(self) -> Array:
        return jnp.concatenate([jnp.zeros_like(self.x), self.multipliers])

    @property
    def free(self) -> Array:
        return (self.side == 0) & (self.width > 0)

    def position(self, problem: ParametricProblem, z: Array) -> Array:
        moved = self.x + jnp.where(self.free, self.width * z[: len(self.x)], 0)
        return jnp.where(
            self.side < 0, problem.space.floor, jnp.where(self.side > 0, problem.space.ceiling, moved)
        )

    def lagrangian(self, problem: ParametricProblem, x: Array, multipliers: Array) -> Array:
        terms = jnp.where(self.active, multipliers * problem.constraint_values(x) / self.constraint_scales, 0)
        return problem.score(x) / self.objective_scale + terms.sum()

    def value(self, problem: ParametricProblem, z: Array) -> Array:
        """Stationary in `z` at a minimum. Unused unknowns get a quadratic term, which keeps them at 0."""
        idle = jnp.where(jnp.concatenate([self.free, self.active]), 0, z)
        return self.lagrangian(problem, self.position(problem, z), z[len(self.x) :]) + (idle**2).sum() / 2

    def residuals(self, problem: ParametricProblem, z: Array) -> Array:
        return jax.grad(self.value, 1)(problem, z)

    def curvature(self, problem: ParametricProblem, z: Array) -> linear.Product:
        return jax.linearize(lambda z: self.residuals(problem, z), z)[1]


class Diagnosis(NamedTuple):
    point: Point
    stationary: Array  # the least value has a derivative
    regular: Array  # so has the point


def examine(problem: ParametricProblem, x: Array) -> Diagnosis:
    """Refine `x` by Newton's method, which settles at once near a smooth minimum, and never at a kink."""
    eps = float(jnp.finfo(x.dtype).eps)
    tiny, first = eps**0.5, _first_guess(problem, x)

    def unsettled(carry: tuple[Array, Point, Array]) -> Array:
        return (carry[0] < 2) | ((carry[0] < NEWTON_STEPS) & (carry[2] > tiny))

    def improve(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        return carry[0] + 1, *_newton_step(problem, carry[1], carry[0] > 0, tiny / 100)

    _, point, last_step = lax.while_loop(unsettled, improve, (jnp.int32(0), first, jnp.zeros((), x.dtype)))
    z, direction = point.origin, _irregular(len(point.origin), x.dtype)
    product, bound_multipliers, slack = (
        point.curvature(problem, z),
        _bound_multipliers(problem, point),
        _slack(problem, point),
    )
    near = (abs(point.x - x) <= NEAR * point.width).all()
    inequality_multipliers = jnp.concatenate(
        [bound_multipliers, jnp.where(point.active & ~problem.equalities, point.multipliers, jnp.inf)]
    )
    stationary = (
        near & (abs(point.residuals(problem, z)).max() <= tiny) & (inequality_multipliers >= -tiny).all()
    )
    stationary &= (slack >= -tiny).all() & _is_smooth(problem, point, product, direction * tiny)
    # Strict complementarity: an active bound with a zero multiplier is a kink in the answer's path.
    complementary = (inequality_multipliers > 10 * eps).all() & (slack > 10 * eps).all()
    isolated = linear.solves(product, linear.solve(product, direction), direction)
    return Diagnosis(point, stationary, stationary & complementary & isolated & (last_step <= tiny))


def _first_guess(problem: ParametricProblem, x: Array) -> Point:
    """The point `x`, with every bound and constraint near it taken as active."""
    space = problem.space
    width = jnp.broadcast_to(space.width, x.shape)
    width = width if space.integers is None else jnp.where(space.integers, 0, width)
    low, high = x - space.floor < NEAR * width, space.ceiling - x < NEAR * width
    directions = _irregular(4 * len(x), x.dtype).reshape(4, -1) * width
    gradient, curvature = jax.jvp(jax.grad(problem.score), (x,), (directions[0],))
    objective_scale = jnp.where(width > 0, jnp.maximum(abs(gradient), abs(curvature)) * width, 0).max()
    values, vjp = jax.vjp(problem.constraint_values, x)
    jvp = jax.linear_transpose(vjp, values)  # a function with its own rule has no forward derivative
    constraint_scales = abs(jax.vmap(lambda direction: jvp((direction,))[0])(directions)).max(axis=0)
    active = (constraint_scales > 0) & (problem.equalities | (values > -NEAR * constraint_scales))
    units = (jnp.where(unit > 0, unit, 1) for unit in (objective_scale, constraint_scales))
    side = jnp.where(low, -1, high).astype(jnp.int8)
    point = Point(x, jnp.zeros_like(values), side, active, width, *units)
    return replace(point, x=point.position(problem, point.origin))


def _newton_step(problem: ParametricProblem, point: Point, moves: Array, ridge: float) -> tuple[Point, Array]:
    """The next point, and the length of the step: 1 if the active set has changed."""
    z, n, space = point.origin, len(point.x), problem.space
    product, signs = point.curvature(problem, z), jnp.where(jnp.arange(len(z)) < n, 1, -1)
    step = -linear.solve(lambda v: product(v) + ridge * signs * v, point.residuals(problem, z))
    length = abs(step[:n]).max()
    # The first step finds only the multipliers, without which the curvature is wrong.
    wanted = point.position(problem, step * moves * NEAR / jnp.maximum(length, NEAR))
    new = replace(point, x=space.clip(wanted), multipliers=point.multipliers + step[n:])
    crossed = jnp.where(wanted < space.floor, -1, wanted > space.ceiling)
    side = jnp.where(
        _bound_multipliers(problem, new) < 0, 0, jnp.where(point.free, crossed, point.side)
    ).astype(jnp.int8)
    active = jnp.where(
        point.active, problem.equalities | (new.multipliers >= 0), _slack(problem, new)[n:] < 0
    )
    changed = (side != point.side).any() | (active != point.active).any()
    new = replace(new, side=side, active=active, multipliers=jnp.where(active, new.multipliers, 0))
    return new, jnp.where(changed, 1, length)


def _bound_multipliers(problem: ParametricProblem, point: Point) -> Array:
    """The multiplier of each coordinate's active bound; infinity where it has none."""
    gradient = jax.grad(point.lagrangian, 1)(problem, point.x, point.multipliers)
    return jnp.where(point.side == 0, jnp.inf, -point.side * gradient * point.width)


def _slack(problem: ParametricProblem, point: Point) -> Array:
    """The distance to each inactive bound and constraint; infinity for the others."""
    room = jnp.minimum(point.x - problem.space.floor, problem.space.ceiling - point.x)
    room /= jnp.where(point.free, point.width, 1)
    values = problem.constraint_values(point.x)
    values = jnp.where(point.active | problem.equalities, jnp.inf, -values / point.constraint_scales)
    return jnp.concatenate([jnp.where(point.free, room, jnp.inf), values])


def _is_smooth(problem: ParametricProblem, point: Point, product: linear.Product, offset: Array) -> Array:
    """Whether the gradient changes across the point as its curvature says. At a kink it jumps."""

    def shifted(direction: Array) -> tuple[Array, Array]:
        x = problem.space.clip(point.position(problem, direction * offset))
        move = jnp.where(point.free, (x - point.x) / jnp.where(point.free, point.width, 1), 0)
        return jnp.pad(move, (0, len(point.multipliers))), replace(point, x=x).residuals(
            problem, point.origin
        )

    moves, residuals = lax.map(shifted, jnp.array([1, -1], offset.dtype))
    expected = product(moves[0] - moves[1])
    rounding = 100 * jnp.finfo(offset.dtype).eps
    return abs(residuals[0] - residuals[1] - expected).max() <= 0.1 * abs(expected).max() + rounding


def _irregular(size: int, dtype: Any) -> Array:
    """Fixed numbers of either sign and of size about 1, with no pattern that a problem would share."""
    values = np.random.RandomState(0).uniform(-0.5, 0.5, size)
    return jnp.asarray(values + 0.5 * np.sign(values), dtype)
