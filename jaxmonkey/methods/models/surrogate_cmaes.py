"""CMA-ES that evaluates only the samples that a model ranks best, after lq-CMA-ES (Hansen 2019).

The better the model has predicted, the fewer are evaluated. The model's predictions stand in for the rest.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla import kernels
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.restarts import Attempts, Restarts
from jaxmonkey.methods.models import quadratic
from jaxmonkey.methods.models.quadratic import Frame
from jaxmonkey.methods.models.trust_region import fittable_points

ERROR_DECAY = 0.6  # from one batch to the next
SHARE_PER_ERROR = 0.5  # the share of a generation that is evaluated at a relative error of 1
MAX_ERROR = 2 / SHARE_PER_ERROR


class SurrogateState(NamedTuple):
    attempts: Attempts  # the state of CMA-ES
    points: Population  # the archive that the model is fitted to, newest first
    variances: Array  # the model's hyperparameters
    relative_error: Array  # a moving average of the model's error, over the spread of its predictions
    predicted: Array  # for each sample, in the order drawn
    ranks: Array  # of those predictions. A sample's rank is its row in the batch

    def invalidated(self, changed: Array) -> "SurrogateState":
        return self._replace(points=quadratic.cleared(self.points, changed))


@dataclasses.dataclass(frozen=True)
class SurrogateCMAES(Part):
    rows: int
    restarts: Restarts

    def init(self, search: Evaluator, x: Array) -> SurrogateState:
        return SurrogateState(
            attempts=self.restarts.init(search, x),
            points=quadratic.empty_archive(search.space),
            variances=quadratic.initial_variances(x.dtype),
            relative_error=jnp.full((), 1 / SHARE_PER_ERROR, x.dtype),
            predicted=jnp.zeros(self.rows, x.dtype),
            ranks=jnp.zeros(self.rows, jnp.int32),
        )

    def demand(self, search: Evaluator, state: SurrogateState) -> Array:
        """CMA-ES needs some hundreds of evaluations for each dimension before it pays."""
        return jnp.minimum(search.budget / (100 * search.space.dim), 2)

    def propose(
        self, search: Evaluator, state: SurrogateState, rng: Stream
    ) -> tuple[SurrogateState, Proposal]:
        attempts, proposal = self.restarts.propose(search, state.attempts, rng)
        predicted, variances = self._predict(search.space, state._replace(attempts=attempts), proposal.points)
        indices = jnp.arange(self.rows, dtype=jnp.int32)
        ranks = kernels.ranks(predicted, indices)
        best_first = jnp.argmax(ranks == indices[:, None], axis=1)
        has_model = (state.points.score < jnp.inf).sum() > 2 * search.space.dim
        share = jnp.where(has_model, SHARE_PER_ERROR * state.relative_error, 1)
        wanted = jnp.clip(jnp.ceil(share * self.rows).astype(jnp.int32), 2, self.rows)
        state = state._replace(attempts=attempts, variances=variances, predicted=predicted, ranks=ranks)
        return state, Proposal(row(proposal.points, best_first), wanted)

    def recommendation(self, search: Evaluator, state: SurrogateState) -> Array:
        return self.restarts.recommendation(search, state.attempts)

    def tell(
        self, search: Evaluator, state: SurrogateState, reply: Reply, own: Array, rng: Stream
    ) -> SurrogateState:
        # CMA-ES expects the scores in the order in which it drew the samples.
        score, done = row(reply.score, state.ranks), row(reply.done, state.ranks)
        fittable = row(fittable_points(reply).score, state.ranks) < jnp.inf
        errors = jnp.where(fittable, score - state.predicted, 0)
        count = jnp.maximum(fittable.sum(), 1)
        bias = errors.sum() / count
        score = jnp.where(done, score, state.predicted + bias)
        completed = reply._replace(samples=reply.samples._replace(score=score))

        def update_archive(state: SurrogateState) -> SurrogateState:
            error = jnp.sqrt((errors**2).sum() / count) / state.predicted.std()
            # The model cannot foresee a failed or infeasible point, so one counts as the largest error.
            error = jnp.where((error < MAX_ERROR) & (fittable == done).all(), error, MAX_ERROR)
            # The evaluated rows go to the front, and the oldest points drop out.
            indices, evaluated = jnp.arange(state.points.size), reply.done.sum()
            kept = jnp.where(indices < evaluated, 0, self.rows - evaluated) + indices
            return state._replace(
                points=fittable_points(reply).join(state.points).take(kept),
                relative_error=ERROR_DECAY * state.relative_error + (1 - ERROR_DECAY) * error,
            )

        attempts = self.restarts.tell(search, state.attempts, completed, own, rng)
        return only_if(own, update_archive, state._replace(attempts=attempts))

    def _predict(self, space: Space, state: SurrogateState, samples: Array) -> tuple[Array, Array]:
        """The scores by a model fitted in the Gaussian's own coordinates, and its next variances."""
        distribution, archive = state.attempts.current.gaussian, state.points
        axes = distribution.root.T * (distribution.step_size * math.sqrt(space.dim))
        frame = Frame(
            centre=gaussian.into_box(distribution.mean, space), axes=axes, inverse=jnp.linalg.inv(axes)
        )
        baseline = archive.score[: self.rows].min()
        model, variances = quadratic.fit(space, frame, archive, baseline, state.variances)
        # The model has no constant term, so it is shifted to pass through the newest point.
        residuals = jnp.where(
            archive.score < jnp.inf, archive.score - model.at(frame.local(space, archive.x)), 0
        )
        predicted = model.at(frame.local(space, space.round(samples))) + residuals[0]
        return jnp.nan_to_num(predicted), variances
