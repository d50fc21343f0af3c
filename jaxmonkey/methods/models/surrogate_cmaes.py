"""CMA-ES that evaluates only the samples that a model ranks best, after lq-CMA-ES (Hansen 2019).

The better the model has predicted, the fewer are evaluated. It then scores the others.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla import kernels
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.restarts import Attempts, Restarts
from jaxmonkey.methods.models import quadratic
from jaxmonkey.methods.models.quadratic import Frame
from jaxmonkey.methods.models.trust_region import usable

DOUBT_KEPT = 0.6  # from one batch to the next
CAUTION = 0.5  # the share that is evaluated when the model's errors are as large as its differences


class Ranking(NamedTuple):
    attempts: Attempts
    points: Population  # its latest, newest first
    variances: Array
    doubt: Array  # the model's recent errors, beside the differences that it predicted
    predicted: Array  # for each sample, in the order drawn
    ranks: Array

    def invalidated(self, changed: Array) -> "Ranking":
        return self._replace(points=quadratic.forgotten(self.points, changed))


@dataclasses.dataclass(frozen=True)
class SurrogateCMAES(Part):
    rows: int
    restarts: Restarts

    def init(self, search: Evaluator, x: Array) -> Ranking:
        memory = quadratic.nothing(search.space), quadratic.first_variances(x.dtype)
        blank = jnp.zeros(self.rows, x.dtype), jnp.zeros(self.rows, jnp.int32)
        return Ranking(self.restarts.init(search, x), *memory, jnp.full((), 1 / CAUTION, x.dtype), *blank)

    def demand(self, search: Evaluator, state: Ranking) -> Array:
        """CMA-ES needs some hundreds of evaluations for each dimension before it pays."""
        return jnp.minimum(search.budget / (100 * search.space.dim), 2)

    def propose(self, search: Evaluator, state: Ranking, rng: Stream) -> tuple[Ranking, Proposal]:
        attempts, proposal = self.restarts.propose(search, state.attempts, rng)
        space, now = search.space, attempts.current.gaussian
        axes = now.root.T * (now.step_size * math.sqrt(space.dim))
        frame = Frame(gaussian.into_box(now.mean, space), axes, jnp.linalg.inv(axes))
        level = state.points.score[: self.rows].min()
        model, variances = quadratic.fit(space, frame, state.points, level, state.variances)
        rises = model.at(frame.local(space, space.round(proposal.points)))
        known = state.points.score < jnp.inf
        misses = jnp.where(known, state.points.score - model.at(frame.local(space, state.points.x)), 0)
        predicted = jnp.nan_to_num(rises + misses[0])
        places = jnp.arange(self.rows, dtype=jnp.int32)
        ranks = kernels.ranks(predicted, places)
        share = jnp.where(known.sum() > 2 * space.dim, CAUTION * state.doubt, 1)
        wanted = jnp.clip(jnp.ceil(share * self.rows).astype(jnp.int32), 2, self.rows)
        order = jnp.argmax(ranks == places[:, None], axis=1)
        state = Ranking(attempts, state.points, variances, state.doubt, predicted, ranks)
        return state, Proposal(row(proposal.points, order), wanted)

    def recommendation(self, search: Evaluator, state: Ranking) -> Array:
        return self.restarts.recommendation(search, state.attempts)

    def tell(self, search: Evaluator, state: Ranking, reply: Reply, own: Array, rng: Stream) -> Ranking:
        score, done = row(reply.score, state.ranks), row(reply.done, state.ranks)
        sound = row(usable(reply).score, state.ranks) < jnp.inf
        errors = jnp.where(sound, score - state.predicted, 0)
        bias = errors.sum() / jnp.maximum(sound.sum(), 1)
        completed = reply._replace(
            samples=reply.samples._replace(score=jnp.where(done, score, state.predicted + bias))
        )

        def remember(state: Ranking) -> Ranking:
            error = jnp.sqrt((errors**2).sum() / jnp.maximum(sound.sum(), 1)) / state.predicted.std()
            error = jnp.where((error < 2 / CAUTION) & (sound == done).all(), error, 2 / CAUTION)
            places, fresh = jnp.arange(state.points.size), reply.done.sum()
            points = (
                usable(reply)
                .join(state.points)
                .take(jnp.where(places < fresh, 0, self.rows - fresh) + places)
            )
            return state._replace(points=points, doubt=DOUBT_KEPT * state.doubt + (1 - DOUBT_KEPT) * error)

        attempts = self.restarts.tell(search, state.attempts, completed, own, rng)
        return only_if(own, remember, state._replace(attempts=attempts))
