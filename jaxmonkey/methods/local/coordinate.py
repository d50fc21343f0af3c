"""A global search along one coordinate at a time, after Brent-STEP (Baudis and Posik 2015), in batches."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import added, flag, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import SCALES, Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.core.xla.kernels import ordering, row
from jaxmonkey.methods.local.gradient_sweep import GradientSweep
from jaxmonkey.methods.shared.portfolio import Member, Portfolio
from jaxmonkey.methods.shared.shares import GRADIENT_UNIT, Share

UNGROUPED_SCOPE = 12  # beside a search of groups, whose weight would otherwise starve it
BATCH = 8  # points that a line takes at a time
GRID = 16  # its first points
STEP_EPSILON = 1e-5  # STEP's epsilon, as a share of the range of scores on the line
GOLDEN_SECTION = (3 - math.sqrt(5)) / 2


class CoordinateState(NamedTuple):
    """`position`, `score` and `planned` have a row for each of the lines that are searched side by side."""

    axis: Array  # of the first line
    sweeps: Array  # completed over all axes
    radius: Array  # each coordinate's estimated distance from its optimum, as a share of its width
    rounds: Array  # batches on these lines so far
    x: Array  # the point that they pass through
    combines: Array  # whether the next lines start from a point that combines the minimisers of all these
    position: Array  # of the points tried, as shares of the width, ascending. Unused entries are infinite
    score: Array
    planned: Array  # the next positions
    has_advanced: Array  # whether it has left its first lines


class CoordinateSearch(Stepwise):
    """Searches the whole line through the best point along each axis in turn. It solves separable problems.

    Args:
        rounds: The batches of eight points on a line. The first two lay a grid, and the others refine it.
        gradients: Whether to search all axes at once, by integrating `jax.grad` along each. Integer
            variables and host functions have no gradient, and are searched by values.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.CoordinateSearch(rounds=6)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=500)
        >>> bool(result.fun < 1e-2)
        True

    References:
        Baudis and Posik, Global Line Search Algorithm Hybridized with Quadratic Interpolation and Its
            Extension to Separable Functions, 2015.
    """

    rounds: int = size(8, minimum=GRID // BATCH + 1)
    gradients: bool = added(flag(False))

    _lighter = "fewer dimensions"

    def part(self, search: Evaluator) -> Part:
        by_values = CoordinateSweep(BATCH, 1, self.rounds)
        if not (self.gradients and search.objective.differentiable):
            return by_values
        # Values also see what a derivative cannot: a jump, a constraint, or the effect of an integer.
        members = {
            "gradient-sweep": Member(GradientSweep(BATCH), Share(weight=1, opening=15)),
            "coordinate": Member(by_values, Share(weight=0.1)),
        }
        return Portfolio(BATCH, members, unit=GRADIENT_UNIT)


@dataclasses.dataclass(frozen=True)
class CoordinateSweep(Part):
    """A wide batch serves several lines at once, whose points alternate in its rows."""

    rows: int
    lines: int
    rounds: int

    @classmethod
    def of(cls, rows: int, dim: int) -> "CoordinateSweep":
        lines = min(max(rows // BATCH, 1), dim)
        return cls(rows, lines, max(round(8 * BATCH * lines / rows), 4))

    @property
    def points_per_line(self) -> int:
        return math.ceil(self.rows / self.lines)

    @property
    def grid_rounds(self) -> int:
        return math.ceil(GRID / self.points_per_line)

    def init(self, search: Evaluator, x: Array) -> CoordinateState:
        zero, tried = jnp.int32(0), jnp.zeros((self.lines, self.rounds * self.points_per_line + 1), x.dtype)
        planned = jnp.zeros((self.lines, self.grid_rounds * self.points_per_line), x.dtype)
        return CoordinateState(
            axis=zero,
            sweeps=zero,
            radius=jnp.full_like(x, 0.02),
            rounds=zero,
            x=x,
            combines=jnp.array(False),
            position=tried,
            score=tried,
            planned=planned,
            has_advanced=jnp.array(False),
        )

    def propose(
        self, search: Evaluator, state: CoordinateState, rng: Stream
    ) -> tuple[CoordinateState, Proposal]:
        state = only_if(state.rounds == 0, lambda state: self._with_new_lines(search, state, rng), state)
        axes, lower, width = self.axes(line_box(search.space, state.x), state.axis)
        values = (lower + state.planned[:, : self.points_per_line].T * width).ravel()[: self.rows]
        changed = jnp.tile(axes, self.points_per_line)[: self.rows, None] == jnp.arange(
            len(state.x), dtype=jnp.int32
        )
        return state, Proposal(jnp.where(changed, values[:, None], state.x), self.rows)

    def _with_new_lines(self, search: Evaluator, state: CoordinateState, rng: Stream) -> CoordinateState:
        """New lines through the best point, each with a grid."""
        space = search.space
        placing, spreading = rng.split(2)
        x = jnp.where(search.best.score < jnp.inf, search.best.x, space.sample(placing))
        if self.lines > 1:
            previous_axis = state.axis - self.lines * axis_step(space.dim) % space.dim
            axes, lower, width = self.axes(line_box(space, state.x), previous_axis)
            x = jnp.where(state.combines, x.at[axes].set(lower + width * minimisers(state)), x)
        here = self._position_on_lines(space, state.axis, x)
        radius = row(state.radius, self.axes(space, state.axis)[0])
        grid = first_grid(here, radius, state.planned.shape[1], spreading)
        if self.lines > 1:  # a combined point has no score yet, so the first row evaluates it
            grid = grid.at[0].set(jnp.concatenate([here[:1], grid[0, :-1]]))
        unused = jnp.full_like(state.position, jnp.inf)
        position, score = unused.at[:, 0].set(here), unused.at[:, 0].set(search.best.score)
        return state._replace(x=x, position=position, score=score, planned=grid)

    def learn(self, search: Evaluator, state: CoordinateState, reply: Reply, rng: Stream) -> CoordinateState:
        state = self._with_scores(state, reply.score)
        state, converged = self._with_next_positions(search, state)
        ends = (state.rounds >= self.rounds) | ((state.rounds > self.grid_rounds) & converged.all())
        return only_if(ends, lambda state: self._advanced(search.space, state), state)

    def _with_scores(self, state: CoordinateState, batch_scores: Array) -> CoordinateState:
        """Insert the batch's points into their lines."""
        per_line, known, combines = self.points_per_line, state.score, state.combines
        padding = self.lines * per_line - self.rows
        scores = jnp.pad(batch_scores, (0, padding), constant_values=jnp.inf).reshape(per_line, -1).T
        tried = self.rows > jnp.arange(self.lines * per_line).reshape(per_line, -1).T
        new = jnp.where(tried, state.planned[:, :per_line], jnp.inf)
        if self.lines > 1:
            # The first row of the first batch was `x` itself. If combining the last lines' minimisers made
            # it worse than the best point, the variables interact, and the next lines do not combine theirs.
            is_first, x_score = state.rounds == 0, batch_scores[0]
            rounding = 1000 * jnp.finfo(known.dtype).eps * abs(known[0, 0])
            combines = jnp.where(is_first, x_score <= known[0, 0] + rounding, combines)
            known = jnp.where(is_first, known.at[:, 0].set(x_score), known)
            # `x` is already on the line, and a second copy would hide a bracket around it.
            new = jnp.where(is_first, new.at[0, 0].set(jnp.inf), new)
            scores = jnp.where(is_first, scores.at[0, 0].set(jnp.inf), scores)
        position, score = jax.vmap(inserted)(state.position, known, new, scores)
        return state._replace(rounds=state.rounds + 1, combines=combines, position=position, score=score)

    def _with_next_positions(
        self, search: Evaluator, state: CoordinateState
    ) -> tuple[CoordinateState, Array]:
        """Plan the rest of the grid, or else refinements. Also says which lines have converged."""
        lowest = state.score.min(axis=1, keepdims=True)
        heights = jax.vmap(search.tamed)(jnp.where(state.position < jnp.inf, state.score, lowest))
        refined, converged = jax.vmap(functools.partial(refinements, count=self.points_per_line))(
            state.position, heights
        )
        grid = jnp.roll(state.planned, -self.points_per_line, axis=1)
        planned = jnp.where(
            state.rounds < self.grid_rounds, grid, grid.at[:, : self.points_per_line].set(refined)
        )
        return state._replace(planned=planned), converged

    def _advanced(self, space: Space, state: CoordinateState) -> CoordinateState:
        """Go on to the next axes, and note how closely these lines have located their minimisers."""
        axes, best = self.axes(space, state.axis)[0], minimisers(state)
        distances = abs(state.position - best[:, None])
        nearest = jnp.where(state.position == best[:, None], 1, distances).min(axis=1)
        radius = jnp.maximum(nearest, abs(best - self._position_on_lines(space, state.axis, state.x)) / 10)
        following = (axes + axis_step(space.dim)) % space.dim
        # The minimisers of several lines are only combined by the next lines, so their sweep ends one later.
        sweep_ends = (following == 0).any() if self.lines == 1 else (axes == 0).any() & state.has_advanced
        return state._replace(
            axis=following[-1],
            sweeps=state.sweeps + sweep_ends,
            radius=state.radius.at[axes].set(radius),
            rounds=jnp.int32(0),
            has_advanced=jnp.array(True),
        )

    def attempts(self, state: CoordinateState) -> Array:
        return state.sweeps

    def scope(self, search: Evaluator, state: CoordinateState) -> Array | float:
        """It serves the variables that are in no group. Their gains add to those of any groups."""
        if search.tally.groups is None:
            return 1.0
        grouped = (search.tally.groups[1] >= 0).sum(dtype=jnp.int32) / search.space.dim
        beside_groups = jnp.maximum(UNGROUPED_SCOPE * (1 - grouped) ** 2, 0.1)
        return jnp.where(grouped > 0, beside_groups, 1).astype(search.space.dtype)

    def iteration_ends(self, search: Evaluator, state: CoordinateState, used: Array) -> Array:
        return state.rounds == 0

    def axes(self, space: Space, first: Array) -> tuple[Array, Array, Array]:
        """The lines' axes, with their lower bounds and widths."""
        axes = (
            first + (np.arange(self.lines) * axis_step(space.dim) % space.dim).astype(np.int32)
        ) % space.dim
        lower, width = (row(bound, axes) if bound.ndim else bound for bound in (space.lower, space.width))
        return axes, lower, width

    def _position_on_lines(self, space: Space, first: Array, x: Array) -> Array:
        return row(line_box(space, x).to_unit(x), self.axes(space, first)[0])


def line_box(space: Space, x: Array) -> Space:
    """The box that the lines cross. Without bounds, it is a box around `x`."""
    return space if space.bounded else space.around(x, space.width / SCALES)


def minimisers(state: CoordinateState) -> Array:
    return jax.vmap(row)(state.position, jnp.argmin(state.score, axis=1))


def inserted(position: Array, score: Array, new: Array, scores: Array) -> tuple[Array, Array]:
    """The line with new points in place of its last, unused ones. Counting is faster than XLA's sort."""
    position, score = (
        jnp.concatenate([old[: -len(new)], more]) for old, more in ((position, new), (score, scores))
    )
    order = ordering(position, len(position))
    return row(position, order), row(score, order)


def axis_step(dim: int) -> int:
    """A step that visits every axis, and scatters them so that any part of a sweep is a fair sample."""
    return next(k for k in itertools.count(round(0.618 * dim)) if math.gcd(k, dim) == 1)


def first_grid(here: Array, radius: Array, count: int, rng: Stream) -> Array:
    """For each line, a point on each side of `here`, both bounds, and one at random in equal cells."""
    spread = (jnp.arange(count - 4) + rng.uniform((len(here), count - 4))) / (count - 4)
    fixed = jnp.stack([here - radius, here + radius, jnp.zeros_like(here), jnp.ones_like(here)], axis=1)
    return jnp.clip(jnp.concatenate([fixed, spread], axis=1), 0, 1)


def refinements(position: Array, height: Array, count: int = BATCH) -> tuple[Array, Array]:
    """Next points: vertices of the parabolas that promise a new best, then cuts of the easiest gaps.

    Also whether the line is converged: it brackets at most one minimum, and has located it.
    """
    height = height - height.min()
    height /= jnp.maximum(height.max(), jnp.finfo(height.dtype).tiny)
    gap = jnp.diff(position)
    is_gap = (gap > 0) & (gap < jnp.inf)
    gap = jnp.where(is_gap, gap, 1)

    # STEP: a gap's difficulty is the least curvature with which it could hide a clearly lower point.
    root_height = jnp.sqrt(height + STEP_EPSILON)
    difficulty = jnp.where(is_gap, (root_height[:-1] + root_height[1:]) / gap, jnp.inf)
    middle = position[:-1] + gap / 2

    # Brent: fit a parabola through each three neighbours that bracket a minimum.
    slope = jnp.diff(height) / gap
    brackets = is_gap[:-1] & is_gap[1:] & (slope[:-1] <= 0) & (slope[1:] > 0)
    curvature = jnp.where(brackets, (slope[1:] - slope[:-1]) / (gap[:-1] + gap[1:]), 1)
    vertex = middle[:-1] - slope[:-1] / (2 * curvature)
    predicted_gain = curvature * (vertex - position[1:-1]) ** 2
    promising = brackets & (2 * predicted_gain > height[1:-1])  # twice, since a parabola is only a guess

    # A parabola fits a kink or a lopsided minimum badly, so the gaps beside the best point are always cut.
    best_is_left, best_is_right = height[:-1] == 0, height[1:] == 0
    is_beside_best = is_gap & (best_is_left != best_is_right)
    difficulty = jnp.where(is_beside_best, 0, difficulty)
    golden = position[:-1] + gap * jnp.where(best_is_left, GOLDEN_SECTION, 1 - GOLDEN_SECTION)
    cut = jnp.where(is_beside_best, golden, middle)

    priority = jnp.concatenate([jnp.where(promising, predicted_gain, -jnp.inf), -difficulty])
    chosen = ordering(-priority.astype(jnp.float32), count)
    converged = (brackets.sum() <= 1) & (
        jnp.where(brackets, predicted_gain, 0).max() < 60 * jnp.finfo(height.dtype).eps
    )
    return jnp.clip(jnp.nan_to_num(jnp.concatenate([vertex, cut])[chosen]), 0, 1), converged
