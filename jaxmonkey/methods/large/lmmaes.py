"""LM-MA-ES (Loshchilov, Glasmachers and Beyer 2019): a few evolution paths stand in for the covariance."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.core.xla.kernels import computed_once, matmul, row
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Rates
from jaxmonkey.methods.cmaes.restarts import Attempts, Restarts
from jaxmonkey.methods.cmaes.strategy import Strategy

# From this dimension, the normals and the products with the directions take most of the time.
LONG_ROWS = 512


class LMMAES(Stepwise):
    """LM-MA-ES: learns a few search directions in O(n log n) time and memory, and restarts when it stalls.

    Args:
        population_size: The samples in a generation, lambda. By default 4 + 3 ln n.
        memory: The directions that it keeps, m. By default 4 + 3 ln n.
        initial_step: The first step size, sigma, as a share of the box's width.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.LMMAES(memory=4)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 10, method=method, max_evals=4000)
        >>> bool(result.fun < 1e-2)
        True

    References:
        Loshchilov, Glasmachers and Beyer, Large Scale Black-Box Optimization by Limited-Memory Matrix
            Adaptation, 2019.
    """

    population_size: int | None = size(None, minimum=4)
    memory: int | None = size(None)
    initial_step: float = real(0.2, 1e-30, 1)

    _lighter = "a smaller population_size or memory"
    _starts_blind = True

    def part(self, search: Evaluator) -> Part:
        usual = gaussian.default_size(search.space.dim)
        is_long = search.space.dim >= LONG_ROWS
        return (LongRestarts if is_long else Restarts)(
            rows=self.population_size or usual,
            family=(LongLimitedMemory if is_long else LimitedMemory)(self.memory or usual),
            doublings=0,
            initial_step=self.initial_step,
        )


class LimitedMemoryGaussian(NamedTuple):
    mean: Array
    step_size: Array
    step_path: Array
    directions: Array  # the paper's m_i as rows, from the highest learning rate to the lowest
    mixing: Array  # maps a sample's dot products with the directions to its coefficients along them

    @property
    def diagonal(self) -> bool:
        """It takes the rates of a diagonal covariance, which has no negative weights either."""
        return True

    @property
    def variances(self) -> Array:
        return jnp.ones_like(self.mean)

    def shaped(self, normals: Array) -> Array:
        """The paper applies one direction after another. Multiplied out, that is two products."""
        kept = np.prod(1 - _direction_weights(*self.directions.shape)).astype(normals.dtype)
        if self.directions.shape[1] < LONG_ROWS:
            return kept * (
                normals + matmul(matmul(matmul(normals, self.directions.T), self.mixing), self.directions)
            )
        # The long products take the precision of the normals.
        normals, directions, mixing = computed_once(normals), self.directions, self.mixing
        if normals.ndim == 1:
            dots = matmul(directions, normals)  # the other way round, XLA would copy the transpose
        else:
            directions = _for_products(directions, normals.dtype)
            mixing = jnp.pad(mixing, (0, len(directions) - len(mixing)))
            dots = matmul(normals, directions.T)
        coefficients = matmul(dots.astype(mixing.dtype), mixing).astype(normals.dtype)
        return kept * (normals + computed_once(matmul(coefficients, directions)))


@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    """A family of distributions, for `Restarts`."""

    memory: int

    def around(self, mean: Array, step_size: Any) -> LimitedMemoryGaussian:
        directions, mixing = (jnp.zeros((self.memory, k), mean.dtype) for k in (len(mean), self.memory))
        return LimitedMemoryGaussian(
            mean=mean,
            step_size=jnp.asarray(step_size, mean.dtype),
            step_path=jnp.zeros_like(mean),
            directions=directions,
            mixing=mixing,
        )

    def moments(self, old: LimitedMemoryGaussian, normals: Array, ranks: Array, rates: Rates) -> Array:
        return matmul(gaussian.weights(normals, ranks, rates)[0], normals)

    def updated(
        self, old: LimitedMemoryGaussian, shift: Array, rates: Rates, space: Space
    ) -> LimitedMemoryGaussian:
        def cumulated(path: Array, rate: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rates.effective_size * rate * (2 - rate)) * shift

        n, dtype = space.dim, shift.dtype
        # The paper's rates assume that n is far above lambda.
        step_rate = jnp.minimum(2 * rates.size / n, 0.4)
        path = cumulated(old.step_path, step_rate)
        directions = cumulated(
            old.directions, step_rate / 2 * jnp.asarray(0.25 ** np.arange(self.memory), dtype)[:, None]
        )
        growth = jnp.exp(jnp.minimum(step_rate / 2 * ((path**2).mean() - 1), 1))
        return LimitedMemoryGaussian(
            mean=old.mean + gaussian.sampling_step_size(old, space) * old.shaped(shift),  # type: ignore[arg-type]
            step_size=gaussian.clipped_step_size(old.step_size * growth, space),
            step_path=path,
            directions=directions,
            mixing=self.mixing(directions),
        )

    def mixing(self, directions: Array) -> Array:
        return _mixing(directions)


@dataclasses.dataclass(frozen=True)
class LongLimitedMemory(LimitedMemory):
    """The same family with less arithmetic, for `LongRestarts`."""

    def moments(self, old: LimitedMemoryGaussian, normals: Array, ranks: Array, rates: Rates) -> Array:
        """Only the better half has any weight, and XLA draws only the rows that are read."""
        better = jnp.argsort(ranks)[: len(ranks) // 2]
        chosen = computed_once(row(normals, better))
        weights = gaussian.weights(chosen, row(ranks, better), rates)[0]
        return matmul(weights.astype(chosen.dtype), chosen).astype(old.mean.dtype)

    def mixing(self, directions: Array) -> Array:
        rounded, count = _for_products(directions, jnp.float32), len(directions)
        return _mixing(directions, matmul(rounded, rounded.T)[:count, :count].astype(directions.dtype))


@dataclasses.dataclass(frozen=True)
class LongRestarts(Restarts):
    """For generations of one batch. The normals stay in float32, the precision in which they are drawn.

    That rounds a step by about 1e-7 of its own length. The points and the state keep their precision.
    """

    def _strategy(self, search: Evaluator, state: Attempts, rng: Stream) -> Strategy:
        sampling = dataclasses.replace(state.generation.streams(rng)[0], dtype=jnp.float32)

        def normals(batch: Array) -> Array:
            return computed_once(sampling.fold(batch)).normal((self.rows, search.space.dim))

        return Strategy(self.family, state.current.gaussian, search.space, normals)


def _for_products(directions: Array, dtype: Any) -> Array:
    """In `dtype`, and padded with rows of zeros: a CPU multiplies a multiple of 8 rows much faster."""
    return computed_once(jnp.pad(directions.astype(dtype), ((0, -len(directions) % 8), (0, 0))))


def _direction_weights(memory: int, dim: int) -> np.ndarray:
    """c_d: how far each direction draws a sample toward itself."""
    return 1 / (1.5 ** np.arange(memory) * max(dim, 10))


def _mixing(directions: Array, products: Array | None = None) -> Array:
    """`products` are the dot products of the directions with each other, if the caller has them."""
    c_d = _direction_weights(*directions.shape)
    gains = jnp.asarray(c_d / (1 - c_d), directions.dtype)
    if products is None:
        products = matmul(directions, directions.T)
    # Each direction also acts on what the earlier ones have added: the sum of this matrix's powers.
    power = jnp.triu(gains[:, None] * products, 1)
    total = jnp.eye(len(c_d), dtype=power.dtype) + power
    for _ in range(max(len(c_d) - 1, 1).bit_length() - 1):
        power = matmul(power, power)
        total += matmul(total, power)
    return total * gains
