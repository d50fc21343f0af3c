"""A descent without derivatives, in a trust region that takes the shape of the objective's contours.

Each batch has the model's lowest point, and a few in the directions about which the model knows least.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core import scores
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.core.xla.kernels import matmul
from jaxmonkey.methods.models import quadratic, subproblem
from jaxmonkey.methods.models.quadratic import FARTHEST, Frame

FIRST_RADIUS, WIDEST = 0.27, 0.4  # shares of the box's width, and of its diagonal
# The next radius, in lengths of a step that kept half its promise, or that gained less; and in radii.
GOOD, FAIR, AFTER_FAILURE, LEAST = 1.6, 1.26, 0.71, 0.4
HOPELESS = 0.1  # a descent ends when its scores differ by this share of their distance to the best


class Region(NamedTuple):
    centre: Population
    shape: Array  # the region's axes, at a radius of 1
    inverse: Array
    radius: Array
    points: Population  # those nearest to the centre, from any part
    variances: Array
    promise: Array  # the fall that the model predicts for the batch's first row
    length: Array  # of the step to it, in radii
    record: Array  # the best score that it has seen
    laps: Array  # descents that have ended

    @property
    def frame(self) -> Frame:
        return Frame(self.centre.x, self.shape * self.radius, self.inverse / self.radius)

    @property
    def held(self) -> Array:
        return (self.points.score < jnp.inf).sum(dtype=jnp.int32)

    def invalidated(self, changed: Array) -> "Region":
        record = jnp.where(changed, jnp.inf, self.record)
        return self._replace(points=quadratic.forgotten(self.points, changed), record=record)


@dataclasses.dataclass(frozen=True)
class TrustRegion(Part):
    """It moves to any better point that another part finds, and starts again at random when it stalls."""

    rows: int

    def init(self, search: Evaluator, x: Array) -> Region:
        space, identity = search.space, jnp.eye(len(x), dtype=x.dtype)
        worst, zero, radius = (jnp.full((), value, x.dtype) for value in (jnp.inf, 0, FIRST_RADIUS))
        memory = quadratic.nothing(space), quadratic.first_variances(x.dtype)
        return Region(
            Population(x, worst), identity, identity, radius, *memory, zero, zero, worst, jnp.int32(0)
        )

    def passes(self, state: Region) -> Array:
        return state.laps

    def recentred(self, search: Evaluator, state: Region) -> Region:
        return state  # it has followed the rows of x0, and keeps them

    def propose(self, search: Evaluator, state: Region, rng: Stream) -> tuple[Region, Proposal]:
        space, frame, n = search.space, state.frame, search.space.dim
        model, variances = quadratic.fit(space, frame, state.points, state.centre.score, state.variances)
        principal, still = subproblem.Principal.of(model), frozen(space, frame)
        low, high = (jnp.where(still, 0, frame.offsets(space, edge)) for edge in (space.floor, space.ceiling))
        missing = (~still).sum(dtype=jnp.int32) + 1 - state.held
        ready, unscored = missing <= 0, state.centre.score == jnp.inf
        offset = jnp.where(ready, subproblem.lowest(principal, frame.axes, low, high), 0)
        step = matmul(frame.inverse, offset)

        around = self.probes(space, state, model.slope, still, offset, rng)
        offsets = jnp.where(ready | unscored, jnp.concatenate([offset[None], around[:-1]]), around)
        wanted = jnp.where(ready, 1 + max(round(n / 7), 1), missing)
        proposal = Proposal(frame.centre + offsets * space.width, jnp.minimum(wanted, self.rows))

        change, undo = subproblem.rounder(principal)
        rounder = matmul(state.shape, change), matmul(undo, state.inverse)
        holds = (
            jnp.linalg.norm(rounder[0]) * jnp.linalg.norm(rounder[1])
            < n * jnp.finfo(space.dtype).eps ** -0.42
        )
        shape, inverse = select(ready & holds, rounder, (state.shape, state.inverse))
        state = state._replace(shape=shape, inverse=inverse, variances=variances)
        length = jnp.where(ready, jnp.linalg.norm(step), -1)
        return state._replace(promise=-model.at(step), length=length), proposal

    def probes(
        self, space: Space, state: Region, slope: Array, still: Array, lowest: Array, rng: Stream
    ) -> Array:
        """Offsets to the region's edge, downhill unless that leaves the box; then some about the `lowest`."""
        frame, (signing, drawing) = state.frame, rng.split(2)
        local = frame.local(space, state.points.x)
        near = (state.points.score < jnp.inf) & ((local**2).sum(axis=1) < FARTHEST**2)
        barred = jnp.where(still[:, None], frame.axes / frame.reach[:, None], 0)
        directions = subproblem.unexplored(jnp.where(near[:, None], local, 0), barred)[: self.rows]
        rise = jnp.where(state.held > space.dim, matmul(directions, slope), 0)
        rise = jnp.where(rise == 0, signing.uniform(len(rise)) - 0.5, rise)
        offsets = matmul(directions, frame.axes.T) * jnp.where(rise > 0, -0.9, 0.9)[:, None]

        def outside(offsets: Array) -> Array:
            x = frame.centre + offsets * space.width
            return abs(space.to_unit(x) - space.to_unit(space.clip(x))).sum(axis=1, keepdims=True)

        offsets = jnp.where(outside(offsets) > outside(-offsets), -offsets, offsets)
        normals = drawing.normal((self.rows, space.dim)) * (0.5 / math.sqrt(space.dim))
        along = (jnp.arange(self.rows) < (~still).sum())[:, None]
        offsets = jnp.pad(offsets, ((0, self.rows - len(offsets)), (0, 0)))
        return jnp.where(along, offsets, lowest + matmul(normals, frame.axes.T))

    def informed(self, search: Evaluator, state: Region, reply: Reply) -> Region:
        return noted(search.space, state, reply, jnp.array(False))[0]

    def tell(self, search: Evaluator, state: Region, reply: Reply, own: Array, rng: Stream) -> Region:
        space, eps = search.space, jnp.finfo(search.space.dtype).eps
        fall = state.centre.score - reply.score[0]
        factor = jnp.maximum(jnp.where(fall > state.promise / 2, GOOD, FAIR) * state.length, LEAST)
        factor = jnp.where(fall > 0, factor, AFTER_FAILURE)
        failed = (reply.done & (reply.score == jnp.inf)).any()
        factor = jnp.where(state.length >= 0, factor, jnp.where(failed, AFTER_FAILURE, 1))
        widest = WIDEST * math.sqrt(space.dim) if space.bounded else jnp.finfo(space.dtype).max ** 0.2
        state = state._replace(radius=jnp.minimum(state.radius * jnp.where(own, factor, 1), widest))
        state, spread = noted(space, state, reply, own)

        score = state.centre.score
        flat = spread <= jnp.maximum(eps**0.8 * abs(score), HOPELESS * (score - state.record))
        stuck = frozen(space, state.frame).all() | (state.radius < eps)
        ends = own & (stuck | (score == jnp.inf) | (flat & (state.held > 2 * space.dim)))
        fresh = self.init(search, space.sample(rng.split(3)[2]))
        return select(ends, fresh._replace(record=state.record, laps=state.laps + 1), state)


def frozen(space: Space, frame: Frame) -> Array:
    """The variables that the region cannot change: fixed ones, and integers whose next value is too far."""
    reach = frame.reach * space.width
    still = reach <= jnp.finfo(space.dtype).eps * abs(frame.centre)
    return still if space.integers is None else still | (space.integers & (reach < 0.6))


def noted(space: Space, state: Region, reply: Reply, own: Array) -> tuple[Region, Array]:
    """The region with these points; and how much the scores differ near its centre."""
    new = usable(reply)
    best = new.fittest()
    moves = best.score < jnp.where(own, state.centre.score, state.record)
    leap = jnp.linalg.norm(state.frame.local(space, best.x)) * (moves & ~own & (state.held > 0))
    state = state._replace(
        centre=best.where(moves, state.centre),
        radius=jnp.maximum(state.radius, jnp.minimum(state.radius * leap / 2, FIRST_RADIUS)),
        record=jnp.minimum(state.record, best.score),
    )
    # A descent from a random point would be drawn back to where the other parts are.
    welcome = own | moves | (state.laps == 0)
    points = state.points.join(new._replace(score=jnp.where(welcome, new.score, jnp.inf)))
    squares = (state.frame.local(space, points.x) ** 2).sum(axis=1)
    order = lax.top_k(jnp.where(points.score < jnp.inf, -squares, -jnp.inf), state.points.size)[1]
    points = points.take(order)
    return state._replace(points=points), abs(points.score[: 2 * space.dim] - state.centre.score).max()


def usable(reply: Reply) -> Population:
    """A score that stands for a violation is no value to fit."""
    sound = reply.score < scores.ceiling(reply.score.dtype)
    return Population(reply.samples.x, jnp.where(sound, reply.score, jnp.inf))
