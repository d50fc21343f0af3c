"""CMA-ES with restarts that learns from every batch, so that all batches cost the same.

A population of k batches becomes one batch with a kth of that population's learning rates. To first order
the two follow the same path (Nomura, Akimoto and Ono 2023), and this needs neither a table nor a loop. As in
`restarts`, global attempts with a growing population alternate with small ones around the best point. A
population shrinks as the budget runs out, so that the last attempt converges too.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.core.xla.kernels import ranks
from jaxmonkey.methods.cmaes import categorical, gaussian
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Rates
from jaxmonkey.methods.cmaes.restarts import Attempt

INITIAL_STEP = 0.25
DOUBLINGS = 6  # of the population, at most; half as many for the first attempt
# A population is kept so small that the rest of the budget holds this many generations for each dimension.
GENERATIONS = 26
# Above this dimension, the generations kept in reserve grow only as its square root. A larger reserve would
# leave too small a population for non-smooth or multimodal functions.
ROOT_DIM = 40
LOCAL_EFFORT = 0.2  # batches of local attempts, for each one of global attempts
# A population of k batches adapts its covariance and step size 1 + HASTE / k times as fast as the tutorial
# says. Large ones serve rugged problems, on which fast adaptation ends in a local minimum.
HASTE = 0.5


class OnlineState(NamedTuple):
    current: Attempt
    normals: Array  # the z of the current batch, in the precision in which they are drawn
    record: Array  # the best score of the earlier attempts
    global_count: Array  # the doublings of the next global attempt, before their limit
    local_credit: Array  # batches that local attempts may use
    probabilities: Array | None = None  # of the options, if there are choices

    def invalidated(self, changed: Array) -> "OnlineState":
        return self._replace(record=jnp.where(changed, jnp.inf, self.record))


@dataclasses.dataclass(frozen=True)
class OnlineCMAES(Part):
    rows: int
    family: Any  # the module whose `around`, `moments` and `updated` adapt the distribution
    cost: int  # the evaluations that a batch takes from the budget, with any rows of other parts

    def init(self, search: Evaluator, x: Array) -> OnlineState:
        doublings = jnp.minimum(self._affordable(search), DOUBLINGS / 2).astype(x.dtype)
        attempt = Attempt.at(search, self.family, x, INITIAL_STEP, doublings, jnp.array(False))
        return OnlineState(
            current=attempt,
            normals=jnp.zeros((self.rows, len(x)), jnp.float32),
            record=attempt.best,
            global_count=doublings + 1,
            local_credit=jnp.zeros_like(attempt.best),
            probabilities=categorical.uniform(search.space) if search.space.choices else None,
        )

    def propose(self, search: Evaluator, state: OnlineState, rng: Stream) -> tuple[OnlineState, Proposal]:
        space, drawing = search.space, dataclasses.replace(rng.split(2)[0], dtype=jnp.float32)
        # Mirrored pairs cancel most of the chance in the mean's step (Brockhoff and others 2010).
        half = gaussian.normals(drawing, (self.rows + 1) // 2, space.dim)
        normals = jnp.concatenate([half, -half])[: self.rows]
        points = gaussian.points(state.current.gaussian, normals.astype(space.dtype), space)
        if state.probabilities is not None:
            points = categorical.with_draws(space, state.probabilities, points, rng.split(3)[2])
        return state._replace(normals=normals), Proposal(points, self.rows)

    def learn(self, search: Evaluator, state: OnlineState, reply: Reply, rng: Stream) -> OnlineState:
        attempt, space, best = state.current, search.space, reply.score.min()
        batches, normals = self.batches(search, state), state.normals.astype(space.dtype)
        slowed = rates(space.dim, self.rows, batches, attempt.gaussian.diagonal, jnp)
        new, quartile = updated(self.family, attempt.gaussian, normals, reply.score, slowed, space)
        # A shared key moves a whole batch's scores by chance, so their spread is what shows convergence.
        level = quartile - best if search.objective.shared else quartile
        attempt = attempt._replace(
            gaussian=new,
            best=jnp.minimum(attempt.best, best),
            best_quartile=jnp.minimum(attempt.best_quartile, level),
            stagnant=jnp.where(level < attempt.best_quartile, 0, attempt.stagnant + 1),
            flat=jnp.where(quartile - best > _negligible(search, best, state.record), 0, attempt.flat + 1),
        )
        stagnates = attempt.stagnant > 20 * (batches + 3 * space.dim / self.rows)
        has_stalled = (attempt.flat >= 5) | stagnates | (new.step_size < 10 * jnp.finfo(space.dtype).eps)
        credit = state.local_credit + jnp.where(attempt.local, -1, LOCAL_EFFORT)
        state = state._replace(current=attempt, local_credit=credit)
        if state.probabilities is not None:
            learnt = categorical.updated(space, state.probabilities, reply.samples.x, reply.score, batches)
            state = state._replace(probabilities=learnt)
        return select(has_stalled, self._restarted(search, state, rng), state)

    def batches(self, search: Evaluator, state: OnlineState) -> Array:
        """The size of the population, in batches."""
        return 2 ** jnp.minimum(state.current.doublings, self._affordable(search).astype(search.space.dtype))

    def is_independent(self, state: OnlineState) -> Array:
        return ~state.current.local

    def recommendation(self, search: Evaluator, state: OnlineState) -> Array:
        mean = gaussian.into_box(state.current.gaussian.mean, search.space)
        if state.probabilities is None:
            return mean
        return categorical.with_likeliest(search.space, state.probabilities, mean)

    def _restarted(self, search: Evaluator, state: OnlineState, rng: Stream) -> OnlineState:
        placing, scaling = rng.split(2)[1].split(2)
        # Under noise the best point may owe its score to chance, so all attempts are global.
        is_local = (state.local_credit > 0) & (not search.objective.noisy)
        x = jnp.where(is_local, search.best.x, search.space.sample(placing))
        step = INITIAL_STEP * jnp.where(is_local, 10 ** scaling.uniform((), -2.0, -0.3), 1)
        doublings = jnp.minimum(state.global_count, self._affordable(search))
        if search.space.choices:
            fresh = jnp.where(is_local, categorical.at(search.space, x), categorical.uniform(search.space))
            state = state._replace(probabilities=fresh)
        return state._replace(
            current=Attempt.at(
                search, self.family, x, step, (doublings * ~is_local).astype(x.dtype), is_local
            ),
            record=jnp.minimum(state.record, state.current.best),
            global_count=state.global_count + ~is_local,
        )

    def _affordable(self, search: Evaluator) -> Array:
        """The most doublings that the rest of the budget allows. They need not be a whole number."""
        batches = search.budget * (1 - search.progress) / self.cost
        dim = search.space.dim
        generations = GENERATIONS * min(dim, (ROOT_DIM * dim) ** 0.5)
        return jnp.clip(jnp.log2(batches / generations), 0, DOUBLINGS)


def _negligible(search: Evaluator, best: Array, record: Array) -> Array:
    """A spread of scores that is mere rounding, or that is too small to catch up with better attempts."""
    rounding = 10 * jnp.finfo(best.dtype).eps * abs(best)
    if search.objective.noisy:  # the better scores may be chance
        return rounding
    behind = jnp.maximum(0.1 * (best - record) / search.space.dim, 1e-4 * (best - search.best.score))
    return jnp.maximum(rounding, jnp.where(search.feasible(best), behind, 0))


def updated(
    family: Any, old: Gaussian, normals: Array, scores: Array, rates: Rates, space: Space
) -> tuple[Gaussian, Array]:
    """The distribution after a batch, and the batch's lower quartile."""
    order = ranks(scores, jnp.arange(len(scores)))
    new = family.updated(old, family.moments(old, normals, order, rates), rates, space)
    return new, jnp.where(order == max(len(scores) // 4 - 1, 1), scores, jnp.inf).min()


def rates(n: int, rows: int, batches: Any, diagonal: bool, xp: Any = np) -> Rates:
    """Those of `Rates.of` for a population of several `batches`, spread over them."""
    single = Rates.of(n, rows, diagonal)
    mu_eff = single.effective_size * batches
    pace = 1 + HASTE / batches
    speedup = (n + 2) / 3 if diagonal else pace
    c_1 = xp.minimum(speedup * 2 / ((n + 1.3) ** 2 + mu_eff), 0.5)
    c_mu = xp.minimum(1 - c_1, speedup * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
    alpha = 0 if diagonal else xp.minimum(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (n * c_mu))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    damping = (1 + 2 * xp.maximum(0, xp.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma) / pace
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)

    def slowed(rate: Any) -> Any:
        """A path's rate, for which it averages over as many points as the whole population's would."""
        return 2 / (1 + batches * (2 - rate) / rate)

    raw_weights = np.log((rows + 1) / 2) - np.log(np.arange(1, rows + 1))
    return single._replace(
        negative_scale=-alpha / float(raw_weights[rows // 2 :].sum()),
        mean_rate=1 / batches,
        step_rate=slowed(c_sigma),
        damping=damping * batches * slowed(c_sigma) / c_sigma,
        path_rate=slowed(c_c),
        rank_one_rate=c_1 / batches,
        rank_mu_rate=c_mu / batches,
        decay=(c_1 + c_mu * (1 - alpha)) / batches,
    )
