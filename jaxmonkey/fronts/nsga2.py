"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan 2002), with its sorting done in arrays."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import loop, only_if
from jaxmonkey.core.xla.kernels import computed_once, row
from jaxmonkey.fronts.members import Members
from jaxmonkey.fronts.population import FrontMethod, Generational, tournament
from jaxmonkey.fronts.variation import crossed, mutated


class NSGA2(FrontMethod):
    population_size: int = size(100, minimum=2)

    def part(self, search: Evaluator) -> Part:
        return Generations(self.population_size)


class Parents(NamedTuple):
    members: Members  # in the order of the crowded comparison, best first


@dataclasses.dataclass(frozen=True)
class Generations(Generational):
    rows: int

    def init(self, search: Evaluator, x: Array) -> Parents:
        return Parents(Members.none(x, self.rows, search.objective.objectives))

    def propose(self, search: Evaluator, state: Parents, rng: Stream) -> tuple[Parents, Proposal]:
        selecting, crossing, mutating, placing = rng.split(4)
        space, parents, pairs = search.space, state.members, (self.rows + 1) // 2
        mates = row(parents.x, tournament(jnp.arange(self.rows), 2 * pairs, selecting))
        children = jnp.concatenate(crossed(space, mates[:pairs], mates[pairs:], crossing))[: self.rows]
        children = mutated(space, children, mutating)

        def with_first_population(children: Array) -> Array:
            return jnp.where(parents.is_valid[:, None], children, space.sample(placing, self.rows))

        return state, Proposal(only_if(~parents.is_valid.all(), with_first_population, children), self.rows)

    def tell(self, search: Evaluator, state: Parents, reply: Reply, own: Array, rng: Stream) -> Parents:
        def select(state: Parents) -> Parents:
            everyone = state.members.join(Members.of(reply))
            fronts = non_dominated_sort(everyone, self.rows)
            distances = crowding_distances(everyone.objectives, fronts)
            return Parents(everyone.take(_crowded_order(fronts, distances, self.rows)))

        return only_if(reply.done.any(), select, state)

    def front(self, state: Parents) -> Members:
        return state.members


def non_dominated_sort(members: Members, needed: int) -> Array:
    """Each point's front, from 0. Fronts are peeled off until they hold the `needed` points; the rest tie."""
    dominance, last = computed_once(members.dominance()), len(members.x)

    def is_short(carry: tuple[Array, Array]) -> Array:
        is_sorted = carry[1] < last
        return (is_sorted.sum() < needed) & (members.is_valid & ~is_sorted).any()

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, fronts = carry
        is_left = (fronts == last) & members.is_valid
        is_next = is_left & ~(dominance & is_left[:, None]).any(axis=0) & is_short(carry)
        return number + 1, jnp.where(is_next, number, fronts)

    fronts = loop(is_short, peel, (jnp.int32(0), jnp.full(last, last, jnp.int32)))[1]
    return fronts + ~members.is_valid


def crowding_distances(objectives: Array, fronts: Array) -> Array:
    """Section III-B: over the objectives, the gap between a point's two neighbours in its front."""
    total = jnp.zeros(len(fronts), objectives.dtype)
    # With the points sorted by front, these are the first and the last place of each point's front.
    first = (fronts[:, None] < fronts).sum(axis=0, dtype=jnp.int32)
    last = (fronts[:, None] <= fronts).sum(axis=0, dtype=jnp.int32) - 1
    for values in objectives.T:
        places = _places(fronts, values)
        ordered = jnp.zeros_like(values).at[places].set(values)
        gaps, extents = (
            row(ordered, places + 1) - row(ordered, places - 1),
            row(ordered, last) - row(ordered, first),
        )
        is_end = (places == first) | (places == last)
        total += jnp.where(is_end, jnp.inf, gaps / jnp.where(extents > 0, extents, 1))
    return total


def _places(fronts: Array, values: Array) -> Array:
    """Of each point, in the order by front and then by value. Counting is faster than XLA's sort."""
    values, is_earlier = computed_once(values), ~jnp.tri(len(fronts), dtype=bool)
    is_lower = (values[:, None] < values) | ((values[:, None] == values) & is_earlier)
    is_ahead = (fronts[:, None] < fronts) | ((fronts[:, None] == fronts) & is_lower)
    return is_ahead.sum(axis=0, dtype=jnp.int32)


def _crowded_order(fronts: Array, distances: Array, count: int) -> Array:
    """The first `count` by front, and within one by falling distance."""
    numbers = jnp.arange(len(fronts), dtype=jnp.int32)
    return jnp.zeros(count, jnp.int32).at[_places(fronts, -distances)].set(numbers, mode="drop")
