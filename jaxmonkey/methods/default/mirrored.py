"""An evolution strategy with mirrored sampling, for noise in many dimensions.

A batch is the mean and antithetic pairs about it. A pair gives a first and a second central difference, as in
Glasmachers and Krause's Hessian estimation (2020). Second differences grow as the square of the step size
sigma, first ones in proportion to it, and noise not at all. So sigma is adapted to hold the ratio of second
differences to first ones, noise included, at a target. The learning rate is a share of the largest that this
curvature allows. Each coordinate has its own scale, as in separable natural evolution strategies (Schaul et
al. 2011).
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.kernels import matmul
from jaxmonkey.methods.cmaes import gaussian

INITIAL_SIGMA, MAX_UNBOUNDED_SIGMA = 0.25, 0.75  # in widths of the region where the search starts
SIGMA_RATE, SCALE_RATE = 0.02, 0.8
SMOOTHING = 0.9  # the share of a moving average that is kept each generation
# Standard deviations taken off the mean second difference. On a rugged landscape the pairs disagree, so the
# estimated curvature is lower, which raises both sigma and the learning rate.
CURVATURE_DISCOUNT = 0.75
MAX_LEARNING_RATE = 0.6  # the step for each pair, in sigmas
ANNEALING_SHARE = 0.7  # the last share of the budget, over which the learning rate falls to zero
USUAL_PAIRS = 8  # with more, each pair's step is shorter
FEWEST_ROWS = 7  # the mean and three pairs, over which the second differences' mean and spread are taken


class Tuning(NamedTuple):
    target_curvature: float  # the ratio of second differences to first ones that sigma aims for
    rate: float  # the share of the learning rate that would be best without noise


# With common random numbers, noise cancels in a pair's difference, so sigma can be small. Independent noise
# does not cancel, so a higher target widens the pairs until their differences are large beside the noise.
COMMON_NOISE = Tuning(target_curvature=0.25, rate=0.17)
INDEPENDENT_NOISE = Tuning(target_curvature=2.0, rate=0.4)


class MirroredState(NamedTuple):
    mean: Array
    average: Array  # of recent means, which is the recommendation
    log_sigma: Array
    log_scales: Array  # of each coordinate, relative to sigma
    gradient_scale: Array  # a moving average of the size of the first differences
    curvature: Array  # a moving average of the second differences over the first
    generation: Array


@dataclasses.dataclass(frozen=True)
class Mirrored(Part):
    rows: int

    @property
    def pairs(self) -> int:
        return (self.rows - 1) // 2

    def init(self, search: Evaluator, x: Array) -> MirroredState:
        if self.rows < FEWEST_ROWS:
            raise ValueError(f"batch is {self.rows}, but the part 'mirrored' needs at least {FEWEST_ROWS}.")
        mean, zero = gaussian.out_of_box(x, search.space), jnp.zeros((), x.dtype)
        sigma = INITIAL_SIGMA * (0.5 if search.space.bounded else 1)
        return MirroredState(
            mean=mean,
            average=mean,
            log_sigma=zero + math.log(sigma),
            log_scales=jnp.zeros_like(x),
            gradient_scale=zero,
            curvature=zero,
            generation=zero,
        )

    def propose(self, search: Evaluator, state: MirroredState, rng: Stream) -> tuple[MirroredState, Proposal]:
        # The first generation is centred on the best point, if earlier evaluations have given one.
        starts_at_best = (state.generation == 0) & (search.best.score < jnp.inf)
        best = gaussian.out_of_box(search.best.x, search.space)
        state = state._replace(mean=jnp.where(starts_at_best, best, state.mean))
        normal_rng, noise_rng = rng.split(2)
        steps = gaussian.normals(normal_rng, self.pairs, search.space.dim) * _deviations(state)
        steps = jnp.concatenate([steps, -steps, jnp.zeros((self.rows - 2 * self.pairs, search.space.dim))])
        points = gaussian.into_box(state.mean + steps.astype(state.mean.dtype), search.space)
        return state, Proposal(points, 2 * self.pairs + 1, noise_key=noise_rng.key_data())

    def learn(self, search: Evaluator, state: MirroredState, reply: Reply, rng: Stream) -> MirroredState:
        k, space = self.pairs, search.space
        common_random_numbers = search.objective.shared  # all points of a batch get the same noise key
        tuning = COMMON_NOISE if common_random_numbers else INDEPENDENT_NOISE
        normals = gaussian.normals(rng.split(2)[0], k, space.dim)  # those that `propose` drew
        # Failed and infeasible points have infinite or huge scores, which would swamp the differences.
        # `tamed` gives them finite ones just above the worst feasible score.
        scores = search.tamed(reply.score[: 2 * k + 1])
        forward, backward = scores[:k] - scores[-1], scores[k:-1] - scores[-1]
        first_differences = (forward - backward) / 2
        second_differences = (forward + backward) / 2

        # All is measured against the size of the first differences, so the objective's scale drops out.
        size = _rms(first_differences)
        gradient_scale = jnp.where(state.generation == 0, size, _smoothed(state.gradient_scale, size))
        unit = jnp.maximum(jnp.maximum(size, gradient_scale), jnp.finfo(space.dtype).tiny)
        centred = second_differences - second_differences.mean()
        deviation = _rms(centred)
        observed = (second_differences.mean() - CURVATURE_DISCOUNT * deviation) / unit
        observed = jnp.clip(observed, -tuning.target_curvature, 3 * tuning.target_curvature)
        curvature = _smoothed(state.curvature, observed)

        learning_rate = self._learning_rate(search, tuning, curvature)
        mean = state.mean - learning_rate * matmul(first_differences / unit, normals) * _deviations(state)
        # An average of the means is less noisy than the last, unless annealing has shortened the steps.
        # So the newest mean's weight rises to 1 with `progress`, the share of the budget used. Squaring it
        # keeps the average long early in the run.
        weight = jnp.maximum(jnp.maximum(10 / (state.generation + 10), 0.02), search.progress**2)

        # Coordinates shrink if they are large in the pairs of more than average curvature.
        standardised = centred / jnp.where(deviation > 0, deviation, 1)
        log_scales = state.log_scales - SCALE_RATE / space.dim**0.5 * matmul(standardised, normals**2) / k
        log_sigma = state.log_sigma + SIGMA_RATE * (1 - observed / tuning.target_curvature)
        max_sigma = gaussian.WIDEST if space.bounded else MAX_UNBOUNDED_SIGMA
        return MirroredState(
            mean=mean,
            average=state.average + weight * (mean - state.average),
            log_sigma=jnp.clip(log_sigma, math.log(jnp.finfo(space.dtype).eps), math.log(max_sigma)),
            log_scales=jnp.clip(log_scales - log_scales.mean(), -10, 5),
            gradient_scale=gradient_scale,
            curvature=curvature,
            generation=state.generation + 1,
        )

    def _learning_rate(self, search: Evaluator, tuning: Tuning, curvature: Array) -> Array:
        """A share of the Newton step, capped where the curvature is low, and annealed as the budget ends."""
        rate = tuning.rate / jnp.maximum(2 * curvature, tuning.rate / MAX_LEARNING_RATE)
        rate *= min(1, (USUAL_PAIRS / self.pairs) ** 0.5)
        return rate * jnp.minimum(1, (1 - search.progress) / ANNEALING_SHARE)

    def iteration_ends(self, search: Evaluator, state: MirroredState, used: Array) -> Array:
        return jnp.array(True)

    def recommendation(self, search: Evaluator, state: MirroredState) -> Array:
        return gaussian.into_box(state.average, search.space)


def _deviations(state: MirroredState) -> Array:
    return jnp.exp(state.log_sigma + state.log_scales)


def _smoothed(average: Array, latest: Array) -> Array:
    return SMOOTHING * average + (1 - SMOOTHING) * latest


def _rms(values: Array) -> Array:
    """The root mean square, of values whose squares may overflow."""
    largest = abs(values).max()
    return largest * jnp.sqrt(((values / jnp.where(largest > 0, largest, 1)) ** 2).mean())
