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
from jaxmonkey.core.method import size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import SCALES, Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.core.xla.kernels import ordering, row

BATCH = 8  # points that a line takes at a time
GRID = 16  # its first points
CLEAR_GAIN = 1e-5  # STEP's epsilon, as a share of the range of scores on the line


class Sweep(NamedTuple):
    """`position`, `score` and `planned` have a row for each of the lines that are searched side by side."""

    axis: Array  # of the first line
    laps: Array  # over all axes
    reach: Array  # how near its optimum each coordinate seems to be, as a share of its width
    rounds: Array  # batches on these lines so far
    x: Array  # the point that they pass through
    merges: Array  # whether the next lines start from all the bottoms of these at once
    position: Array  # of the points tried, as shares of the width, ascending. Unused places are at infinity
    score: Array
    planned: Array  # the next positions
    moved: Array  # whether it has left its first lines


class CoordinateSearch(Stepwise):
    """Searches the whole line through the best point along each axis in turn. It solves separable problems.

    rounds: batches of eight points on a line. The first two lay a grid, and the others refine it.
    """

    rounds: int = size(8, minimum=GRID // BATCH + 1)

    _lighter = "fewer dimensions"

    def part(self, search: Evaluator) -> Part:
        return CoordinateSweep(BATCH, 1, self.rounds)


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
    def each(self) -> int:
        return math.ceil(self.rows / self.lines)

    @property
    def grid_rounds(self) -> int:
        return math.ceil(GRID / self.each)

    def init(self, search: Evaluator, x: Array) -> Sweep:
        zero, tried = jnp.int32(0), jnp.zeros((self.lines, self.rounds * self.each + 1), x.dtype)
        planned = jnp.zeros((self.lines, self.grid_rounds * self.each), x.dtype)
        return Sweep(
            zero,
            zero,
            jnp.full_like(x, 0.02),
            zero,
            x,
            jnp.array(False),
            tried,
            tried,
            planned,
            jnp.array(False),
        )

    def propose(self, search: Evaluator, state: Sweep, rng: Stream) -> tuple[Sweep, Proposal]:
        state = only_if(state.rounds == 0, lambda state: self.laid_out(search, state, rng), state)
        axes, lower, width = self.axes(window(search.space, state.x), state.axis)
        values = (lower + state.planned[:, : self.each].T * width).ravel()[: self.rows]
        changed = jnp.tile(axes, self.each)[: self.rows, None] == jnp.arange(len(state.x), dtype=jnp.int32)
        return state, Proposal(jnp.where(changed, values[:, None], state.x), self.rows)

    def laid_out(self, search: Evaluator, state: Sweep, rng: Stream) -> Sweep:
        """New lines through the best point, each with a grid."""
        space, (placing, spreading) = search.space, rng.split(2)
        x = jnp.where(search.best.score < jnp.inf, search.best.x, space.sample(placing))
        if self.lines > 1:
            axes, lower, width = self.axes(
                window(space, state.x), state.axis - self.lines * stride(space.dim) % space.dim
            )
            x = jnp.where(state.merges, x.at[axes].set(lower + width * bottoms(state)), x)
        here, reach = self.here(space, state.axis, x), row(state.reach, self.axes(space, state.axis)[0])
        grid = first_grid(here, reach, state.planned.shape[1], spreading)
        if self.lines > 1:  # a merged point has no score yet
            grid = grid.at[0].set(jnp.concatenate([here[:1], grid[0, :-1]]))
        unused = jnp.full_like(state.position, jnp.inf)
        position, score = unused.at[:, 0].set(here), unused.at[:, 0].set(search.best.score)
        return state._replace(x=x, position=position, score=score, planned=grid)

    def learn(self, search: Evaluator, state: Sweep, reply: Reply, rng: Stream) -> Sweep:
        each, spare, merges = self.each, self.lines * self.each - self.rows, state.merges
        scores = jnp.pad(reply.score, (0, spare), constant_values=jnp.inf).reshape(each, -1).T
        tried = self.rows > jnp.arange(self.lines * each).reshape(each, -1).T
        new, known = jnp.where(tried, state.planned[:, :each], jnp.inf), state.score
        if self.lines > 1:  # if merging did harm, the variables interact, and the next lines do without
            rounding = 1000 * jnp.finfo(known.dtype).eps * abs(known[0, 0])
            merges = jnp.where(state.rounds == 0, reply.score[0] <= known[0, 0] + rounding, merges)
            known = jnp.where(state.rounds == 0, known.at[:, 0].set(reply.score[0]), known)
            # The first row was that point itself. Twice on a line, it would hide the dip there.
            new, scores = (jnp.where(state.rounds == 0, a.at[0, 0].set(jnp.inf), a) for a in (new, scores))
        position, score = jax.vmap(merged)(state.position, known, new, scores)
        lowest = score.min(axis=1, keepdims=True)
        heights = jax.vmap(search.tamed)(jnp.where(position < jnp.inf, score, lowest))
        refined, settled = jax.vmap(functools.partial(refinements, count=each))(position, heights)
        rounds = state.rounds + 1
        planned = jnp.roll(state.planned, -each, axis=1)
        planned = jnp.where(rounds < self.grid_rounds, planned, planned.at[:, :each].set(refined))
        state = state._replace(rounds=rounds, merges=merges, position=position, score=score, planned=planned)
        ends = (rounds == self.rounds) | ((rounds > self.grid_rounds) & settled.all())
        return only_if(ends, lambda state: self.moved_on(search.space, state), state)

    def moved_on(self, space: Space, state: Sweep) -> Sweep:
        axes, winner = self.axes(space, state.axis)[0], bottoms(state)
        nearest = jnp.where(state.position == winner[:, None], 1, abs(state.position - winner[:, None])).min(
            axis=1
        )
        reach = jnp.maximum(nearest, abs(winner - self.here(space, state.axis, state.x)) / 10)
        following = (axes + stride(space.dim)) % space.dim
        # Lines side by side are merged by the next ones, so their lap goes on to the first lines again.
        laps = state.laps + ((following == 0).any() if self.lines == 1 else (axes == 0).any() & state.moved)
        state = state._replace(moved=jnp.array(True))
        return state._replace(
            axis=following[-1], laps=laps, reach=state.reach.at[axes].set(reach), rounds=jnp.int32(0)
        )

    def passes(self, state: Sweep) -> Array:
        return state.laps

    def iteration_ends(self, search: Evaluator, state: Sweep, used: Array) -> Array:
        return state.rounds == 0

    def axes(self, space: Space, first: Array) -> tuple[Array, Array, Array]:
        """The lines' axes, with their lower bounds and widths."""
        axes = (first + (np.arange(self.lines) * stride(space.dim) % space.dim).astype(np.int32)) % space.dim
        lower, width = (row(bound, axes) if bound.ndim else bound for bound in (space.lower, space.width))
        return axes, lower, width

    def here(self, space: Space, first: Array, x: Array) -> Array:
        return row(window(space, x).to_unit(x), self.axes(space, first)[0])


def window(space: Space, x: Array) -> Space:
    """What lines span. Without bounds, that follows the point."""
    return space if space.bounded else space.around(x, space.width / SCALES)


def bottoms(state: Sweep) -> Array:
    return jax.vmap(row)(state.position, jnp.argmin(state.score, axis=1))


def merged(position: Array, score: Array, new: Array, scores: Array) -> tuple[Array, Array]:
    """The line with new points in place of its last, unused ones. Counting is faster than XLA's sort."""
    position, score = (
        jnp.concatenate([old[: -len(new)], more]) for old, more in ((position, new), (score, scores))
    )
    order = ordering(position, len(position))
    return row(position, order), row(score, order)


def stride(dim: int) -> int:
    """A step that visits every axis, and scatters them so that any part of a sweep is a fair sample."""
    return next(k for k in itertools.count(round(0.618 * dim)) if math.gcd(k, dim) == 1)


def first_grid(here: Array, reach: Array, count: int, rng: Stream) -> Array:
    """For each line, a point on each side of `here`, both bounds, and one at random in equal cells."""
    spread = (jnp.arange(count - 4) + rng.uniform((len(here), count - 4))) / (count - 4)
    fixed = jnp.stack([here - reach, here + reach, jnp.zeros_like(here), jnp.ones_like(here)], axis=1)
    return jnp.clip(jnp.concatenate([fixed, spread], axis=1), 0, 1)


def refinements(position: Array, height: Array, count: int = BATCH) -> tuple[Array, Array]:
    """The next points: vertices of the parabolas that promise a record, then middles of the easiest gaps.

    Also whether the line is settled: it has at most one dip, and the bottom of that has been found.
    """
    height = height - height.min()
    height /= jnp.maximum(height.max(), jnp.finfo(height.dtype).tiny)
    gap = jnp.diff(position)
    real = (gap > 0) & (gap < jnp.inf)
    gap = jnp.where(real, gap, 1)

    # STEP: a gap's difficulty is the least curvature with which it could hide a clearly lower point.
    lift = jnp.sqrt(height + CLEAR_GAIN)
    difficulty = jnp.where(real, (lift[:-1] + lift[1:]) / gap, jnp.inf)
    middle = position[:-1] + gap / 2

    slope = jnp.diff(height) / gap
    dips = real[:-1] & real[1:] & (slope[:-1] <= 0) & (slope[1:] > 0)
    bend = jnp.where(dips, (slope[1:] - slope[:-1]) / (gap[:-1] + gap[1:]), 1)
    vertex = middle[:-1] - slope[:-1] / (2 * bend)
    drop = bend * (vertex - position[1:-1]) ** 2
    promising = dips & (2 * drop > height[1:-1])  # twice, since a parabola is only a guess

    priority = jnp.concatenate([jnp.where(promising, drop, -jnp.inf), -difficulty])
    chosen = ordering(-priority.astype(jnp.float32), count)
    settled = (dips.sum() <= 1) & (jnp.where(dips, drop, 0).max() < 60 * jnp.finfo(height.dtype).eps)
    return jnp.clip(jnp.nan_to_num(jnp.concatenate([vertex, middle])[chosen]), 0, 1), settled
