"""An evaluation cache. With integers, searches often propose points that have been evaluated before."""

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
from jaxmonkey.methods.shared.portfolio import Portfolio, PortfolioState

# A full bucket forgets its oldest point. That begins at about 30,000 points.
BUCKETS, SLOTS = 2048, 32
MAX_ENUMERATED = 2**24  # points in a space that is small enough to enumerate


class Cache(NamedTuple):
    """A hash table of the points that were evaluated."""

    fingerprints: Array  # a hash of each; 0 in an unused slot
    insertions: Array  # how many have gone into each bucket
    results: Any  # each point's score, value and violation
    enumerated: Array  # the points of `enumerated_points` before this index have all been tried
    proposed: Array  # the points that the parts have proposed, cached or not
    wanted: Array  # a mask of those that count

    def invalidated(self, changed: Array) -> "Cache":
        return self._replace(
            fingerprints=jnp.where(changed, 0, self.fingerprints),
            enumerated=jnp.where(changed, 0, self.enumerated),
        )

    def find(self, space: Space, points: Array) -> tuple[Array, tuple[Array, Array]]:
        """Whether each point is known, and where."""
        buckets, fingerprints = _hash(space, points)
        matches = row(self.fingerprints, buckets) == fingerprints[:, None]
        return matches.any(axis=1), (buckets, jnp.argmax(matches, axis=1))

    def added(self, space: Space, samples: Sample, done: Array) -> "Cache":
        buckets, fingerprints = _hash(space, samples.x)
        earlier_in_bucket = (jnp.tri(len(done), k=-1, dtype=bool) & done & (buckets == buckets[:, None])).sum(
            axis=1
        )
        slots = (row(self.insertions, buckets) + earlier_in_bucket) % SLOTS
        location = jnp.where(done, buckets, BUCKETS), slots  # other rows are out of range, and so dropped
        fingerprints, results = jax.tree.map(
            lambda table, new: table.at[location].set(new, mode="drop"),
            (self.fingerprints, self.results),
            (fingerprints, _results(samples)),
        )
        return self._replace(
            fingerprints=fingerprints,
            results=results,
            insertions=self.insertions.at[location[0]].add(1, mode="drop"),
        )


class CachingPortfolio(Portfolio):
    """Only new points are evaluated. Where a proposal has too few, untried ones near the best are added."""

    def init(self, search: Evaluator, x: Array) -> PortfolioState:
        proposed, zero = jnp.zeros((self.rows, len(x)), x.dtype), jnp.int32(0)
        blank = Reply.blank(Job(proposed, jnp.zeros(self.rows, bool)), search.objective).samples
        results = jax.tree.map(lambda a: jnp.zeros((BUCKETS, SLOTS, *a.shape[1:]), a.dtype), _results(blank))
        cache = Cache(
            fingerprints=jnp.zeros((BUCKETS, SLOTS), jnp.uint32),
            insertions=jnp.zeros(BUCKETS, jnp.int32),
            results=results,
            enumerated=zero,
            proposed=proposed,
            wanted=jnp.zeros(self.rows, bool),
        )
        return super().init(search, x)._replace(memory=cache)

    def informed(self, search: Evaluator, state: PortfolioState, reply: Reply) -> PortfolioState:
        cache = state.memory.added(search.space, reply.samples, jnp.ones_like(reply.done))
        return super().informed(search, state, reply)._replace(memory=cache)

    def ask(
        self, search: Evaluator, state: PortfolioState, default: Proposal, own: Array, rng: Stream
    ) -> tuple[PortfolioState, Proposal]:
        state, proposal = super().ask(search, state, default, own, rng)
        cache, proposal = only_if(
            own, lambda pair: self._with_new_points(search, *pair, rng), (state.memory, proposal)
        )
        return state._replace(memory=cache), proposal

    def _with_new_points(
        self, search: Evaluator, cache: Cache, proposal: Proposal, rng: Stream
    ) -> tuple[Cache, Proposal]:
        """The proposal with only points that are not cached, and the cache with a note of the original."""
        space, indices = search.space, jnp.arange(self.rows, dtype=jnp.int32)
        proposed = space.round(proposal.points)
        wanted = proposal.wanted | self.filled

        # The candidates, by preference: the part's points, the best point's neighbours, and the enumeration.
        enumerated, total = _first_untried(space, cache), _point_count(space)
        nearby = neighbours(space, search.best.x, 3 * self.rows, rng.split(len(self.members) + 2)[-1])
        candidates = jnp.concatenate([proposed, nearby, enumerated_points(space, enumerated + indices)])
        valid = jnp.concatenate([wanted, jnp.ones(len(nearby), bool), enumerated + indices < total])
        cached, _ = cache.find(space, candidates)
        new = distinct(space, candidates, valid & ~cached)

        # At least one new point is evaluated, so that a part that repeats itself cannot stall the run.
        count = self.rows if self.filled else jnp.maximum(new[: self.rows].sum(), 1)
        count = jnp.minimum(count, new.sum())
        # A total of 0 stands for a space too large to enumerate, which always has something left to try.
        count = jnp.where(total > 0, count, jnp.maximum(count, 1))
        # Row k takes the kth new candidate. Rows beyond `count` repeat the first, and are not evaluated.
        first_new = jnp.argmax(jnp.cumsum(new) > jnp.where(indices < count, indices, 0)[:, None], axis=1)
        cache = cache._replace(enumerated=enumerated, proposed=proposed, wanted=wanted)
        is_own = first_new < self.rows
        return cache, proposal._replace(
            points=row(candidates, first_new),
            wanted=indices < count,
            with_gradient=is_own & row(proposal.with_gradient, first_new),
            unprojected=is_own & row(proposal.unprojected, first_new),
        )

    def needs(self, search: Evaluator) -> Needs:
        return super().needs(search)._replace(distinct_points=True)

    def tell(
        self, search: Evaluator, state: PortfolioState, reply: Reply, own: Array, rng: Stream
    ) -> PortfolioState:
        """Cache the batch, and then tell the part the results of the points that it proposed."""
        cache = state.memory.added(search.space, reply.samples, reply.done)
        known, location = cache.find(search.space, cache.proposed)
        known &= cache.wanted

        def looked_up(table: Array, given: Array) -> Array:
            kept = jnp.expand_dims(known, range(1, given.ndim))
            return jnp.where(own, jnp.where(kept, table[location], jnp.inf), given)

        results = jax.tree.map(looked_up, cache.results, _results(reply.samples))

        # Constraints' values and derivatives take too much memory to cache, so only new points have them.
        seen = search.space.as_seen
        same = (seen(cache.proposed)[:, None] == seen(reply.samples.x)).all(axis=2) & reply.done

        def of_proposed(rows: Array, missing: float) -> Array:
            matches = same[: len(rows), : len(rows)]
            is_new = jnp.expand_dims(matches.any(axis=1), range(1, rows.ndim))
            return select(own, jnp.where(is_new, row(rows, matches.argmax(axis=1)), missing), rows)

        if reply.samples.constraints is not None:
            results["constraints"] = of_proposed(reply.samples.constraints, jnp.inf)
        if reply.gradient is not None:
            reply = reply._replace(gradient=of_proposed(reply.gradient, 0))
        samples = reply.samples._replace(x=jnp.where(own, cache.proposed, reply.samples.x), **results)
        reply = reply._replace(samples=samples, done=jnp.where(own, known, reply.done))
        return super().tell(search, state._replace(memory=cache), reply, own, rng)


def _results(samples: Sample) -> dict[str, Any]:
    return {field: getattr(samples, field) for field in ("score", "value", "violation")}


def _hash(space: Space, points: Array) -> tuple[Array, Array]:
    """For each point a bucket, and a fingerprint that is not 0."""
    points = space.as_seen(points)
    words = lax.bitcast_convert_type(jnp.where(points == 0, 0, points), jnp.uint32).reshape(len(points), -1)
    zero, indices = jnp.uint32(0), jnp.arange(words.shape[1], dtype=jnp.uint32)
    bucket, fingerprint = (
        mixed.sum(axis=1, dtype=jnp.uint32) for mixed in threefry2x32(zero, zero, indices, words)
    )
    return (bucket % BUCKETS).astype(jnp.int32), jnp.maximum(fingerprint, 1)


def distinct(space: Space, points: Array, mask: Array) -> Array:
    """The mask, with only the first of any equal points."""
    buckets, fingerprints = _hash(space, points)
    same = (buckets == buckets[:, None]) & (fingerprints == fingerprints[:, None])
    return mask & ~(same & mask & jnp.tri(len(mask), k=-1, dtype=bool)).any(axis=1)


def neighbours(space: Space, x: Array, count: int, rng: Stream) -> Array:
    """Points ever farther from `x`: the first differ by about one unit, and the last by about the box."""
    share = jnp.linspace(0, 1, count, dtype=space.dtype)[:, None]
    unit = space.from_seen(space.as_seen(x) + 1) - space.from_seen(space.as_seen(x))
    nearest = jnp.where(space.discrete, (0.3 + 0.4 / space.dim**0.5) * unit, 1e-3 * space.width)
    deviations = nearest ** (1 - share**2) * (space.width / 2) ** share**2
    points = space.scattered(x, x + deviations * rng.normal((count, space.dim)), rng)
    return space.round(space.clip(points))


def _value_counts(space: Space) -> Array:
    """How many values each variable has."""
    first, last = space.whole_range
    return jnp.where(space.discrete, last - first + 1, jnp.where(space.ceiling > space.floor, jnp.inf, 1))


def _point_count(space: Space) -> Array:
    """How many points there are; 0 if too many to enumerate."""
    total = _value_counts(space).prod()
    return jnp.where(total <= MAX_ENUMERATED, total, 0).astype(jnp.int32)


def enumerated_points(space: Space, indices: Array) -> Array:
    """The points with these indices. An index is a mixed-radix number, with a digit for each variable."""
    counts = jnp.where(_point_count(space) > 0, _value_counts(space), 1).astype(jnp.int32)
    digits = indices[:, None] // (jnp.cumprod(counts) // counts) % counts
    first = jnp.where(space.discrete, space.whole_range[0], space.floor)
    return space.round(space.clip(space.from_seen(first + digits)))


def _first_untried(space: Space, cache: Cache) -> Array:
    def tried(index: Array) -> Array:
        return (index < _point_count(space)) & cache.find(space, enumerated_points(space, index[None]))[0][0]

    return lax.while_loop(tried, lambda index: index + 1, cache.enumerated)
