"""A CMA-ES for each group of variables, with the other variables held at the best point.

Each group adapts its matrix as MA-ES does. After every batch, `scheduling` chooses the next group.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import if_any, only_if
from jaxmonkey.core.xla.kernels import put_row, row
from jaxmonkey.methods.cmaes import gaussian, maes, online
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Rates
from jaxmonkey.methods.large.groups import MAX_GROUP_SIZE, Groups
from jaxmonkey.methods.large.scheduling import GROWING_RESTARTS, GroupStatistics, next_group

INITIAL_STEP = 0.2
MIN_POPULATION = 12


class GroupCMAESState(NamedTuple):
    """The first three fields are laid out as `Groups.members` is, with the groups end to end.

    So a group of k variables owns k consecutive rows (its slots), and `group` is the index of the first.
    """

    statistics: Array  # a group's `GroupStatistics`, in the first of its rows
    vectors: Array  # three columns: the mean less the best point, p_sigma and p_c
    roots: Array  # a group's rows hold the square root of its covariance
    group: Array  # the one being searched
    x: Array  # the context vector: the best point when this batch was proposed
    score: Array  # of `x`


@dataclasses.dataclass(frozen=True)
class GroupCMAES:
    rows: int
    max_size: int  # of a group

    @property
    def size_classes(self) -> list[tuple[int, int]]:
        """Pairs (low, width): a group of more than `low` variables, up to `width`, is padded to `width`.

        Shapes are fixed when compiling. Two classes spare small groups the cost of the largest matrices.
        """
        half = MAX_GROUP_SIZE // 2
        return [(0, self.max_size)] if self.max_size <= half else [(0, half), (half, self.max_size)]

    @property
    def batches(self) -> tuple[float, ...]:
        """The batches that make up a population, after each number of restarts."""
        return tuple(max(MIN_POPULATION * 4**k / self.rows, 1) for k in range(GROWING_RESTARTS + 1))

    def init(self, x: Array, groups: Groups) -> GroupCMAESState:
        slots, worst = len(groups.members), jnp.full((), jnp.inf)
        return GroupCMAESState(
            statistics=jnp.zeros((slots, len(GroupStatistics._fields)), x.dtype),
            vectors=jnp.zeros((slots, 3), x.dtype),
            roots=jnp.zeros((slots, self.max_size), x.dtype),
            group=jnp.int32(0),
            x=x,
            score=worst,
        )

    def propose(
        self, search: Evaluator, state: GroupCMAESState, groups: Groups, rng: Stream
    ) -> tuple[GroupCMAESState, Array]:
        # The grouping may have removed the group since it was chosen.
        group = jnp.where(row(groups.sizes, state.group) > 0, state.group, jnp.argmax(groups.sizes > 0))
        state = state._replace(group=group.astype(jnp.int32), x=search.best.x, score=search.best.score)

        def sample(width: int, samples: Array) -> Array:
            distribution, space = _distribution(search, state, groups, width)
            points = gaussian.points(distribution, self._normals(state, groups, width, rng), space)
            return lax.dynamic_update_slice_in_dim(samples, points, 0, 1)

        size = row(groups.sizes, state.group)
        samples = jnp.zeros((self.rows, self.max_size), state.x.dtype)
        for low, width in self.size_classes:
            samples = only_if((low < size) & (size <= width), functools.partial(sample, width), samples)
        return state, self._in_context(state, groups, samples)

    def step(
        self,
        search: Evaluator,
        state: GroupCMAESState,
        groups: Groups,
        scores: Array,
        own: Array,
        rng: Stream,
    ) -> GroupCMAESState:
        """After a batch of its `own`, update the group's distribution and choose the next group."""
        size = row(groups.sizes, state.group)
        for low, width in self.size_classes:
            due = own & (low < size) & (size <= width)
            # `only_if` would copy the large arrays under `vmap`, to restore the runs that are not due.
            # `if_any` restores nothing, so `_updated` takes `due` and leaves those runs unchanged itself.
            update = functools.partial(self._updated, search, groups, scores, width, due, rng)
            state = if_any(due, update, state)
        small = state._replace(vectors=None, roots=None)  # type: ignore[arg-type]
        small = only_if(own, lambda small: _with_next_group(search, small, groups, rng.split(2)[1]), small)
        return small._replace(vectors=state.vectors, roots=state.roots)

    def _normals(self, state: GroupCMAESState, groups: Groups, width: int, rng: Stream) -> Array:
        return gaussian.normals(rng.split(2)[0], self.rows, width) * _member_mask(state, groups, width)

    def _updated(
        self,
        search: Evaluator,
        groups: Groups,
        scores: Array,
        width: int,
        due: Array,
        rng: Stream,
        state: GroupCMAESState,
    ) -> GroupCMAESState:
        """Only the group's own rows change, and none in a run that is not `due`."""
        before, (old, space) = _statistics(state), _distribution(search, state, groups, width)
        growths = jnp.minimum(before.restarts, GROWING_RESTARTS).astype(jnp.int32)
        table = jnp.asarray(_rates_table(self.rows, self.batches, self.max_size), state.x.dtype)
        rates = Rates(*table[growths, row(groups.sizes, state.group) - 1])
        normals = self._normals(state, groups, width, rng)
        new, quartile = online.updated(maes, old, normals, scores, rates, space)

        # The mean is stored relative to the best point, so that it follows when another search moves that.
        best_x = row(search.best.x, _group_rows(groups.members, state, width))
        offset = new.mean - gaussian.out_of_box(best_x, space)
        changes = (_member_mask(state, groups, width) & due)[:, None]
        vectors = jnp.stack([offset, new.step_path, new.covariance_path], axis=1)
        vectors = jnp.where(changes, vectors, _group_rows(state.vectors, state, width))
        root = jnp.where(changes, new.root, _root(state, width))

        spread, excess = quartile - scores.min(), scores.min() - state.score
        after = before.after_batch(search, new.step_size, spread, excess, rates)
        statistics = jnp.where(due, jnp.stack(after), jnp.stack(before))
        return state._replace(
            statistics=put_row(state.statistics, state.group, statistics),
            vectors=lax.dynamic_update_slice_in_dim(state.vectors, vectors, state.group, 0),
            roots=lax.dynamic_update_slice(state.roots, root, (state.group, jnp.int32(0))),
        )

    def _in_context(self, state: GroupCMAESState, groups: Groups, samples: Array) -> Array:
        """Whole points: the context vector, with the group's variables taken from each sample."""
        columns, dim = jnp.arange(self.max_size, dtype=jnp.int32), len(state.x)
        is_member = columns < row(groups.sizes, state.group)
        members = jnp.where(is_member, _group_rows(groups.members, state, self.max_size), dim)
        column_of = jnp.full(dim, -1, jnp.int32).at[members].set(columns, mode="drop")
        # Indexing the flattened samples spares two transposes.
        flat_index = column_of + self.max_size * jnp.arange(self.rows, dtype=jnp.int32)[:, None]
        return jnp.where(column_of >= 0, row(samples.ravel(), flat_index), state.x)


def _distribution(
    search: Evaluator, state: GroupCMAESState, groups: Groups, width: int
) -> tuple[Gaussian, Space]:
    """The current group's distribution and box, padded with zeros to `width` variables."""
    statistics, is_member = _statistics(state), _member_mask(state, groups, width)
    members = _group_rows(groups.members, state, width)
    space = search.space.taken(members)
    is_new = statistics.generations == 0
    vectors = _group_rows(state.vectors, state, width)
    offset, step_path, covariance_path = jnp.where(is_member & ~is_new, vectors.T, 0)
    # A restart resets the mean, sigma and the paths, but keeps the covariance that was learnt.
    never_sampled = is_new & (statistics.restarts == 0)
    root = jnp.where(never_sampled, jnp.eye(width, dtype=space.dtype), _root(state, width))
    root = jnp.where(is_member[:, None] & is_member, root, 0)
    variances = (root**2).sum(axis=0)
    distribution = Gaussian(
        mean=offset + gaussian.out_of_box(row(state.x, members), space),
        step_size=jnp.where(is_new, INITIAL_STEP, statistics.step_size),
        covariance=variances,  # MA-ES keeps only the diagonal here, since `root` has the rest
        root=root,
        step_path=step_path,
        covariance_path=covariance_path,
        generation=statistics.generations.astype(jnp.int32),
    )
    return distribution, space


def _with_next_group(
    search: Evaluator, state: GroupCMAESState, groups: Groups, rng: Stream
) -> GroupCMAESState:
    """Once all groups have converged, the next one restarts with a larger population."""
    group, must_restart = next_group(state.statistics, groups, search.best.score, rng)
    current = row(state.statistics, group)
    restarted = jnp.array(GroupStatistics(*current).restarted(), current.dtype)
    return state._replace(
        statistics=put_row(state.statistics, group, jnp.where(must_restart, restarted, current)),
        group=group,
    )


def _statistics(state: GroupCMAESState) -> GroupStatistics:
    return GroupStatistics(*row(state.statistics, state.group))


def _member_mask(state: GroupCMAESState, groups: Groups, width: int) -> Array:
    """Which of `width` rows are the current group's. The rest are padding, and belong to other groups."""
    return jnp.arange(width) < row(groups.sizes, state.group)


def _group_rows(table: Array, state: GroupCMAESState, width: int) -> Array:
    return lax.dynamic_slice_in_dim(table, state.group, width)


def _root(state: GroupCMAESState, width: int) -> Array:
    return lax.dynamic_slice(state.roots, (state.group, jnp.int32(0)), (width, width))


@functools.cache
def _rates_table(rows: int, batches: tuple[float, ...], max_size: int) -> np.ndarray:
    """`Rates` for each population size and group size, since both are known only at run time."""
    sizes = range(1, max_size + 1)
    return np.array([[online.rates(n, rows, count, diagonal=False) for n in sizes] for count in batches])
