"""For noise in many dimensions: an evolution strategy whose spread and learning rate follow the curvature.

A batch is the mean and mirrored pairs about it. A pair's difference is a slope, and its sum a curvature, as
in Glasmachers and Krause's Hessian estimation (2020). The spread grows until the curvature shows above the
slopes and their noise, and the learning rate is a share of the largest that this curvature allows. Each
coordinate has its own scale, as in separable natural evolution strategies (Schaul et al. 2011).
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

FIRST_SPREAD, WIDEST = 0.25, 0.75  # in widths of the region where the search starts
SPREAD_RATE, SHAPE_RATE, MEMORY = 0.02, 0.8, 0.9
DOUBT = 0.75  # standard deviations taken off the curvature, so that a rugged landscape gets bold steps
BOLDEST = 0.6  # step for each pair, in spreads
COOLING = 0.7  # the last share of the budget, over which the learning rate falls to zero
USUAL_PAIRS, FEWEST_ROWS = 8, 7


class Tuning(NamedTuple):
    bend: float  # the curvature that the spread aims for, in slopes
    rate: float  # the share of the learning rate that would be best without noise


# Noise that a pair shares cancels in its difference, so the pair can be close. Other noise must be outgrown.
SHARED, SEPARATE = Tuning(0.25, 0.17), Tuning(2.0, 0.4)


class Drift(NamedTuple):
    mean: Array
    average: Array  # of recent means
    log_spread: Array
    log_shape: Array
    slope: Array  # the usual size of a pair's half difference
    bend: Array  # the recent curvature, in slopes
    generation: Array


@dataclasses.dataclass(frozen=True)
class Mirrored(Part):
    rows: int

    @property
    def pairs(self) -> int:
        return (self.rows - 1) // 2

    def init(self, search: Evaluator, x: Array) -> Drift:
        if self.rows < FEWEST_ROWS:
            raise ValueError(f"batch is {self.rows}, but the part 'mirrored' needs at least {FEWEST_ROWS}.")
        mean, zero = gaussian.out_of_box(x, search.space), jnp.zeros((), x.dtype)
        first = FIRST_SPREAD * (0.5 if search.space.bounded else 1)
        return Drift(mean, mean, zero + math.log(first), jnp.zeros_like(x), zero, zero, zero)

    def propose(self, search: Evaluator, state: Drift, rng: Stream) -> tuple[Drift, Proposal]:
        known = (state.generation == 0) & (search.best.score < jnp.inf)  # a resumed search has come some way
        state = state._replace(
            mean=jnp.where(known, gaussian.out_of_box(search.best.x, search.space), state.mean)
        )
        drawing, sharing = rng.split(2)
        steps = gaussian.normals(drawing, self.pairs, search.space.dim) * _deviations(state)
        steps = jnp.concatenate([steps, -steps, jnp.zeros((self.rows - 2 * self.pairs, search.space.dim))])
        points = gaussian.into_box(state.mean + steps.astype(state.mean.dtype), search.space)
        return state, Proposal(points, 2 * self.pairs + 1, noise_key=sharing.key_data())

    def learn(self, search: Evaluator, state: Drift, reply: Reply, rng: Stream) -> Drift:
        k, space, tuning = self.pairs, search.space, SHARED if search.objective.shared else SEPARATE
        normals, scores = (
            gaussian.normals(rng.split(2)[0], k, space.dim),
            search.tamed(reply.score[: 2 * k + 1]),
        )
        ahead, behind = scores[:k] - scores[-1], scores[k:-1] - scores[-1]
        slopes, bends = (ahead - behind) / 2, (ahead + behind) / 2
        size = _size(slopes)
        usual = jnp.where(state.generation == 0, size, MEMORY * state.slope + (1 - MEMORY) * size)
        unit = jnp.maximum(jnp.maximum(size, usual), jnp.finfo(space.dtype).tiny)
        unevenness = _size(bends - bends.mean())
        shown = jnp.clip((bends.mean() - DOUBT * unevenness) / unit, -tuning.bend, 3 * tuning.bend)
        bend = MEMORY * state.bend + (1 - MEMORY) * shown

        stride = tuning.rate / jnp.maximum(2 * bend, tuning.rate / BOLDEST) * min(1, (USUAL_PAIRS / k) ** 0.5)
        stride *= jnp.minimum(1, (1 - search.progress) / COOLING)
        mean = state.mean - stride * matmul(slopes / unit, normals) * _deviations(state)
        excess = (bends - bends.mean()) / jnp.where(unevenness > 0, unevenness, 1)
        shape = state.log_shape - SHAPE_RATE / space.dim**0.5 * matmul(excess, normals**2) / k
        spread = state.log_spread + SPREAD_RATE * (1 - shown / tuning.bend)
        eps, widest = jnp.finfo(space.dtype).eps, gaussian.WIDEST if space.bounded else WIDEST
        # Where no budget cools the steps, an average of the means is calmer than the last.
        pull = jnp.maximum(jnp.maximum(10 / (state.generation + 10), 0.02), search.progress**2)
        return Drift(
            mean,
            state.average + pull * (mean - state.average),
            jnp.clip(spread, math.log(eps), math.log(widest)),
            jnp.clip(shape - shape.mean(), -10, 5),
            usual,
            bend,
            state.generation + 1,
        )

    def iteration_ends(self, search: Evaluator, state: Drift, used: Array) -> Array:
        return jnp.array(True)

    def recommendation(self, search: Evaluator, state: Drift) -> Array:
        return gaussian.into_box(state.average, search.space)


def _deviations(state: Drift) -> Array:
    return jnp.exp(state.log_spread + state.log_shape)


def _size(values: Array) -> Array:
    """The root mean square, of values whose squares may overflow."""
    largest = abs(values).max()
    return largest * jnp.sqrt(((values / jnp.where(largest > 0, largest, 1)) ** 2).mean())
