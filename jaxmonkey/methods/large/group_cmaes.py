"""A CMA-ES for each group of variables, the others held at the best point. The widest spread goes next."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import if_any, only_if
from jaxmonkey.core.xla.kernels import put_row, row
from jaxmonkey.methods.cmaes import gaussian, maes
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Rates
from jaxmonkey.methods.cmaes.generation import Generation
from jaxmonkey.methods.large.groups import LARGEST, Groups

INITIAL_STEP = 0.2
QUADRUPLINGS = 3  # of the population
# A group whose samples spread by less than this share of the best value has settled, for now.
SETTLED = 1e-7
# A restart that lowers the best value by less than this share was fruitless.
FRUITFUL = 1e-4
ROTA = 1 / 16  # the share of generations that go to a random group, whose priority may be outdated


class Standing(NamedTuple):
    """Of one group. All are reals, and all are 0 until it has been sampled."""

    generations: Any
    step_size: Any
    spread: Any  # of its samples' values, which measures what it has left to gain
    least_spread: Any
    idle: Any  # generations since it lowered the best value, or halved its least spread
    weight: Any  # its first spread, quartered at each restart
    restarts: Any


class Blocks(NamedTuple):
    """The first three have a row for each place of the roster."""

    standings: Array
    vectors: Array  # the mean less the best point, and the two paths
    roots: Array
    group: Array  # whose turn it is
    generation: Generation
    x: Array  # the best point when this generation began
    score: Array
    restart_score: Array  # the best one at the last restart
    fruitless: Array  # restarts in a row


@dataclasses.dataclass(frozen=True)
class GroupCMAES:
    rows: int
    widest: int

    @property
    def least_batches(self) -> int:
        return -(-12 // self.rows)

    @property
    def corners(self) -> list[tuple[int, int]]:
        """Groups with sizes in each range work in a corner of that many rows and columns."""
        half = LARGEST // 2
        return [(0, self.widest)] if self.widest <= half else [(0, half), (half, self.widest)]

    @property
    def batches(self) -> list[int]:
        """Of a generation, after each number of restarts."""
        return [self.least_batches * max(min(4**k, 1024 // self.rows), 1) for k in range(QUADRUPLINGS + 1)]

    def begin(self, x: Array, roster: Groups) -> Blocks:
        standings, vectors, roots = (
            jnp.zeros((len(roster.members), k), x.dtype) for k in (len(Standing._fields), 3, self.widest)
        )
        generation, worst = Generation.blank(self.batches[-1], self.rows, x.dtype), jnp.full((), jnp.inf)
        return Blocks(standings, vectors, roots, jnp.int32(0), generation, x, worst, worst, jnp.zeros(()))

    def propose(self, search: Evaluator, state: Blocks, roster: Groups, rng: Stream) -> tuple[Blocks, Array]:
        first, best = state.generation.batches == 0, search.best
        group = jnp.where(row(roster.sizes, state.group) > 0, state.group, jnp.argmax(roster.sizes > 0))
        state = state._replace(
            group=group.astype(jnp.int32),
            generation=state.generation.keyed(rng),
            x=jnp.where(first, best.x, state.x),
            score=jnp.where(first, best.score, state.score),
        )

        def sample(width: int, values: Array) -> Array:
            old, space, used = self.loaded(search, state, roster, width)
            normals = state.generation.normals(rng, state.generation.batches, width) * used
            return lax.dynamic_update_slice_in_dim(values, gaussian.points(old, normals, space), 0, 1)

        size, values = row(roster.sizes, state.group), jnp.zeros((self.rows, self.widest), best.x.dtype)
        for low, width in self.corners:
            values = only_if((low < size) & (size <= width), functools.partial(sample, width), values)
        slots, dim = jnp.arange(self.widest, dtype=jnp.int32), search.space.dim
        members = jnp.where(
            slots < size, lax.dynamic_slice_in_dim(roster.members, state.group, self.widest), dim
        )
        slot = jnp.full(dim, -1, jnp.int32).at[members].set(slots, mode="drop")
        places = slot + self.widest * jnp.arange(self.rows, dtype=jnp.int32)[:, None]  # spares two transposes
        return state, jnp.where(slot >= 0, row(values.ravel(), places), state.x)

    def adapt(self, search: Evaluator, state: Blocks, roster: Groups, rng: Stream) -> Blocks:
        size, restarts = row(roster.sizes, state.group), Standing(*row(state.standings, state.group)).restarts
        stage = jnp.minimum(restarts, QUADRUPLINGS).astype(jnp.int32)
        complete = state.generation.batches == row(np.array(self.batches, np.int32), stage)
        rates = Rates(
            *jnp.asarray(_rates(self.rows, tuple(self.batches), self.widest), state.x.dtype)[stage, size - 1]
        )
        for low, width in self.corners:
            due = complete & (low < size) & (size <= width)
            state = if_any(
                due, functools.partial(self.evolved, search, roster, rates, width, due, rng), state
            )
        small = state._replace(vectors=None, roots=None)  # type: ignore[arg-type]
        small = only_if(complete, lambda small: self.scheduled(search, small, roster, rng), small)
        return small._replace(vectors=state.vectors, roots=state.roots)

    def loaded(
        self, search: Evaluator, state: Blocks, roster: Groups, width: int
    ) -> tuple[Gaussian, Space, Array]:
        """The current group's distribution and box, padded to `width`, and a mask of its own coordinates."""
        standing, used = (
            Standing(*row(state.standings, state.group)),
            jnp.arange(width) < row(roster.sizes, state.group),
        )
        members, vectors = (
            lax.dynamic_slice_in_dim(a, state.group, width) for a in (roster.members, state.vectors)
        )
        space, fresh = search.space.taken(members), standing.generations == 0
        offset, step_path, covariance_path = jnp.where(used & ~fresh, vectors.T, 0)
        # A restart keeps the shape that was learnt.
        root = jnp.where(
            fresh & (standing.restarts == 0), jnp.eye(width, dtype=space.dtype), _corner(state, width)
        )
        root = jnp.where(used[:, None] & used, root, 0)
        mean = offset + gaussian.out_of_box(row(state.x, members), space)
        step_size, variances = jnp.where(fresh, INITIAL_STEP, standing.step_size), (root**2).sum(axis=0)
        generation = standing.generations.astype(jnp.int32)
        return Gaussian(mean, step_size, variances, root, step_path, covariance_path, generation), space, used

    def evolved(
        self,
        search: Evaluator,
        roster: Groups,
        rates: Rates,
        width: int,
        due: Array,
        rng: Stream,
        state: Blocks,
    ) -> Blocks:
        """After a generation. Only the group's own rows are written, and none for a run that is not `due`."""
        (old, space, used), generation, group = (
            self.loaded(search, state, roster, width),
            state.generation,
            state.group,
        )

        def moments(batch: Array, ranks: Array) -> Any:
            return maes.moments(old, generation.normals(rng, batch, width) * used, ranks, rates)

        _, total, best, quartile = generation.weighed(moments)
        new, before = maes.updated(old, total, rates, space), Standing(*row(state.standings, group))
        members = lax.dynamic_slice_in_dim(roster.members, group, width)
        offset = new.mean - gaussian.out_of_box(row(search.best.x, members), space)
        vectors, own = jnp.stack([offset, new.step_path, new.covariance_path], axis=1), (used & due)[:, None]
        vectors = jnp.where(own, vectors, lax.dynamic_slice_in_dim(state.vectors, group, width))
        standing = _after(search, before, new, quartile - best, best < state.score, rates)
        return state._replace(
            standings=put_row(state.standings, group, jnp.where(due, jnp.stack(standing), jnp.stack(before))),
            vectors=lax.dynamic_update_slice_in_dim(state.vectors, vectors, group, 0),
            roots=lax.dynamic_update_slice(
                state.roots, jnp.where(own, new.root, _corner(state, width)), (group, jnp.int32(0))
            ),
        )

    def scheduled(self, search: Evaluator, state: Blocks, roster: Groups, rng: Stream) -> Blocks:
        """The next group. Once all have settled, the weightiest starts again with a larger population."""
        all_, exists, score = Standing(*state.standings.T), roster.sizes > 0, search.best.score
        priority = jnp.where(exists, jnp.where(all_.generations == 0, jnp.inf, all_.spread), -1)
        tolerance = jnp.maximum(SETTLED * 0.01**state.fruitless, 30 * jnp.finfo(score.dtype).eps)
        restarts = priority.max() <= tolerance * jnp.where(score < jnp.inf, abs(score), 0)
        chance, place = state.generation.streams(rng)[1].uniforms(2)
        drawn = row(roster.owner, (place * roster.used).astype(jnp.int32))
        on_rota = (drawn >= 0) & (chance * 4 ** jnp.minimum(row(all_.restarts, drawn), QUADRUPLINGS) < ROTA)
        weightiest = jnp.argmax(jnp.where(exists, all_.weight, -1))
        group = jnp.where(restarts, weightiest, jnp.where(on_rota, drawn, jnp.argmax(priority))).astype(
            jnp.int32
        )
        old = row(state.standings, group)
        again = Standing(
            0, 0, 0, 0, 0, weight=Standing(*old).weight / 4, restarts=Standing(*old).restarts + 1
        )
        fruitless = jnp.where(state.restart_score - score > FRUITFUL * abs(score), 0, state.fruitless + 1)
        return state._replace(
            standings=put_row(state.standings, group, jnp.where(restarts, jnp.array(again, old.dtype), old)),
            group=group,
            generation=state.generation._replace(batches=jnp.int32(0)),
            restart_score=jnp.where(restarts, score, state.restart_score),
            fruitless=jnp.where(restarts, fruitless, state.fruitless),
        )


def _corner(state: Blocks, width: int) -> Array:
    return lax.dynamic_slice(state.roots, (state.group, jnp.int32(0)), (width, width))


def _after(
    search: Evaluator, old: Standing, new: Gaussian, spread: Array, gained: Array, rates: Rates
) -> Standing:
    limits, fresh = jnp.finfo(spread.dtype), old.generations == 0
    # What rounding hides may matter once the value has fallen.
    spread = jnp.maximum(spread, limits.eps * abs(search.best.score))
    spread = jnp.where(spread < limits.max, spread, limits.max)
    spread = jnp.where(old.spread > 0, jnp.sqrt(old.spread) * jnp.sqrt(spread), spread)
    narrows = fresh | (spread < old.least_spread / 2)
    idle = jnp.where(narrows | gained, 0, old.idle + 1)
    stalled = (idle > 100 + 5 * rates.dim) | (new.step_size < 10 * limits.eps)
    return Standing(
        old.generations + 1,
        new.step_size,
        jnp.where(stalled, 0, spread),
        jnp.where(narrows, spread, old.least_spread),
        idle,
        jnp.where(fresh & (old.restarts == 0), spread, old.weight),
        old.restarts,
    )


@functools.cache
def _rates(rows: int, batches: tuple[int, ...], widest: int) -> np.ndarray:
    return np.array([[Rates.of(n + 1, rows * each, False) for n in range(widest)] for each in batches])
