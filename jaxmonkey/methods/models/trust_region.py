"""A derivative-free trust-region method, whose ellipsoid takes the shape of the objective's contours.

Each batch has the minimiser of a quadratic model, and a few geometry-improving points in the directions about
which the model knows least.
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
from jaxmonkey.methods.models.quadratic import MAX_DISTANCE, Frame

INITIAL_RADIUS = 0.27  # as a share of the box's width
MAX_RADIUS = 0.4  # as a share of its diagonal
# After a step that lowers the score, the radius becomes the step's length times one of these: the first if
# the reduction was over half of that predicted, and otherwise the second.
VERY_SUCCESSFUL_FACTOR, SUCCESSFUL_FACTOR = 1.6, 1.26
MIN_FACTOR = 0.4  # however short that step was, the radius keeps this share of its size
UNSUCCESSFUL_FACTOR = 0.71  # multiplies the radius after a step that does not lower the score
# A descent is abandoned when the scores near its centre differ by this share of its gap to the best score.
MIN_SPREAD_SHARE = 0.1
# It also ends when they agree to this share of the float's digits: a relative tolerance of eps to this power.
FLAT_EXPONENT = 0.8
# The shape's condition number, in the Frobenius norm, stays below dim / eps to this power. That of the
# Hessian which it stands for is about the square, so a power under 1/2 keeps that within the precision.
CONDITION_EXPONENT = 0.42
# Without bounds, the radius is at most the largest float to this power, so its fourth power is still finite.
UNBOUNDED_RADIUS_EXPONENT = 0.2
# A trial point comes with one geometry-improving point for this many variables, and with at least one.
VARIABLES_PER_GEOMETRY_POINT = 7


class TrustRegionState(NamedTuple):
    centre: Population
    shape: Array  # the region's axes, at a radius of 1
    inverse: Array  # of `shape`
    radius: Array
    points: Population  # the sample set: the points nearest to the centre, from any part
    variances: Array  # of the terms of the model's Gaussian-process kernel; each `quadratic.fit` updates them
    predicted_reduction: Array  # at the batch's first row
    step_length: Array  # to that row, in radii; -1 while there are too few points for a step
    best_score: Array  # that it has seen, from any part
    restarts: Array  # descents that have ended

    @property
    def frame(self) -> Frame:
        return Frame(centre=self.centre.x, axes=self.shape * self.radius, inverse=self.inverse / self.radius)

    @property
    def point_count(self) -> Array:
        return (self.points.score < jnp.inf).sum(dtype=jnp.int32)

    def invalidated(self, changed: Array) -> "TrustRegionState":
        best_score = jnp.where(changed, jnp.inf, self.best_score)
        return self._replace(points=quadratic.cleared(self.points, changed), best_score=best_score)


@dataclasses.dataclass(frozen=True)
class TrustRegion(Part):
    """It moves to any better point that another part finds, and starts again at random when it stalls."""

    rows: int
    least_rows: int = 1  # that it wants, where a batch has rows to spare

    def init(self, search: Evaluator, x: Array) -> TrustRegionState:
        identity = jnp.eye(len(x), dtype=x.dtype)
        worst, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), x.dtype)
        return TrustRegionState(
            centre=Population(x, worst),
            shape=identity,
            inverse=identity,
            radius=jnp.full((), INITIAL_RADIUS, x.dtype),
            points=quadratic.empty_archive(search.space),
            variances=quadratic.initial_variances(x.dtype),
            predicted_reduction=zero,
            step_length=zero,
            best_score=worst,
            restarts=jnp.int32(0),
        )

    def attempts(self, state: TrustRegionState) -> Array:
        return state.restarts

    def informed(self, search: Evaluator, state: TrustRegionState, reply: Reply) -> TrustRegionState:
        return _add_points(search.space, state, reply, own=jnp.array(False))

    def recentred(self, search: Evaluator, state: TrustRegionState) -> TrustRegionState:
        """Called once several starting points (rows of `x0`) are evaluated, to go on from the best.

        `informed` has already moved the centre there. Starting afresh would lose the sample set.
        """
        return state

    def propose(
        self, search: Evaluator, state: TrustRegionState, rng: Stream
    ) -> tuple[TrustRegionState, Proposal]:
        space, frame = search.space, state.frame
        model, variances = quadratic.fit(space, frame, state.points, state.centre.score, state.variances)
        diagonal = subproblem.DiagonalModel.of(model)
        frozen = _frozen_variables(space, frame)
        lower = jnp.where(frozen, 0, frame.offsets(space, space.floor))
        upper = jnp.where(frozen, 0, frame.offsets(space, space.ceiling))
        # A step needs enough points to determine a linear model.
        missing = (~frozen).sum(dtype=jnp.int32) + 1 - state.point_count
        ready = missing <= 0
        trial = jnp.where(ready, subproblem.solve(diagonal, frame.axes, lower, upper), 0)
        step = matmul(frame.inverse, trial)

        # The first row is the trial point, or the centre if that has no score yet.
        geometry = self._geometry_offsets(space, state, model.gradient, frozen, trial, rng)
        leads = ready | (state.centre.score == jnp.inf)
        offsets = jnp.where(leads, jnp.concatenate([trial[None], geometry[:-1]]), geometry)
        geometry_count = max(round(space.dim / VARIABLES_PER_GEOMETRY_POINT), 1)
        wanted = jnp.where(ready, 1 + geometry_count, missing)
        proposal = Proposal(
            frame.centre + offsets * space.width, jnp.clip(wanted, self.least_rows, self.rows)
        )

        state = _reshaped(space, state, diagonal, ready)._replace(
            variances=variances,
            predicted_reduction=-model.at(step),
            step_length=jnp.where(ready, jnp.linalg.norm(step), -1),
        )
        return state, proposal

    def learn(
        self, search: Evaluator, state: TrustRegionState, reply: Reply, rng: Stream
    ) -> TrustRegionState:
        space = search.space
        unbounded_radius = jnp.finfo(space.dtype).max ** UNBOUNDED_RADIUS_EXPONENT
        max_radius = MAX_RADIUS * math.sqrt(space.dim) if space.bounded else unbounded_radius
        radius = state.radius * _radius_factor(state, reply)
        state = _add_points(
            space, state._replace(radius=jnp.minimum(radius, max_radius)), reply, jnp.array(True)
        )
        restarted = self.init(search, space.sample(rng.split(3)[2]))
        restarted = restarted._replace(best_score=state.best_score, restarts=state.restarts + 1)
        return select(_has_stalled(space, state), restarted, state)

    def _geometry_offsets(
        self, space: Space, state: TrustRegionState, gradient: Array, frozen: Array, trial: Array, rng: Stream
    ) -> Array:
        """Offsets to near the region's edge, one for each free variable; then random ones about `trial`."""
        frame = state.frame
        sign_rng, normal_rng = rng.split(2)
        local = frame.local(space, state.points.x)
        near = (state.points.score < jnp.inf) & ((local**2).sum(axis=1) < MAX_DISTANCE**2)
        excluded = jnp.where(frozen[:, None], frame.axes / frame.extent[:, None], 0)
        directions = subproblem.geometry_directions(jnp.where(near[:, None], local, 0), excluded)[: self.rows]

        # Each goes downhill, or either way if that is unknown, unless the other way leaves the box by less.
        derivatives = jnp.where(state.point_count > space.dim, matmul(directions, gradient), 0)
        derivatives = jnp.where(derivatives == 0, sign_rng.uniform(len(derivatives)) - 0.5, derivatives)
        offsets = matmul(directions, frame.axes.T) * jnp.where(derivatives > 0, -0.9, 0.9)[:, None]

        def distance_outside(offsets: Array) -> Array:
            x = frame.centre + offsets * space.width
            return abs(space.to_unit(x) - space.to_unit(space.clip(x))).sum(axis=1, keepdims=True)

        offsets = jnp.where(distance_outside(offsets) > distance_outside(-offsets), -offsets, offsets)
        offsets = jnp.pad(offsets, ((0, self.rows - len(offsets)), (0, 0)))
        normals = normal_rng.normal((self.rows, space.dim)) * (0.5 / math.sqrt(space.dim))
        has_direction = (jnp.arange(self.rows) < (~frozen).sum())[:, None]
        return jnp.where(has_direction, offsets, trial + matmul(normals, frame.axes.T))


def fittable_points(reply: Reply) -> Population:
    """The batch's points. A score that encodes a violation is no value to fit, and becomes infinite."""
    is_value = reply.score < scores.ceiling(reply.score.dtype)
    return Population(reply.samples.x, jnp.where(is_value, reply.score, jnp.inf))


def _reshaped(
    space: Space, state: TrustRegionState, model: subproblem.DiagonalModel, ready: Array
) -> TrustRegionState:
    """Adapt the region's shape to the model, unless it would be too ill-conditioned for the precision."""
    change, inverse_change = subproblem.preconditioner(model)
    shape, inverse = matmul(state.shape, change), matmul(inverse_change, state.inverse)
    condition = jnp.linalg.norm(shape) * jnp.linalg.norm(inverse)
    accepts = ready & (condition < space.dim * jnp.finfo(space.dtype).eps ** -CONDITION_EXPONENT)
    shape, inverse = select(accepts, (shape, inverse), (state.shape, state.inverse))
    return state._replace(shape=shape, inverse=inverse)


def _radius_factor(state: TrustRegionState, reply: Reply) -> Array:
    """The next radius over this one. After a batch with no step, it shrinks only if an evaluation failed."""
    reduction = state.centre.score - reply.score[0]
    growth = jnp.where(reduction > state.predicted_reduction / 2, VERY_SUCCESSFUL_FACTOR, SUCCESSFUL_FACTOR)
    after_step = jnp.where(
        reduction > 0, jnp.maximum(growth * state.step_length, MIN_FACTOR), UNSUCCESSFUL_FACTOR
    )
    failed = (reply.done & (reply.score == jnp.inf)).any()
    return jnp.where(state.step_length >= 0, after_step, jnp.where(failed, UNSUCCESSFUL_FACTOR, 1))


def _has_stalled(space: Space, state: TrustRegionState) -> Array:
    eps, score = jnp.finfo(space.dtype).eps, state.centre.score
    spread = abs(state.points.score[: 2 * space.dim] - score).max()  # over the nearest points
    tolerance = eps**FLAT_EXPONENT * abs(score)
    flat = spread <= jnp.maximum(tolerance, MIN_SPREAD_SHARE * (score - state.best_score))
    collapsed = _frozen_variables(space, state.frame).all() | (state.radius < eps)
    return collapsed | (score == jnp.inf) | (flat & (state.point_count > 2 * space.dim))


def _frozen_variables(space: Space, frame: Frame) -> Array:
    """The variables that the region cannot change: fixed ones, and integers whose next value is too far."""
    extent = frame.extent * space.width
    frozen = extent <= jnp.finfo(space.dtype).eps * abs(frame.centre)
    return frozen if space.integers is None else frozen | (space.integers & (extent < 0.6))


def _add_points(space: Space, state: TrustRegionState, reply: Reply, own: Array) -> TrustRegionState:
    """Move to the batch's best point if it is better, and keep the points nearest to the centre."""
    new = fittable_points(reply)
    best = new.fittest()
    moves = best.score < jnp.where(own, state.centre.score, state.best_score)
    # After a long jump to another part's point, the radius grows to half of the jump.
    jump = jnp.linalg.norm(state.frame.local(space, best.x)) * (moves & ~own & (state.point_count > 0))
    state = state._replace(
        centre=best.where(moves, state.centre),
        radius=jnp.maximum(state.radius, jnp.minimum(state.radius * jump / 2, INITIAL_RADIUS)),
        best_score=jnp.minimum(state.best_score, best.score),
    )
    # After a restart, other parts' points would draw the descent back to where those parts are.
    admitted = own | moves | (state.restarts == 0)
    points = state.points.join(new._replace(score=jnp.where(admitted, new.score, jnp.inf)))
    squared_distances = (state.frame.local(space, points.x) ** 2).sum(axis=1)
    _, nearest = lax.top_k(jnp.where(points.score < jnp.inf, -squared_distances, -jnp.inf), state.points.size)
    return state._replace(points=points.take(nearest))
