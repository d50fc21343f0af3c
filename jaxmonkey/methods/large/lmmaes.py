"""LM-MA-ES (Loshchilov, Glasmachers and Beyer 2019): a few fading paths stand in for the covariance."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import real, size
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.core.xla.kernels import matmul
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Rates
from jaxmonkey.methods.cmaes.restarts import Restarts


class LMMAES(Stepwise):
    """Learns the directions that matter most in O(n log n) time and memory, and starts again when it stalls.

    population_size: lambda. By default 4 + 3 ln n.
    memory:          m, the directions that it keeps. By default 4 + 3 ln n.
    initial_step:    sigma at the start, as a share of the box's width.
    """

    population_size: int | None = size(None, minimum=4)
    memory: int | None = size(None)
    initial_step: float = real(0.2, 1e-30, 1)

    _lighter = "a smaller population_size or memory"
    _starts_blind = True

    def part(self, search: Evaluator) -> Part:
        usual = gaussian.default_size(search.space.dim)
        return Restarts(
            self.population_size or usual, LimitedMemory(self.memory or usual), 1, 0, self.initial_step
        )


class Paths(NamedTuple):
    mean: Array
    step_size: Array
    step_path: Array
    directions: Array  # a row for each, from the most fleeting to the most lasting
    mixing: Array  # what turns a sample's products with them into their coefficients

    @property
    def diagonal(self) -> bool:
        """It takes the rates of a diagonal covariance, which has no negative weights either."""
        return True

    @property
    def variances(self) -> Array:
        return jnp.ones_like(self.mean)

    def shaped(self, normals: Array) -> Array:
        """The paper applies one direction after another. Multiplied out, that is two products."""
        kept = np.prod(1 - _pulls(*self.directions.shape)).astype(normals.dtype)
        return kept * (
            normals + matmul(matmul(matmul(normals, self.directions.T), self.mixing), self.directions)
        )


@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    """A family of distributions, for `Restarts`."""

    memory: int

    def around(self, mean: Array, step_size: Any) -> Paths:
        directions, mixing = (jnp.zeros((self.memory, k), mean.dtype) for k in (len(mean), self.memory))
        return Paths(mean, jnp.asarray(step_size, mean.dtype), jnp.zeros_like(mean), directions, mixing)

    def moments(self, old: Paths, normals: Array, ranks: Array, rates: Rates) -> Array:
        return matmul(gaussian.weights(normals, ranks, rates)[0], normals)

    def updated(self, old: Paths, shift: Array, rates: Rates, space: Space) -> Paths:
        def faded(path: Array, rate: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rates.effective_size * rate * (2 - rate)) * shift

        n, dtype = space.dim, shift.dtype
        # The paper's rates assume that n is far above lambda.
        step_rate = jnp.minimum(2 * rates.size / n, 0.4)
        path = faded(old.step_path, step_rate)
        directions = faded(
            old.directions, step_rate / 2 * jnp.asarray(0.25 ** np.arange(self.memory), dtype)[:, None]
        )
        growth = jnp.exp(jnp.minimum(step_rate / 2 * ((path**2).mean() - 1), 1))
        return Paths(
            old.mean + gaussian.stride(old, space) * old.shaped(shift),  # type: ignore[arg-type]
            gaussian.limited(old.step_size * growth, space),
            path,
            directions,
            _mixing(directions),
        )


def _pulls(memory: int, dim: int) -> np.ndarray:
    """c_d: how far each direction draws a sample toward itself."""
    return 1 / (1.5 ** np.arange(memory) * max(dim, 10))


def _mixing(directions: Array) -> Array:
    pulls = _pulls(*directions.shape)
    gains = jnp.asarray(pulls / (1 - pulls), directions.dtype)
    # Each direction also acts on what the earlier ones have added: the sum of this matrix's powers.
    power = jnp.triu(gains[:, None] * matmul(directions, directions.T), 1)
    total = jnp.eye(len(pulls), dtype=power.dtype) + power
    for _ in range(max(len(pulls) - 1, 1).bit_length() - 1):
        power = matmul(power, power)
        total += matmul(total, power)
    return total * gains
