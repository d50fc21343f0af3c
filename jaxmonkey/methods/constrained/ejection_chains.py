"""Ejection chains: a local search among integers, whose compound moves keep the constraints.

Unit differences along each axis give a model, linear in the constraints and separable quadratic in the
objective. A move is a chain: a random change of one variable, and then changes of others, each of which best
reduces the violation that the model predicts so far.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core import scores
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import matmul, row

CHAIN_LENGTH = 6
# Each row is the model's choice among this many chains. Some rows get few, since the model may be wrong.
TOURNAMENT_SIZES = 8, 4, 8, 2, 8, 1
# A predicted sum of squared violations up to this counts as feasible. Each constraint is first divided by
# the most that it changes when one variable changes by 1.
VIOLATION_TOLERANCE = 1e-6
MODEL_PATIENCE = 2  # batches without a move, after which the model is built again at the current point
# After this many more failed moves for each variable, the current point is taken for a local minimum.
ESCAPE_MOVES_PER_VARIABLE = 8


class CurrentPoint(NamedTuple):
    x: Array
    score: Array
    constraints: Array


class ChainState(NamedTuple):
    current: CurrentPoint
    best_score: Array  # of the whole search
    centre: Array  # of the model
    # A row of all functions' values at the centre, a unit up each axis, and a unit down; infinite if unknown.
    stencil: Array
    stencil_done: Array  # how many of its points in the box have been evaluated
    model_ready: Array  # whether that is all of them
    stalled_batches: Array  # since `current` changed

    def invalidated(self, changed: Array) -> "ChainState":
        """If the objective has `changed`, it forgets its scores and builds its model again."""
        return self._replace(
            current=self.current._replace(score=jnp.where(changed, jnp.inf, self.current.score)),
            best_score=jnp.where(changed, jnp.inf, self.best_score),
            stencil_done=jnp.where(changed, 0, self.stencil_done),
            model_ready=self.model_ready & ~changed,
        )


@dataclasses.dataclass(frozen=True)
class EjectionChains(Part):
    rows: int

    def needs(self, search: Evaluator) -> Needs:
        # No Jacobian is computed, since no proposal sets `with_gradient`. The flag is set because
        # `Proposal.unprojected` is ignored without it.
        return Needs(jacobian=True)

    def init(self, search: Evaluator, x: Array) -> ChainState:
        worst, x = jnp.asarray(jnp.inf, x.dtype), search.space.round(x)
        stencil = jnp.full((2 * len(x) + 1, 1 + len(search.objective.equality_mask)), worst)
        return ChainState(
            current=CurrentPoint(x=x, score=worst, constraints=jnp.zeros_like(stencil[0, 1:])),
            best_score=worst,
            centre=x,
            stencil=stencil,
            stencil_done=jnp.int32(0),
            model_ready=jnp.array(False),
            stalled_batches=jnp.int32(0),
        )

    def propose(self, search: Evaluator, state: ChainState, rng: Stream) -> tuple[ChainState, Proposal]:
        """The next points of the stencil until the model is ready, and then moves."""
        n, space = search.space.dim, search.space
        begins_model = ~state.model_ready & (state.stencil_done == 0)
        state = state._replace(centre=jnp.where(begins_model, state.current.x, state.centre))
        entries = self._stencil_entries(space, state).astype(space.dtype)
        points = state.centre + entries[:, 1 : n + 1] - entries[:, n + 1 :]
        points = only_if(
            state.model_ready, lambda _: state.current.x + self._moves(search, state, rng), points
        )
        wanted = jnp.where(state.model_ready, self.rows, jnp.maximum(entries.sum().astype(jnp.int32), 1))
        # Stencil points must not be projected onto the equality constraints: the differences assume
        # that each is exactly one unit from the centre.
        return state, Proposal(points, wanted, unprojected=~state.model_ready)

    def informed(self, search: Evaluator, state: ChainState, reply: Reply) -> ChainState:
        return self._with_moves(search, state, reply, jnp.array(False))

    def _with_moves(self, search: Evaluator, state: ChainState, reply: Reply, own: Array) -> ChainState:
        """A point of its `own` need only beat the current point; another part's must be the best of all.

        To leave a local minimum, it takes the worst feasible move of its own batch.
        """
        samples: Any = reply.samples
        feasible, least = search.feasible(reply.score), reply.score.min()
        escape_batches = ESCAPE_MOVES_PER_VARIABLE * search.space.dim // self.rows  # a move in each row
        escapes = own & (state.stalled_batches > MODEL_PATIENCE + escape_batches)
        escapes &= feasible.any() & ~(least < state.current.score)
        worst_feasible = jnp.argmax(jnp.where(feasible, reply.score, -jnp.inf))
        k = jnp.where(escapes, worst_feasible, jnp.argmin(reply.score))
        candidate = CurrentPoint(
            x=row(samples.x, k), score=row(reply.score, k), constraints=row(samples.constraints, k)
        )
        accepts = escapes | (least < jnp.where(own, state.current.score, state.best_score))
        return state._replace(
            current=select(accepts, candidate, state.current),
            best_score=jnp.minimum(state.best_score, least),
            stalled_batches=jnp.where(accepts, 0, state.stalled_batches + (own & state.model_ready)),
        )

    def learn(self, search: Evaluator, state: ChainState, reply: Reply, rng: Stream) -> ChainState:
        """Update the model after its own batch: fill in the stencil, or discard a model that has stalled."""
        state = self._with_moves(search, state, reply, jnp.array(True))
        samples: Any = reply.samples
        entries = self._stencil_entries(search.space, state) & ~state.model_ready
        values = scores.finite_or_worst(jnp.column_stack([samples.value, samples.constraints]))
        in_box = _stencil_in_box(search.space, state.centre)
        stencil = jnp.where(in_box[:, None], state.stencil, jnp.inf)
        stencil = jnp.where(entries.any(axis=0)[:, None], row(values, entries.argmax(axis=0)), stencil)
        stale = (state.stalled_batches >= MODEL_PATIENCE) & (state.current.x != state.centre).any()
        ready = jnp.where(state.model_ready, ~stale, state.stencil_done + self.rows >= in_box.sum())
        done = jnp.where(ready | state.model_ready, 0, state.stencil_done + self.rows)
        return state._replace(stencil=stencil, stencil_done=done, model_ready=ready)

    def _stencil_entries(self, space: Space, state: ChainState) -> Array:
        """For each row of a batch, a mask of the point of the stencil that it evaluates, if any."""
        in_box = _stencil_in_box(space, state.centre)
        return in_box & (jnp.cumsum(in_box) - 1 == state.stencil_done + jnp.arange(self.rows)[:, None])

    def _moves(self, search: Evaluator, state: ChainState, rng: Stream) -> Array:
        """For each row, the chain that the model ranks first in a tournament, feasible ones first."""
        x, size = state.current.x, max(TOURNAMENT_SIZES)
        derivatives, curvatures = _differences(state.stencil, search.space.dim)
        gradient, jacobian = derivatives[:, 0], derivatives[:, 1:]
        # Each constraint is measured in its largest change over a unit step. A constant one drops out.
        units = abs(jacobian).max(axis=0)
        units = jnp.where(units > 0, units, jnp.inf)
        jacobian, constraints = jacobian / units, state.current.constraints / units
        is_equality = search.objective.equality_mask
        moves, violations = _chains(
            search.space, x, jacobian, constraints, is_equality, self.rows * size, rng
        )

        costs = (moves * (gradient + curvatures * (x - state.centre + moves / 2))).sum(axis=1)
        violations = jnp.where(violations > VIOLATION_TOLERANCE, violations, 0)
        # One number to rank by: a feasible chain's cost, or else a larger one that rises with the violation.
        predicted = scores.of(costs, violations).reshape(self.rows, size)
        competes = np.arange(size) < np.resize(TOURNAMENT_SIZES, (self.rows, 1))
        winners = jnp.where(competes, predicted, jnp.inf).argmin(axis=1)
        return row(moves, np.arange(self.rows) * size + winners)


def _differences(stencil: Array, n: int) -> tuple[Array, Array]:
    """For each axis, all functions' first differences, central if possible, and the objective's second."""
    one_sided = jnp.stack([stencil[1 : n + 1] - stencil[0], stencil[0] - stencil[n + 1 :]])
    known = jnp.isfinite(one_sided)
    one_sided = jnp.where(known, one_sided, 0)
    first = one_sided.sum(axis=0) / jnp.maximum(known.sum(axis=0), 1)
    second = jnp.where(known[..., 0].all(axis=0), one_sided[0, :, 0] - one_sided[1, :, 0], 0)
    return first, second


def _move_bounds(space: Space, x: Array) -> tuple[Array, Array]:
    """The least and the greatest change of each integer. Other variables do not change."""
    integers = False if space.integers is None else space.integers
    lower = jnp.where(integers, jnp.ceil(space.floor - x), 0)
    upper = jnp.where(integers, jnp.floor(space.ceiling - x), 0)
    return lower, upper


def _stencil_in_box(space: Space, centre: Array) -> Array:
    lower, upper = _move_bounds(space, centre)
    return jnp.concatenate([np.ones(1, bool), upper > 0, lower < 0])


def _chains(
    space: Space,
    x: Array,
    jacobian: Array,
    constraints: Array,
    is_equality: np.ndarray,
    count: int,
    rng: Stream,
) -> tuple[Array, Array]:
    """`count` moves from `x`, and the squared violation of each. `jacobian` has a row for each variable."""

    def violation(constraints: Array) -> Array:
        return jnp.where(is_equality, constraints, jnp.maximum(constraints, 0))

    def add_link(link: Array, moves: Array) -> Array:
        size_draws, sign_draws, jitter = rng.fold(link).uniforms(3, moves.shape)
        is_first = link == 0
        predicted = constraints + matmul(moves, jacobian)
        residuals = violation(predicted)

        # Each variable's candidate is a rounded Gauss-Newton step on the violation, or at first a random one.
        downhill = -matmul(residuals, jacobian.T)
        curvature = matmul(((residuals > 0) | is_equality).astype(x.dtype), jacobian.T**2)
        length = jnp.round(abs(downhill) / jnp.maximum(curvature, VIOLATION_TOLERANCE))
        restoring = jnp.sign(downhill) * jnp.maximum(length, 1)
        # A uniform exponent would give log-uniform lengths from 1 to `longest`. Squaring favours short ones.
        longest, exponent = jnp.maximum(space.width / 2, 3), size_draws**2
        random_length = jnp.floor(longest**exponent)
        random = jnp.where(sign_draws < 0.5, -1, 1) * random_length
        changes = jnp.clip(jnp.where(is_first, random, restoring), *_move_bounds(space, x))
        changes = jnp.where(moves == 0, changes, 0)  # a chain changes a variable only once

        # The one that leaves least violation is taken. Jitter makes the chains differ.
        remaining = (violation(predicted[:, None] + changes[..., None] * jacobian) ** 2).sum(axis=2)
        costs = (jnp.where(is_first, 0, remaining) + VIOLATION_TOLERANCE) * (1 + jitter)
        chosen = jnp.arange(space.dim) == jnp.where(changes == 0, jnp.inf, costs).argmin(axis=1)[:, None]
        unfinished = is_first | ((residuals**2).sum(axis=1, keepdims=True) > VIOLATION_TOLERANCE)
        return moves + jnp.where(chosen & unfinished, changes, 0).astype(x.dtype)

    moves = lax.fori_loop(0, CHAIN_LENGTH, add_link, jnp.zeros((count, space.dim), x.dtype))
    return moves, (violation(constraints + matmul(moves, jacobian)) ** 2).sum(axis=1)
