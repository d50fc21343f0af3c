"""A CMA-ES for each group of variables, with the other variables held at the best point.

Each group adapts its matrix as MA-ES does. After every generation, `scheduling` chooses the next group.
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
from jaxmonkey.methods.cmaes import gaussian, maes
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Rates
from jaxmonkey.methods.cmaes.generation import Generation
from jaxmonkey.methods.cmaes.strategy import Strategy
from jaxmonkey.methods.large.groups import MAX_GROUP_SIZE, Groups
from jaxmonkey.methods.large.scheduling import GROWING_RESTARTS, GroupStatistics, next_group, rounding_error

INITIAL_STEP = 0.2
MIN_POPULATION, MAX_POPULATION = 12, 1024
# A restart has failed if it lowers the best score by less than this share of what all restarts have.
RESTART_GAIN = 1e-4


class GroupCMAESState(NamedTuple):
    """The first three fields are laid out as `Groups.members` is, with the groups end to end.

    So a group of k variables owns k consecutive rows (its slots), and `group` is the index of the first.
    """

    statistics: Array  # a group's `GroupStatistics`, in the first of its rows
    vectors: Array  # three columns: the mean less the best point, p_sigma and p_c
    roots: Array  # a group's rows hold the square root of its covariance
    group: Array  # the one being searched
    generation: Generation
    x: Array  # the context vector: the best point when this generation began
    score: Array  # of `x`
    restart_score: Array  # the best score at the last restart
    failed_restarts: Array  # in a row
    restarts_gain: Array  # how far the best score fell from the first restart to the last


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
    def batches(self) -> list[int]:
        """The batches in a generation, after each number of restarts."""
        least = -(-MIN_POPULATION // self.rows)
        return [least * max(min(4**k, MAX_POPULATION // self.rows), 1) for k in range(GROWING_RESTARTS + 1)]

    def init(self, x: Array, groups: Groups) -> GroupCMAESState:
        slots, worst = len(groups.members), jnp.full((), jnp.inf)
        return GroupCMAESState(
            statistics=jnp.zeros((slots, len(GroupStatistics._fields)), x.dtype),
            vectors=jnp.zeros((slots, 3), x.dtype),
            roots=jnp.zeros((slots, self.max_size), x.dtype),
            group=jnp.int32(0),
            generation=Generation.blank(self.batches[-1], self.rows, x.dtype),
            x=x,
            score=worst,
            restart_score=worst,
            failed_restarts=jnp.zeros(()),
            restarts_gain=jnp.zeros((), x.dtype),
        )

    def propose(
        self, search: Evaluator, state: GroupCMAESState, groups: Groups, rng: Stream
    ) -> tuple[GroupCMAESState, Array]:
        is_first_batch, best = state.generation.batches == 0, search.best
        # The grouping may have removed the group since it was chosen.
        group = jnp.where(row(groups.sizes, state.group) > 0, state.group, jnp.argmax(groups.sizes > 0))
        state = state._replace(
            group=group.astype(jnp.int32),
            generation=state.generation.keyed(rng),
            x=jnp.where(is_first_batch, best.x, state.x),
            score=jnp.where(is_first_batch, best.score, state.score),
        )

        def sample(width: int, samples: Array) -> Array:
            points = _strategy(search, state, groups, width, rng).sample(state.generation.batches)
            return lax.dynamic_update_slice_in_dim(samples, points, 0, 1)

        size = row(groups.sizes, state.group)
        samples = jnp.zeros((self.rows, self.max_size), best.x.dtype)
        for low, width in self.size_classes:
            samples = only_if((low < size) & (size <= width), functools.partial(sample, width), samples)
        return state, self._in_context(state, groups, samples)

    def adapt(
        self, search: Evaluator, state: GroupCMAESState, groups: Groups, rng: Stream
    ) -> GroupCMAESState:
        """If the generation is complete, update the group's distribution and choose the next group."""
        size = row(groups.sizes, state.group)
        growths = jnp.minimum(_statistics(state).restarts, GROWING_RESTARTS).astype(jnp.int32)
        complete = state.generation.batches == row(np.array(self.batches, np.int32), growths)
        table = jnp.asarray(_rates_table(self.rows, tuple(self.batches), self.max_size), state.x.dtype)
        rates = Rates(*table[growths, size - 1])
        for low, width in self.size_classes:
            due = complete & (low < size) & (size <= width)
            # `only_if` would copy the large arrays under `vmap`, to restore the runs that are not due.
            # `if_any` restores nothing, so `_updated` takes `due` and leaves those runs unchanged itself.
            state = if_any(due, functools.partial(_updated, search, groups, rates, width, due, rng), state)
        # The large arrays stay out of the branch, which would copy them under `vmap`.
        small = state._replace(vectors=None, roots=None)  # type: ignore[arg-type]
        small = only_if(complete, lambda small: _with_next_group(search, small, groups, rng), small)
        return small._replace(vectors=state.vectors, roots=state.roots)

    def _in_context(self, state: GroupCMAESState, groups: Groups, samples: Array) -> Array:
        """Whole points: the context vector, with the group's variables taken from each sample."""
        columns, dim = jnp.arange(self.max_size, dtype=jnp.int32), len(state.x)
        is_member = columns < row(groups.sizes, state.group)
        members = jnp.where(is_member, _group_rows(groups.members, state, self.max_size), dim)
        column_of = jnp.full(dim, -1, jnp.int32).at[members].set(columns, mode="drop")
        # Indexing the flattened samples spares two transposes.
        flat_index = column_of + self.max_size * jnp.arange(self.rows, dtype=jnp.int32)[:, None]
        return jnp.where(column_of >= 0, row(samples.ravel(), flat_index), state.x)


def _strategy(search: Evaluator, state: GroupCMAESState, groups: Groups, width: int, rng: Stream) -> Strategy:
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
        mean=offset + _unfolded(row(state.x, members), space),
        step_size=jnp.where(is_new, INITIAL_STEP, statistics.step_size),
        covariance=variances,  # MA-ES keeps only the diagonal here, since `root` has the rest
        root=root,
        step_path=step_path,
        covariance_path=covariance_path,
        generation=statistics.generations.astype(jnp.int32),
    )
    return Strategy(
        maes, distribution, space, lambda batch: state.generation.normals(rng, batch, width) * is_member
    )


def _updated(
    search: Evaluator,
    groups: Groups,
    rates: Rates,
    width: int,
    due: Array,
    rng: Stream,
    state: GroupCMAESState,
) -> GroupCMAESState:
    """After a generation. Only the group's own rows change, and none in a run that is not `due`."""
    strategy = _strategy(search, state, groups, width, rng)
    new, summary = strategy.update_from_batches(state.generation, rates)

    # The mean is stored relative to the best point, so that it follows when another search moves that point.
    best_x = row(search.best.x, _group_rows(groups.members, state, width))
    offset = new.mean - _unfolded(best_x, strategy.space)
    changes = (_member_mask(state, groups, width) & due)[:, None]
    vectors = jnp.stack([offset, new.step_path, new.covariance_path], axis=1)
    vectors = jnp.where(changes, vectors, _group_rows(state.vectors, state, width))
    root = jnp.where(changes, new.root, _root(state, width))

    before = _statistics(state)
    spread, excess = summary.quartile - summary.best, summary.best - state.score
    after = before.after_generation(search, new.step_size, spread, excess, rates.dim)
    return state._replace(
        statistics=put_row(
            state.statistics, state.group, jnp.where(due, jnp.stack(after), jnp.stack(before))
        ),
        vectors=lax.dynamic_update_slice_in_dim(state.vectors, vectors, state.group, 0),
        roots=lax.dynamic_update_slice(state.roots, root, (state.group, jnp.int32(0))),
    )


def _with_next_group(
    search: Evaluator, state: GroupCMAESState, groups: Groups, rng: Stream
) -> GroupCMAESState:
    """Once all groups have converged, the next one restarts with a larger population."""
    score = search.best.score
    _sampling_rng, choice_rng = state.generation.streams(rng)
    group, must_restart = next_group(state.statistics, groups, score, choice_rng)
    current = row(state.statistics, group)
    restarted = jnp.array(GroupStatistics(*current).restarted(), current.dtype)
    gain = state.restart_score - score  # infinite at the first restart
    last_restart_gained = gain > jnp.maximum(RESTART_GAIN * state.restarts_gain, 10 * rounding_error(score))
    restarts_gain = state.restarts_gain + jnp.where(search.feasible(state.restart_score), gain, 0)
    failed_restarts = jnp.where(last_restart_gained, 0, state.failed_restarts + 1)
    return state._replace(
        statistics=put_row(state.statistics, group, jnp.where(must_restart, restarted, current)),
        group=group,
        generation=state.generation._replace(batches=jnp.int32(0)),
        restart_score=jnp.where(must_restart, score, state.restart_score),
        failed_restarts=jnp.where(must_restart, failed_restarts, state.failed_restarts),
        restarts_gain=jnp.where(must_restart, restarts_gain, state.restarts_gain),
    )


def _unfolded(x: Array, space: Space) -> Array:
    """`x` in the Gaussian's own coordinates, which are unbounded: its samples are folded into the box."""
    return gaussian.out_of_box(x, space)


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
def _rates_table(rows: int, batches: tuple[int, ...], max_size: int) -> np.ndarray:
    """`Rates` for each population size and group size, since both are known only at run time."""
    sizes = range(1, max_size + 1)
    return np.array([[Rates.of(n, rows * count, diagonal=False) for n in sizes] for count in batches])
