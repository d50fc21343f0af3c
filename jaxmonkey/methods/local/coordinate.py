"""A global search along one coordinate at a time, after Brent-STEP (Baudis and Posik 2015), in batches."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, size
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.local.probing import probe

BATCH = 8
GRID_ROUNDS = 2
CLEAR_GAIN = 1e-5  # STEP's epsilon, as a share of the range of scores on the line


class Sweep(NamedTuple):
    axis: Array  # the next one
    laps: Array  # over all axes
    reach: Array  # how near its optimum each coordinate seems to be, as a share of its width


class Line(NamedTuple):
    """The points tried along an axis, in ascending order. Unused places come last, at infinity."""

    position: Array  # as a share of the width
    score: Array


Refining = tuple[Line, Array, Array]  # with the next points to try, and whether to go on


class CoordinateSearch(Method):
    """Searches the whole line through the best point along each axis in turn. It solves separable problems.

    rounds: batches of eight points on a line. The first two lay a grid, and the others refine it.
    """

    rounds: int = size(8, minimum=GRID_ROUNDS + 1)

    _lighter = "fewer dimensions"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Sweep]:
        search, _ = search.populate(rng, 1)
        return search, self.starting_at(search, search.best.x)

    def starting_at(self, search: Evaluator, x: Array) -> Sweep:
        return Sweep(jnp.int32(0), jnp.int32(0), jnp.full_like(x, 0.02))

    def step(self, search: Evaluator, state: Sweep, rng: Stream) -> tuple[Evaluator, Sweep]:
        space, axis, (placing, spreading) = search.space, state.axis, rng.split(2)
        x = jnp.where(search.best.score < jnp.inf, search.best.x, space.sample(placing))
        lower, width = (jnp.broadcast_to(bound, space.dim)[axis] for bound in (space.lower, space.width))
        here, reach = (x[axis] - lower) / jnp.where(width > 0, width, 1), state.reach[axis]
        grid = first_grid(here, reach, spreading).reshape(GRID_ROUNDS, BATCH)

        def extend(search: Evaluator, carry: Refining, k: Array) -> tuple[Evaluator, Refining]:
            line, planned, _ = carry
            new = jnp.where(k < GRID_ROUNDS, grid[k], planned)
            search, scores = probe(search, x, jnp.full(BATCH, axis), lower + new * width)
            joined = [old.at[-BATCH:].set(more) for old, more in zip(line, (new, scores), strict=True)]
            line = Line(*lax.sort(joined, num_keys=1))
            heights = search.tamed(jnp.where(line.position < jnp.inf, line.score, line.score.min()))
            planned, settled = refinements(line.position, heights)
            return search, (line, planned, (k < GRID_ROUNDS) | ~settled)

        unused = jnp.full(self.rounds * BATCH + 1, jnp.inf, space.dtype)
        line = Line(unused.at[0].set(here), unused.at[0].set(search.best.score))
        carry = line, grid[0], jnp.array(True)
        search, (line, _, _) = search.repeat(extend, carry, self.rounds, lambda carry: carry[2])
        winner = line.position[jnp.argmin(line.score)]
        nearest = jnp.where(line.position == winner, 1, abs(line.position - winner)).min()
        reach = state.reach.at[axis].set(jnp.maximum(nearest, abs(winner - here) / 10))
        following = (axis + stride(space.dim)) % space.dim
        return search, Sweep(following, state.laps + (following == 0), reach)


def stride(dim: int) -> int:
    """A step that visits every axis, and scatters them so that any part of a sweep is a fair sample."""
    return next(k for k in itertools.count(round(0.618 * dim)) if math.gcd(k, dim) == 1)


def first_grid(here: Array, reach: Array, rng: Stream) -> Array:
    """A point on each side of the current one, both bounds, and one at random in each of equal cells."""
    cells = GRID_ROUNDS * BATCH - 4
    spread = (jnp.arange(cells) + rng.uniform(cells)) / cells
    return jnp.clip(jnp.concatenate([jnp.stack([here - reach, here + reach, 0, 1]), spread]), 0, 1)


def refinements(position: Array, height: Array) -> tuple[Array, Array]:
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
    chosen = lax.top_k(priority.astype(jnp.float32), BATCH)[1]
    settled = (dips.sum() <= 1) & (jnp.where(dips, drop, 0).max() < 60 * jnp.finfo(height.dtype).eps)
    return jnp.clip(jnp.nan_to_num(jnp.concatenate([vertex, middle])[chosen]), 0, 1), settled
