"""A global search along one coordinate at a time, after Brent-STEP (Baudis and Posik 2015), in batches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, size
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.probing import probe
from jaxmonkey.methods.tune import P

BATCH = 8
GRID_ROUNDS = 2


class Sweep(NamedTuple):
    axis: Array  # the next one
    reach: Array  # how near its optimum each coordinate seems to be, as a share of its width


class Line(NamedTuple):
    """The points tried along an axis, in ascending order. Unused places come last, at infinity."""

    position: Array  # as a share of the width
    score: Array


class CoordinateSearch(Method):
    """Searches the whole line through the best point along each axis in turn. It solves separable problems.

    rounds: batches of eight points on a line. The first two lay a grid, and the others refine it.
    """

    rounds: int = size(8, minimum=GRID_ROUNDS + 1)

    _lighter = "fewer dimensions"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Sweep]:
        search, _ = search.populate(rng, 1)
        return search, self.first_sweep(search)

    def first_sweep(self, search: Evaluator) -> Sweep:
        return Sweep(jnp.int32(0), jnp.full(search.space.dim, 0.02, search.space.dtype))

    def step(self, search: Evaluator, state: Sweep, rng: Stream) -> tuple[Evaluator, Sweep]:
        space, best, axis = search.space, search.best, state.axis
        lower, width = (jnp.broadcast_to(bound, space.dim)[axis] for bound in (space.lower, space.width))
        here, reach = (best.x[axis] - lower) / jnp.where(width > 0, width, 1), state.reach[axis]
        grid = first_grid(here, reach, rng).reshape(GRID_ROUNDS, BATCH)

        def extend(search: Evaluator, line: Line, k: Array) -> tuple[Evaluator, Line]:
            tried = jnp.isfinite(line.position)
            heights = search.tamed(jnp.where(tried, line.score, line.score.min()))
            new = jnp.where(k < GRID_ROUNDS, grid[k], refinements(line.position, heights))
            search, scores = probe(search, best.x, jnp.full(BATCH, axis), lower + new * width)
            joined = [old.at[-BATCH:].set(more) for old, more in zip(line, (new, scores), strict=True)]
            return search, Line(*lax.sort(joined, num_keys=1))

        unused = jnp.full(self.rounds * BATCH + 1, jnp.inf, space.dtype)
        line = Line(unused.at[0].set(here), unused.at[0].set(best.score))
        search, line = search.repeat(extend, line, self.rounds)
        # The nearest neighbour of the winner tells how finely the line has been searched there.
        distances = abs(line.position - line.position[jnp.argmin(line.score)])
        reach = jnp.where(distances > 0, distances, 1).min()
        return search, Sweep((axis + 1) % space.dim, state.reach.at[axis].set(reach))


def first_grid(here: Array, reach: Array, rng: Stream) -> Array:
    """A point on each side of the current one, both bounds, and one at random in each cell of an even grid."""
    cells = GRID_ROUNDS * BATCH - 4
    spread = (jnp.arange(cells) + rng.uniform(cells)) / cells
    return jnp.clip(jnp.concatenate([jnp.stack([here - reach, here + reach, 0, 1]), spread]), 0, 1)


def refinements(position: Array, height: Array) -> Array:
    """The next points: vertices of the parabolas that promise a record, then middles of the easiest gaps."""
    height = height - height.min()
    height /= jnp.maximum(height.max(), jnp.finfo(height.dtype).tiny)
    gap = jnp.diff(position)
    real = (gap > 0) & (gap < jnp.inf)
    gap = jnp.where(real, gap, 1)

    # STEP: a gap's difficulty is the least curvature with which it could hide a clearly lower point.
    lift = jnp.sqrt(height + P.lift)
    difficulty = jnp.where(real, (lift[:-1] + lift[1:]) / gap, jnp.inf)
    middle = position[:-1] + gap / 2

    slope = jnp.diff(height) / gap
    dips = real[:-1] & real[1:] & (slope[:-1] <= 0) & (slope[1:] > 0)
    bend = jnp.where(dips, (slope[1:] - slope[:-1]) / (gap[:-1] + gap[1:]), 1)
    vertex = middle[:-1] - slope[:-1] / (2 * bend)
    drop = bend * (vertex - position[1:-1]) ** 2
    promising = dips & (P.promise * drop > height[1:-1])

    priority = jnp.concatenate([jnp.where(promising, drop, -jnp.inf), -difficulty])
    chosen = lax.top_k(priority.astype(jnp.float32), BATCH)[1]
    return jnp.clip(jnp.nan_to_num(jnp.concatenate([vertex, middle])[chosen]), 0, 1)
