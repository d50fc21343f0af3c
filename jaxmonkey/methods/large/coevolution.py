"""Cooperative coevolution: searches one group of interacting variables at a time.

A batch is of one of three kinds: the tests of differential grouping, unless the groups are given; samples
of one group's CMA-ES; or now and then a pattern move of all variables. The grouping keeps a base point of
its own, so a long one can take turns with the search of the groups that it has found.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.methods.large.differential_grouping import DifferentialGrouping
from jaxmonkey.methods.large.group_cmaes import GroupCMAES, GroupCMAESState
from jaxmonkey.methods.large.groups import MAX_GROUP_SIZE, Groups

# Evaluations between two pattern moves, for each variable in a group.
PATTERN_MOVE_INTERVAL = 30


class PatternMove(NamedTuple):
    """Extrapolates the best point's recent progress, as in Hooke and Jeeves's search.

    Overlapping groups that are searched in turn zigzag along a valley, and this follows the valley.
    """

    x: Array  # the best point before the last pattern move
    batches: Array  # since then; 0 while a pattern move awaits its values

    def points(self, x: Array, rows: int) -> Array:
        return x + jnp.asarray(np.geomspace(0.3, 100, rows), x.dtype)[:, None] * (x - self.x)


class CoevolutionState(NamedTuple):
    groups: Groups
    grouping: DifferentialGrouping | None  # None when the groups are given
    group_cmaes: GroupCMAESState
    pattern_move: PatternMove
    passes: Array  # counts the first grouping, and each later one that ends with no groups
    is_searching: Array  # whether the batch that awaits its values serves the groups, and not the grouping


@dataclasses.dataclass(frozen=True)
class Coevolution(Part):
    rows: int
    dim: int
    given: tuple[tuple[int, ...], ...] | None = None  # the user's groups

    def __post_init__(self) -> None:
        if self.given and (last := max(map(max, self.given))) >= self.dim:
            raise ValueError(f"groups names coordinate {last}, but x has {self.dim}, numbered from 0.")

    @property
    def group_cmaes(self) -> GroupCMAES:
        max_size = max(map(len, self.given)) if self.given else min(MAX_GROUP_SIZE, self.dim)
        return GroupCMAES(self.rows, max_size)

    def init(self, search: Evaluator, x: Array) -> CoevolutionState:
        groups = Groups.of(self.dim, self.given or ())
        return CoevolutionState(
            groups=groups,
            grouping=None if self.given else DifferentialGrouping.blank(x, self.rows),
            group_cmaes=self.group_cmaes.init(x, groups),
            pattern_move=PatternMove(x, batches=jnp.int32(1)),
            passes=jnp.int32(0),
            is_searching=jnp.array(False),
        )

    def scope(self, search: Evaluator, state: CoevolutionState) -> Array:
        """It grows with the share of the variables that are in groups."""
        scope = jnp.sqrt(jnp.minimum(state.groups.sizes.sum() / self.dim, 1)).astype(search.space.dtype)
        return scope if state.grouping is None else jnp.maximum(scope, 0.5 * state.grouping.is_due(search))

    def attempts(self, state: CoevolutionState) -> Array:
        return state.passes

    def groups(self, state: CoevolutionState) -> Array:
        return jnp.stack([state.groups.members, state.groups.owner])

    def propose(
        self, search: Evaluator, state: CoevolutionState, rng: Stream
    ) -> tuple[CoevolutionState, Proposal]:
        space, points = search.space, jnp.zeros((self.rows, self.dim), search.space.dtype)
        is_grouping, wanted = jnp.array(False), jnp.int32(self.rows)
        if state.grouping is not None:
            grouping = _started_if_due(search, state, state.grouping, rng)
            is_grouping = grouping.is_running & (state.is_searching | ~grouping.takes_turns)
            is_grouping |= ~state.groups.sizes.any()
            points = only_if(is_grouping, lambda _: grouping.points(space, self.rows), points)
            wanted = jnp.where(is_grouping, grouping.wanted(self.rows), wanted)
            state = state._replace(grouping=grouping, is_searching=~is_grouping)
        extrapolates = ~is_grouping & self._pattern_move_is_due(state)
        state, points = self._ask_pattern_move(search, state, points, extrapolates)
        state, points = self._ask_cmaes(search, state, points, ~is_grouping & ~extrapolates, rng)
        return state, Proposal(points, wanted)

    def step(
        self, search: Evaluator, state: CoevolutionState, reply: Reply, own: Array, rng: Stream
    ) -> CoevolutionState:
        is_grouping = jnp.array(False)
        if state.grouping is not None:
            is_grouping = own & state.grouping.is_running & ~state.is_searching
        # A pattern move has nothing to learn: if it gained, the best point has moved.
        is_sampling = own & ~is_grouping & (state.pattern_move.batches > 0)
        cmaes = self.group_cmaes.step(search, state.group_cmaes, state.groups, reply.score, is_sampling, rng)
        return _tell_grouping(search, state._replace(group_cmaes=cmaes), reply.score, is_grouping)

    def _pattern_move_is_due(self, state: CoevolutionState) -> Array:
        interval = PATTERN_MOVE_INTERVAL * state.groups.sizes.sum() // self.rows + 10
        return state.pattern_move.batches > interval

    def _ask_pattern_move(
        self, search: Evaluator, state: CoevolutionState, points: Array, due: Array
    ) -> tuple[CoevolutionState, Array]:
        last, x = state.pattern_move, search.best.x
        points = only_if(due, lambda _: last.points(x, self.rows), points)
        move = select(due, PatternMove(x, batches=jnp.int32(0)), last._replace(batches=last.batches + 1))
        return state._replace(pattern_move=move), points

    def _ask_cmaes(
        self, search: Evaluator, state: CoevolutionState, points: Array, due: Array, rng: Stream
    ) -> tuple[CoevolutionState, Array]:
        def sample(carry: tuple[GroupCMAESState, Array]) -> tuple[GroupCMAESState, Array]:
            return self.group_cmaes.propose(search, carry[0], state.groups, rng)

        cmaes, points = only_if(due, sample, (state.group_cmaes, points))
        return state._replace(group_cmaes=cmaes), points


def _started_if_due(
    search: Evaluator, state: CoevolutionState, grouping: DifferentialGrouping, rng: Stream
) -> DifferentialGrouping:
    """With no groups there is nothing else to do."""
    is_wanted = grouping.is_due(search) | ~state.groups.sizes.any()
    return only_if(is_wanted & ~grouping.is_running, lambda idle: idle.started(search, rng), grouping)


def _tell_grouping(search: Evaluator, state: CoevolutionState, scores: Array, own: Array) -> CoevolutionState:
    if state.grouping is None:
        return state

    def after_pass(carry: tuple[DifferentialGrouping, Groups]) -> tuple[DifferentialGrouping, Groups]:
        grouping, groups = carry
        return grouping.after_pass(search, groups)

    grouping = only_if(own, lambda grouping: grouping.scored(scores), state.grouping)
    pass_ends = own & (grouping.done >= grouping.needed)
    grouping, groups = only_if(pass_ends, after_pass, (grouping, state.groups))
    ends_turn = pass_ends & ~grouping.is_running & ((state.passes == 0) | ~groups.sizes.any())
    return state._replace(groups=groups, grouping=grouping, passes=state.passes + ends_turn)
