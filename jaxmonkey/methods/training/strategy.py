"""An evolution strategy that estimates a gradient from mirrored samples, and follows it with optax.

A generation is pairs of opposite steps from the mean. The first pair's step is zero, so it scores the mean.
Steps are functions of the pair's number: they are drawn for the scores, and again for the update.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import rankdata
from jax.typing import ArrayLike

from jaxmonkey.core import count, streaming
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Context, Method, size
from jaxmonkey.core.random import Stream, long_normal
from jaxmonkey.core.space import SCALES, Space
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import computed_once, matmul
from jaxmonkey.methods.shared.optimizers import transformation
from jaxmonkey.methods.training import annealing

FEWEST_MEMBERS = 4  # the mean twice, and one pair
# Spreads, in widths of the box, or of the region that `scale` gives: the first, and the largest.
IN_A_BOX, AROUND_X0 = (0.1, 0.3), (1 / SCALES, 5 / SCALES)
MOST_MEMBERS_PER_DIM = 0.06  # the cap on population / dimension in the learning rate
SPREAD_RATE, SCALES_RATE = 0.3, 0.3
MOST_LOG_SCALE = 5.0
# With this pull, steps of pure noise leave the mean about eight widths of the starting region from x0.
WEIGHT_DECAY = 0.008


class Tuning(NamedTuple):
    step_length: float  # the learning rate is this times the spread times sqrt(population / dimension)
    success_target: float  # the spread grows while more than this share of the members beat the mean


# Independent noise does not cancel in a pair, so the pairs must be wider, and the steps more careful.
COMMON_NOISE, INDEPENDENT_NOISE = Tuning(3.0, 0.2), Tuning(1.0, 0.1)


class Distribution(NamedTuple):
    mean: Array
    log_spread: Array  # in widths of the region where the search starts
    log_scales: Array  # of each coordinate's spread, relative to that
    optimizer: Any  # its state

    def spreads(self, space: Space) -> Array:
        return jnp.exp(self.log_spread + self.log_scales) * space.width


def usual_size(dim: int, budget: int | None) -> int:
    """A power of two that leaves about 16 generations for each member, and is not far above the dimension."""
    evaluations = 1000 * dim if budget in (None, count.UNLIMITED) else budget
    return 2 ** max(round(math.log2(min(math.sqrt(evaluations) / 4, 4 * dim))), 4)  # type: ignore[arg-type]


class Strategy(Method):
    """What `PGPE` and `OpenES` share."""

    population_size: int | None = size(None, FEWEST_MEMBERS)
    optimizer: Any = transformation()

    _learns_spread: ClassVar[bool]
    _keeps_scores = False

    def _planned(self, context: Context) -> "Strategy":
        usual = context.batch or usual_size(context.space.dim, context.budget)
        return dataclasses.replace(self, population_size=self.population_size or max(usual, FEWEST_MEMBERS))

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Distribution]:
        search, first = search.populate(rng, 1)
        mean = first.x[0]
        spread, _ = IN_A_BOX if search.space.bounded else AROUND_X0
        return search, Distribution(
            mean=mean,
            log_spread=jnp.full((), math.log(spread), mean.dtype),
            log_scales=jnp.zeros_like(mean),
            optimizer=(self.optimizer or annealing.adam()).init(mean),
        )

    def step(self, search: Evaluator, state: Distribution, rng: Stream) -> tuple[Evaluator, Distribution]:
        space = search.space
        members = self.population_size or usual_size(space.dim, None)
        spreads = computed_once(state.spreads(space))

        def points(first: Array, rows: int) -> Array:
            steps = _normals(rng, first, rows, space.dim) * spreads
            return (state.mean + jnp.array([[1], [-1]], space.dtype) * steps[:, None]).reshape(rows, -1)

        is_whole = search.room >= members
        search, scores = streaming.scored(search, points, members)
        for_mean, for_scales = self._gradients(search, scores, rng)
        new = self._with_step(search, state, for_mean, spreads, members)
        if self._learns_spread:
            new = self._with_learnt_spread(search, new, scores, for_scales)
        # Where every member fails, the ranks show no way out.
        is_lost = (scores.min() == jnp.inf) & (search.tally.answer.score == jnp.inf)
        mean = only_if(is_lost, lambda _: space.sample(rng.split(2)[1]), new.mean)
        state = select(is_whole, new._replace(mean=mean), state)
        return search.recommending(state.mean), state

    def _points(self, search: Evaluator, state: Distribution) -> Array:
        return state.mean[None]

    def _gradients(self, search: Evaluator, scores: Array, rng: Stream) -> tuple[Array, Array]:
        """The expected rank's gradients in the mean (per unit of spread), and in the log spreads."""
        pairs = len(scores) // 2 - 1
        ranks = (rankdata(scores[2 : 2 + 2 * pairs]).astype(scores.dtype) - 0.5) / (2 * pairs) - 0.5
        forward, backward = ranks[0::2], ranks[1::2]
        weights = jnp.stack([forward - backward, forward + backward]) / (2 * pairs)

        def term(first: Array, rows: int) -> Array:
            normals = _normals(rng, first, rows, search.space.dim)
            numbers = first // 2 - 1 + jnp.arange(rows // 2)
            own = weights.at[:, numbers].get(mode="fill", fill_value=0, wrap_negative_indices=False)
            if not self._learns_spread:
                return matmul(own[0], normals)[None]
            return jnp.stack([matmul(own[0], normals), matmul(own[1], normals**2)])

        sums = streaming.total(search, term, len(scores))
        return sums[0], sums[-1]

    def _with_step(
        self, search: Evaluator, state: Distribution, gradient: Array, spreads: Array, members: int
    ) -> Distribution:
        if self.optimizer is None:
            rate = min(members / search.space.dim, MOST_MEMBERS_PER_DIM) ** 0.5 * spreads
            rate = annealing.rate(search, state.optimizer, _tuning(search).step_length * rate)
            direction, optimizer = annealing.adam().update(gradient, state.optimizer)
            step = -rate * direction - _weight_decay(search, state.mean, rate)
        else:
            gradient = jnp.where(spreads > 0, gradient / spreads, 0)
            step, optimizer = self.optimizer.update(gradient, state.optimizer, state.mean)
        return state._replace(mean=search.space.clip(state.mean + step), optimizer=optimizer)

    def _with_learnt_spread(
        self, search: Evaluator, state: Distribution, scores: Array, gradient: Array
    ) -> Distribution:
        """Each coordinate's scale follows its gradient, and the overall spread follows a success rule."""
        others, of_mean = scores[2:, None], scores[:2]
        success = ((others < of_mean) + 0.5 * (others == of_mean)).mean(dtype=scores.dtype)
        log_spread = state.log_spread + SPREAD_RATE * (success - _tuning(search).success_target)
        log_scales = state.log_scales - SCALES_RATE * gradient
        _, largest = IN_A_BOX if search.space.bounded else AROUND_X0
        return state._replace(
            log_spread=jnp.clip(log_spread, math.log(jnp.finfo(scores.dtype).eps), math.log(largest)),
            log_scales=jnp.clip(log_scales - log_scales.mean(), -MOST_LOG_SCALE, MOST_LOG_SCALE),
        )


def _tuning(search: Evaluator) -> Tuning:
    return INDEPENDENT_NOISE if search.objective.noisy and not search.objective.shared else COMMON_NOISE


def _weight_decay(search: Evaluator, mean: Array, rate: Array) -> ArrayLike:
    """A pull to where the search began. Without it, long noisy steps drift until a network saturates."""
    space = search.space
    if space.bounded or not search.objective.noisy:
        return 0.0
    return WEIGHT_DECAY * (rate / space.nonzero_width) ** 2 * (mean - (space.lower + space.upper) / 2)


def _normals(rng: Stream, first: Array, rows: int, dim: int) -> Array:
    """A row for each pair of a chunk."""
    pairs = first // 2 + jnp.arange(rows // 2, dtype=jnp.int32)
    normals = jax.vmap(lambda pair: long_normal(rng.fold(pair), dim))(pairs)
    return computed_once(jnp.where(pairs[:, None] > 0, normals, 0))


class PGPE(Strategy):
    """Parameter-exploring policy gradients: mirrored samples, with a spread that each coordinate learns.

    The first spread is `scale`, or a tenth of the box. Under noise the answer is the mean.

    Args:
        population_size: The evaluations of a generation, two of which are of the mean. They are never stored
            at once. By default about a quarter of the root of the budget.
        optimizer: An optax optimiser, such as `optax.adam(0.01)`. By default Adam, with a learning rate that
            follows the spread, the dimension and the budget.

    Example:
        >>> import jaxmonkey as jm
        >>> result = jm.minimize(lambda x: x @ x, x0=[1.0] * 5, scale=0.1, method=jm.PGPE(), max_evals=3000)
        >>> bool(result.fun < 0.01)
        True

    References:
        Sehnke and others (2010), Parameter-exploring policy gradients.
    """

    _learns_spread = True


class OpenES(Strategy):
    """OpenAI's evolution strategy: mirrored samples, with a fixed spread.

    The spread is `scale`, or a tenth of the box. Under noise the answer is the mean.

    Args:
        population_size: The evaluations of a generation, two of which are of the mean. They are never stored
            at once. By default about a quarter of the root of the budget.
        optimizer: An optax optimiser, such as `optax.adam(0.01)`. By default Adam, with a learning rate that
            follows the spread, the dimension and the budget.

    Example:
        >>> import jaxmonkey as jm
        >>> result = jm.minimize(lambda x: x @ x, x0=[1.0] * 5, scale=0.1, method=jm.OpenES(), max_evals=3000)
        >>> bool(result.fun < 0.01)
        True

    References:
        Salimans and others (2017), Evolution strategies as a scalable alternative to reinforcement learning.
    """

    _learns_spread = False
