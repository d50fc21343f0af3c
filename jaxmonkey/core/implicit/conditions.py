"""The conditions of Karush, Kuhn and Tucker near a search's answer, and whether they hold there.

The unknowns are one vector: a move of the point, in widths of the box, and a multiplier for each limit.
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
class Landscape:
    """A problem, as a pytree of all that it can be differentiated in."""

    function: TracedFunction
    sign: Any
    space: Space
    constraints: tuple[TracedFunction, ...]  # each gives a vector that is <= 0, or 0 for an equality
    equalities: Any  # a mask over all of these

    def score(self, x: Array) -> Array:
        return self.sign * self.function.at(x, jnp.zeros(2, jnp.uint32))[0]

    def limits(self, x: Array) -> Array:
        return jnp.concatenate([x[:0], *(c.at(x, jnp.zeros(2, jnp.uint32)) for c in self.constraints)])


@record
class Point:
    """A candidate for the minimum, what holds it there, and the units that make its conditions of size 1."""

    x: Array
    multipliers: Array
    side: Array  # -1 for a coordinate that is held on its lower bound, 1 on its upper, and otherwise 0
    active: Array  # a mask of the limits that are held
    width: Array  # 0 for a coordinate that cannot move, such as an integer
    height: Array  # of the objective
    steepness: Array  # of each limit

    @property
    def origin(self) -> Array:
        return jnp.concatenate([jnp.zeros_like(self.x), self.multipliers])

    @property
    def free(self) -> Array:
        return (self.side == 0) & (self.width > 0)

    def position(self, land: Landscape, z: Array) -> Array:
        moved = self.x + jnp.where(self.free, self.width * z[: len(self.x)], 0)
        return jnp.where(self.side < 0, land.space.floor, jnp.where(self.side > 0, land.space.ceiling, moved))

    def lagrangian(self, land: Landscape, x: Array, multipliers: Array) -> Array:
        terms = jnp.where(self.active, multipliers * land.limits(x) / self.steepness, 0)
        return land.score(x) / self.height + terms.sum()

    def value(self, land: Landscape, z: Array) -> Array:
        """Stationary in `z` at a minimum. An unknown that is not in use has a bowl of its own."""
        idle = jnp.where(jnp.concatenate([self.free, self.active]), 0, z)
        return self.lagrangian(land, self.position(land, z), z[len(self.x) :]) + (idle**2).sum() / 2

    def errors(self, land: Landscape, z: Array) -> Array:
        return jax.grad(self.value, 1)(land, z)

    def curvature(self, land: Landscape, z: Array) -> linear.Product:
        return jax.linearize(lambda z: self.errors(land, z), z)[1]


class Verdict(NamedTuple):
    point: Point
    stationary: Array  # the least value has a derivative
    regular: Array  # so has the point


def examine(land: Landscape, x: Array) -> Verdict:
    """Refine `x` by Newton's method, which settles at once near a smooth minimum, and never at a kink."""
    eps = float(jnp.finfo(x.dtype).eps)
    tiny, first = eps**0.5, _first_guess(land, x)

    def unsettled(carry: tuple[Array, Point, Array]) -> Array:
        return (carry[0] < 2) | ((carry[0] < NEWTON_STEPS) & (carry[2] > tiny))

    def improve(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        return carry[0] + 1, *_newton_step(land, carry[1], carry[0] > 0, tiny / 100)

    _, point, last_step = lax.while_loop(unsettled, improve, (jnp.int32(0), first, jnp.zeros((), x.dtype)))
    z, probe = point.origin, _irregular(len(point.origin), x.dtype)
    product, pushes, slack = point.curvature(land, z), _pushes(land, point), _slack(land, point)
    near = (abs(point.x - x) <= NEAR * point.width).all()
    held = jnp.concatenate([pushes, jnp.where(point.active & ~land.equalities, point.multipliers, jnp.inf)])
    stationary = near & (abs(point.errors(land, z)).max() <= tiny) & (held >= -tiny).all()
    stationary &= (slack >= -tiny).all() & _is_smooth(land, point, product, probe * tiny)
    # A bound that touches without pushing is a kink in the answer's path.
    decided = (held > 10 * eps).all() & (slack > 10 * eps).all()
    isolated = linear.solves(product, linear.solve(product, probe), probe)
    return Verdict(point, stationary, stationary & decided & isolated & (last_step <= tiny))


def _first_guess(land: Landscape, x: Array) -> Point:
    """Whatever is near is held."""
    space = land.space
    width = jnp.broadcast_to(space.width, x.shape)
    width = width if space.integers is None else jnp.where(space.integers, 0, width)
    low, high = x - space.floor < NEAR * width, space.ceiling - x < NEAR * width
    probes = _irregular(4 * len(x), x.dtype).reshape(4, -1) * width
    slope, bend = jax.jvp(jax.grad(land.score), (x,), (probes[0],))
    height = jnp.where(width > 0, jnp.maximum(abs(slope), abs(bend)) * width, 0).max()
    limits, pull = jax.vjp(land.limits, x)
    rise = jax.linear_transpose(pull, limits)  # a function with its own rule has no forward derivative
    steepness = abs(jax.vmap(lambda probe: rise((probe,))[0])(probes)).max(axis=0)
    active = (steepness > 0) & (land.equalities | (limits > -NEAR * steepness))
    units = (jnp.where(unit > 0, unit, 1) for unit in (height, steepness))
    side = jnp.where(low, -1, high).astype(jnp.int8)
    point = Point(x, jnp.zeros_like(limits), side, active, width, *units)
    return replace(point, x=point.position(land, point.origin))


def _newton_step(land: Landscape, point: Point, moves: Array, ridge: float) -> tuple[Point, Array]:
    """The next point, and the length of the step: 1 if what is held has changed."""
    z, n, space = point.origin, len(point.x), land.space
    product, signs = point.curvature(land, z), jnp.where(jnp.arange(len(z)) < n, 1, -1)
    step = -linear.solve(lambda v: product(v) + ridge * signs * v, point.errors(land, z))
    length = abs(step[:n]).max()
    # The first step finds only the multipliers, without which the curvature is wrong.
    wanted = point.position(land, step * moves * NEAR / jnp.maximum(length, NEAR))
    new = replace(point, x=space.clip(wanted), multipliers=point.multipliers + step[n:])
    crossed = jnp.where(wanted < space.floor, -1, wanted > space.ceiling)
    side = jnp.where(_pushes(land, new) < 0, 0, jnp.where(point.free, crossed, point.side)).astype(jnp.int8)
    active = jnp.where(point.active, land.equalities | (new.multipliers >= 0), _slack(land, new)[n:] < 0)
    changed = (side != point.side).any() | (active != point.active).any()
    new = replace(new, side=side, active=active, multipliers=jnp.where(active, new.multipliers, 0))
    return new, jnp.where(changed, 1, length)


def _pushes(land: Landscape, point: Point) -> Array:
    """How hard each held coordinate presses on its bound; infinity for the others."""
    slope = jax.grad(point.lagrangian, 1)(land, point.x, point.multipliers)
    return jnp.where(point.side == 0, jnp.inf, -point.side * slope * point.width)


def _slack(land: Landscape, point: Point) -> Array:
    """The distance to each bound and limit that is not held; infinity for the others."""
    room = jnp.minimum(point.x - land.space.floor, land.space.ceiling - point.x)
    room /= jnp.where(point.free, point.width, 1)
    limits = land.limits(point.x)
    limits = jnp.where(point.active | land.equalities, jnp.inf, -limits / point.steepness)
    return jnp.concatenate([jnp.where(point.free, room, jnp.inf), limits])


def _is_smooth(land: Landscape, point: Point, product: linear.Product, nudge: Array) -> Array:
    """Whether the gradient changes across the point as its curvature says. At a kink it jumps."""

    def shifted(direction: Array) -> tuple[Array, Array]:
        x = land.space.clip(point.position(land, direction * nudge))
        move = jnp.where(point.free, (x - point.x) / jnp.where(point.free, point.width, 1), 0)
        return jnp.pad(move, (0, len(point.multipliers))), replace(point, x=x).errors(land, point.origin)

    moves, errors = lax.map(shifted, jnp.array([1, -1], nudge.dtype))
    expected = product(moves[0] - moves[1])
    rounding = 100 * jnp.finfo(nudge.dtype).eps
    return abs(errors[0] - errors[1] - expected).max() <= 0.1 * abs(expected).max() + rounding


def _irregular(size: int, dtype: Any) -> Array:
    """Fixed numbers of either sign and of size about 1, with no pattern that a problem would share."""
    values = np.random.RandomState(0).uniform(-0.5, 0.5, size)
    return jnp.asarray(values + 0.5 * np.sign(values), dtype)
