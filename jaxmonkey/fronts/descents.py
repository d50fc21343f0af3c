"""Descents on weighted sums of the objectives, side by side. The first find the ends and the knee.

After each descent a walker rests, twice as long each time, since on a rugged problem descents only take
evaluations from the population. It then goes on with the curvature that it has learnt.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import scores
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Proposal
from jaxmonkey.core.xla.control_flow import if_any, only_if, select
from jaxmonkey.fronts.members import Members
from jaxmonkey.fronts.selection import Scale
from jaxmonkey.methods.local.refit import Fit, Refit

END_WEIGHT = 1e-6  # of the other objectives, in the descent to an end of the front
FIRST_REST = 100  # in batches, before its first doubling
REPEATED_SHARE = 0.3  # of the later descents, which have the first weights again, and not random ones


class Walker(NamedTuple):
    fit: Fit
    scale: Scale  # as it was when the descent began
    weights: Array
    best: Members  # one point
    starts: Array  # the descents that it has begun
    wait: Array  # batches until the next; negative while it descends

    @property
    def is_descending(self) -> Array:
        return self.wait < 0

    def sums(self, objectives: Array) -> Array:
        return (self.scale.applied(objectives) * self.weights).sum(axis=-1)


@dataclasses.dataclass(frozen=True)
class Descents:
    count: int  # type: ignore[assignment]
    refit: Refit

    @property
    def rows(self) -> int:
        return self.count * self.refit.descent.rows

    def init(self, search: Evaluator, x: Array) -> Walker:
        objectives = search.objective.objectives
        ones = jnp.ones(objectives, x.dtype)
        walker = Walker(
            fit=self.refit.started(search, None, x, is_polish=jnp.array(False)),
            scale=Scale(ones, ones),
            weights=ones,
            best=Members.none(x, 1, objectives).take(0),  # type: ignore[arg-type]
            starts=jnp.int32(0),
            wait=jnp.int32(1),
        )
        return jax.tree.map(lambda leaf: jnp.stack([leaf] * self.count), walker)

    def propose(self, search: Evaluator, walkers: Walker, rng: Stream) -> tuple[Walker, Proposal]:
        def propose(walker: Walker) -> tuple[Walker, Proposal]:
            fit, proposal = self.refit.propose(search, walker.fit, rng)
            wanted = proposal.wanted & walker.is_descending
            return walker._replace(fit=fit), proposal._replace(wanted=wanted)

        walkers, each = jax.vmap(propose)(walkers)
        return walkers, jax.tree.map(lambda field: field.reshape(self.rows, *field.shape[2:]), each)

    def step(self, search: Evaluator, walkers: Walker, reply: Reply, rng: Stream) -> tuple[Walker, Members]:
        """The walkers after their rows, and the best point of each whose descent has ended."""

        def step(walker: Walker, own: Reply) -> Walker:
            goes, found = own.done[0], Members.of(own)
            own = _with_sums(walker, own, found)
            fit = if_any(goes, lambda fit: self.refit.step(search, fit, own, jnp.inf, goes, rng), walker.fit)
            gains = own.score.min() < walker.fit.best.score
            return walker._replace(
                fit=fit, best=select(gains, found.take(jnp.argmin(own.score)), walker.best)
            )

        walkers = jax.vmap(step)(walkers, reply._replace(gradient=None, jacobian=None).split(self.count))
        ends = walkers.is_descending & walkers.fit.has_ended
        wait = jnp.where(walkers.is_descending, -1, jnp.maximum(walkers.wait - 1, 0))
        rest = FIRST_REST * 2 ** jnp.minimum(walkers.starts, 20)
        return walkers._replace(wait=jnp.where(ends, rest, wait)), walkers.best.only(ends)

    def restarted(
        self, search: Evaluator, walkers: Walker, members: Members, scale: Scale, rng: Stream
    ) -> Walker:
        """Those that have waited long enough start from the member that is best for their next weights."""
        objectives = search.objective.objectives
        firsts = np.vstack([np.eye(objectives) + END_WEIGHT, np.full(objectives, 1 / objectives)])

        def restart(number: Array, walker: Walker) -> Walker:
            choosing, drawing = rng.fold(number).split(2)
            # Exponential draws, once divided by their sum, are uniform over the weights.
            draws = -jnp.log1p(-drawing.uniform(objectives))
            is_first = (walker.starts == 0) | choosing.chance(REPEATED_SHARE)
            weights = jnp.where(is_first, jnp.asarray(firsts, draws.dtype)[number], draws / draws.sum())
            walker = walker._replace(scale=scale, weights=weights)
            start = members.take(jnp.argmin(scores.of(walker.sums(members.objectives), members.violation)))
            fit = self.refit.started(search, walker.fit, start.x, is_polish=jnp.array(False))
            return walker._replace(fit=fit, starts=walker.starts + 1, wait=jnp.int32(-1))

        def if_due(number: Array, walker: Walker) -> Walker:
            return only_if((walker.wait == 0) & members.is_valid.any(), lambda w: restart(number, w), walker)

        return jax.vmap(if_due)(jnp.arange(self.count, dtype=jnp.int32), walkers)


def _with_sums(walker: Walker, reply: Reply, found: Members) -> Reply:
    """The reply as a method for one objective would get it."""
    values = jnp.where(found.is_valid, walker.sums(found.objectives), jnp.inf)
    if reply.samples.value is None:
        return reply._replace(samples=reply.samples._replace(score=values))
    return reply._replace(
        samples=reply.samples._replace(score=scores.of(values, found.violation), value=values)
    )
