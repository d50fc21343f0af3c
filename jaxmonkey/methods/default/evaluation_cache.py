"""With integers, searches return to points that they have tried. This answers those from memory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.random import Stream, threefry2x32
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Job, Reply
from jaxmonkey.core.stepwise.part import Needs, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.default.portfolio import Portfolio, PortfolioState

# A full bucket forgets its oldest point. That begins at about 30,000 points.
BUCKETS, SLOTS = 2048, 32
MOST_LISTED = 2**24  # points in a space that can be gone through in order


class Memory(NamedTuple):
    """A hash table of the points that were evaluated."""

    names: Array  # a hash of each; 0 in an unused slot
    filled: Array  # how many have gone into each bucket
    answers: Any  # the fields of their samples, but for `x`
    listed: Array  # all points before this one in `listing` have been tried
    asked: Array  # the points of the current proposal
    wanted: Array

    def invalidated(self, changed: Array) -> "Memory":
        return self._replace(
            names=jnp.where(changed, 0, self.names), listed=jnp.where(changed, 0, self.listed)
        )

    def find(self, points: Array) -> tuple[Array, tuple[Array, Array]]:
        """Whether each point is known, and where."""
        buckets, names = hashed(points)
        matches = row(self.names, buckets) == names[:, None]
        return matches.any(axis=1), (buckets, jnp.argmax(matches, axis=1))

    def added(self, samples: Sample, done: Array) -> "Memory":
        buckets, names = hashed(samples.x)
        ahead = (jnp.tri(len(done), k=-1, dtype=bool) & done & (buckets == buckets[:, None])).sum(axis=1)
        place = jnp.where(done, buckets, BUCKETS), (row(self.filled, buckets) + ahead) % SLOTS
        names, answers = jax.tree.map(
            lambda table, new: table.at[place].set(new, mode="drop"),
            (self.names, self.answers),
            (names, _answers(samples)),
        )
        return self._replace(
            names=names, answers=answers, filled=self.filled.at[place[0]].add(1, mode="drop")
        )


class CachingPortfolio(Portfolio):
    """Only new points are evaluated. Where a proposal has too few, untried ones near the best are added."""

    def init(self, search: Evaluator, x: Array) -> PortfolioState:
        asked, zero = jnp.zeros((self.rows, len(x)), x.dtype), jnp.int32(0)
        blank = Reply.blank(Job(asked, jnp.zeros(self.rows, bool)), search.objective).samples
        answers = jax.tree.map(lambda a: jnp.zeros((BUCKETS, SLOTS, *a.shape[1:]), a.dtype), _answers(blank))
        table = jnp.zeros((BUCKETS, SLOTS), jnp.uint32), jnp.zeros(BUCKETS, jnp.int32), answers
        return super().init(search, x)._replace(memory=Memory(*table, zero, asked, zero))

    def informed(self, search: Evaluator, state: PortfolioState, reply: Reply) -> PortfolioState:
        memory = state.memory.added(reply.samples, jnp.ones_like(reply.done))
        return super().informed(search, state, reply)._replace(memory=memory)

    def ask(
        self, search: Evaluator, state: PortfolioState, spare: Proposal, own: Array, rng: Stream
    ) -> tuple[PortfolioState, Proposal]:
        state, proposal = super().ask(search, state, spare, own, rng)
        memory, proposal = only_if(
            own, lambda pair: self.untried(search, *pair, rng), (state.memory, proposal)
        )
        return state._replace(memory=memory), proposal

    def untried(
        self, search: Evaluator, memory: Memory, proposal: Proposal, rng: Stream
    ) -> tuple[Memory, Proposal]:
        space, places = search.space, jnp.arange(self.rows, dtype=jnp.int32)
        asked = space.round(proposal.points)
        wanted = jnp.minimum(self.rows if self.filled else proposal.wanted, self.rows).astype(jnp.int32)
        listed, total = first_untried(space, memory), size_of(space)
        spare = neighbours(space, search.best.x, 3 * self.rows, rng.split(len(self.members) + 1)[-1])
        points = jnp.concatenate([asked, spare, listing(space, listed + places)])
        offered = jnp.concatenate([places < wanted, jnp.ones(len(spare), bool), listed + places < total])
        new = distinct(points, offered & ~memory.find(points)[0])

        count = jnp.minimum(self.rows if self.filled else jnp.maximum(new[: self.rows].sum(), 1), new.sum())
        count = jnp.where(total > 0, count, jnp.maximum(count, 1))  # a vast space is never exhausted
        order = jnp.argmax(jnp.cumsum(new) > jnp.where(places < count, places, 0)[:, None], axis=1)
        memory = memory._replace(listed=listed, asked=asked, wanted=wanted)
        return memory, proposal._replace(points=row(points, order), wanted=count)

    def needs(self, search: Evaluator) -> Needs:
        return super().needs(search)._replace(distinct_points=True)

    def tell(
        self, search: Evaluator, state: PortfolioState, reply: Reply, own: Array, rng: Stream
    ) -> PortfolioState:
        memory = state.memory.added(reply.samples, reply.done)
        known, place = memory.find(memory.asked)
        known &= jnp.arange(self.rows) < memory.wanted

        def recalled(table: Array, given: Array) -> Array:
            kept = jnp.expand_dims(known, range(1, given.ndim))
            return jnp.where(own, jnp.where(kept, table[place], jnp.inf), given)

        answers = jax.tree.map(recalled, memory.answers, _answers(reply.samples))
        if search.constrained:  # each constraint's value would fill the memory, so only new points have those
            same = (memory.asked[:, None] == reply.samples.x).all(axis=2) & reply.done
            limits = jnp.where(
                same.any(axis=1)[:, None], row(reply.samples.constraints, same.argmax(axis=1)), jnp.inf
            )
            answers["constraints"] = select(own, limits, reply.samples.constraints)
        samples = reply.samples._replace(x=jnp.where(own, memory.asked, reply.samples.x), **answers)
        reply = reply._replace(samples=samples, done=jnp.where(own, known, reply.done))
        return super().tell(search, state._replace(memory=memory), reply, own, rng)


def _answers(samples: Sample) -> dict[str, Any]:
    return {name: getattr(samples, name) for name in ("score", "value", "violation")}


def hashed(points: Array) -> tuple[Array, Array]:
    """For each point a bucket, and a name that is not 0."""
    words = lax.bitcast_convert_type(jnp.where(points == 0, 0, points), jnp.uint32).reshape(len(points), -1)
    zero, places = jnp.uint32(0), jnp.arange(words.shape[1], dtype=jnp.uint32)
    bucket, name = (mixed.sum(axis=1, dtype=jnp.uint32) for mixed in threefry2x32(zero, zero, places, words))
    return (bucket % BUCKETS).astype(jnp.int32), jnp.maximum(name, 1)


def distinct(points: Array, mask: Array) -> Array:
    """The mask, without the points that it has marked earlier."""
    buckets, names = hashed(points)
    same = (buckets == buckets[:, None]) & (names == names[:, None])
    return mask & ~(same & mask & jnp.tri(len(mask), k=-1, dtype=bool)).any(axis=1)


def neighbours(space: Space, x: Array, count: int, rng: Stream) -> Array:
    """Points ever farther from `x`: the first differ by about one unit, and the last by about the box."""
    share = jnp.linspace(0, 1, count, dtype=space.dtype)[:, None]
    nearest = jnp.where(space.integers, 0.3 + 0.4 / space.dim**0.5, 1e-3 * space.width)  # type: ignore[arg-type]
    deviations = nearest ** (1 - share**2) * (space.width / 2) ** share**2
    return space.round(space.clip(x + deviations * rng.normal((count, space.dim))))


def choices(space: Space) -> Array:
    """How many values each variable has."""
    whole = jnp.floor(space.ceiling) - jnp.ceil(space.floor) + 1
    return jnp.where(space.integers, whole, jnp.where(space.ceiling > space.floor, jnp.inf, 1))  # type: ignore[arg-type]


def size_of(space: Space) -> Array:
    """How many points there are; 0 if too many to list."""
    total = choices(space).prod()
    return jnp.where(total <= MOST_LISTED, total, 0).astype(jnp.int32)


def listing(space: Space, numbers: Array) -> Array:
    counts = jnp.where(size_of(space) > 0, choices(space), 1).astype(jnp.int32)
    digits = numbers[:, None] // (jnp.cumprod(counts) // counts) % counts
    return space.round(space.clip(jnp.where(space.integers, jnp.ceil(space.floor), space.floor) + digits))  # type: ignore[arg-type]


def first_untried(space: Space, memory: Memory) -> Array:
    def tried(number: Array) -> Array:
        return (number < size_of(space)) & memory.find(listing(space, number[None]))[0][0]

    return lax.while_loop(tried, lambda number: number + 1, memory.listed)
