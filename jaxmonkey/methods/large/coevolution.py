"""Searches groups of interacting variables, which it finds itself unless they are given."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import if_any, only_if, select
from jaxmonkey.methods.large.differential_grouping import RESTING, Survey
from jaxmonkey.methods.large.group_cmaes import Blocks, GroupCMAES
from jaxmonkey.methods.large.groups import LARGEST, Groups

# Evaluations between two leaps, for each variable in a group.
LEAP_INTERVAL = 30


class Trail(NamedTuple):
    """Groups that share variables creep along a valley in turns. A leap goes on the way they came."""

    x: Array  # the best point before the last leap
    batches: Array  # since then; 0 while a leap awaits its values

    def points(self, x: Array, rows: int) -> Array:
        return x + jnp.asarray(np.geomspace(0.3, 100, rows), x.dtype)[:, None] * (x - self.x)


class Grouped(NamedTuple):
    roster: Groups
    survey: Survey | None  # None when the groups are given
    blocks: Blocks
    trail: Trail
    laps: Array  # first surveys, and those that have left it without groups


@dataclasses.dataclass(frozen=True)
class Coevolution(Part):
    rows: int
    dim: int
    given: tuple[tuple[int, ...], ...] | None = None

    def __post_init__(self) -> None:
        if self.given and (last := max(map(max, self.given))) >= self.dim:
            raise ValueError(f"groups names coordinate {last}, but x has {self.dim}, numbered from 0.")

    @property
    def block_search(self) -> GroupCMAES:
        return GroupCMAES(self.rows, max(map(len, self.given)) if self.given else min(LARGEST, self.dim))

    def init(self, search: Evaluator, x: Array) -> Grouped:
        roster, survey = (
            Groups.of(self.dim, self.given or ()),
            None if self.given else Survey.blank(x, self.rows),
        )
        return Grouped(
            roster, survey, self.block_search.begin(x, roster), Trail(x, jnp.int32(1)), jnp.int32(0)
        )

    def demand(self, search: Evaluator, state: Grouped) -> Array:
        claim = jnp.sqrt(self.covered(state)).astype(search.space.dtype) / (1 + state.blocks.fruitless / 4)
        return claim if state.survey is None else jnp.maximum(claim, 0.5 * state.survey.due(search))

    def covered(self, state: Grouped) -> Array:
        return jnp.minimum(state.roster.sizes.sum() / self.dim, 1)

    def passes(self, state: Grouped) -> Array:
        return state.laps

    def groups(self, state: Grouped) -> Array:
        return jnp.stack(state.roster[:2])

    def ask(
        self, search: Evaluator, state: Grouped, spare: Proposal, own: Array, rng: Stream
    ) -> tuple[Grouped, Proposal]:
        def propose(carry: tuple[Grouped, Proposal]) -> tuple[Grouped, Proposal]:
            (roster, survey, blocks, trail, laps), points = carry[0], carry[1].points
            between, surveys, clip = blocks.generation.batches == 0, jnp.array(False), search.space.clip
            wanted = jnp.int32(self.rows)
            if survey is not None:
                starts = ((survey.due(search) & between) | ~roster.sizes.any()) & (survey.phase == RESTING)
                survey = only_if(starts, lambda survey: survey.started(search, rng), survey)
                surveys = survey.phase != RESTING
                points = only_if(surveys, lambda _: clip(survey.points(self.rows)), points)
                wanted = jnp.where(surveys, survey.needed - survey.done, wanted)
            leaps = (
                ~surveys & between & (trail.batches > LEAP_INTERVAL * roster.sizes.sum() // self.rows + 10)
            )
            points = only_if(leaps, lambda _: clip(trail.points(search.best.x, self.rows)), points)
            trail = select(
                leaps, Trail(search.best.x, jnp.int32(0)), trail._replace(batches=trail.batches + 1)
            )

            def sample(carry: tuple[Blocks, Array]) -> tuple[Blocks, Array]:
                blocks, points = self.block_search.propose(search, carry[0], roster, rng)
                return blocks, clip(points)

            blocks, points = only_if(~surveys & ~leaps, sample, (blocks, points))
            return Grouped(roster, survey, blocks, trail, laps), spare._replace(points=points, wanted=wanted)

        return only_if(own, propose, (state, spare))

    def tell(self, search: Evaluator, state: Grouped, reply: Reply, own: Array, rng: Stream) -> Grouped:
        def learn(state: Grouped) -> Grouped:
            roster, survey, blocks, trail, laps = state
            surveys = jnp.array(False) if survey is None else own & (survey.phase != RESTING)
            samples = own & ~surveys & (trail.batches > 0)
            generation = select(samples, blocks.generation.scored(reply.score), blocks.generation)
            blocks = self.block_search.adapt(search, blocks._replace(generation=generation), roster, rng)
            if survey is not None:
                survey = only_if(surveys, lambda survey: survey.noted(reply.score), survey)
                ends = surveys & (survey.done >= survey.needed)
                survey, roster = only_if(
                    ends, lambda pair: pair[0].concluded(search, pair[1]), (survey, roster)
                )
                laps += ends & (survey.phase == RESTING) & ((laps == 0) | ~roster.sizes.any())
            return Grouped(roster, survey, blocks, trail, laps)

        return if_any(own, learn, state)
