"""One generation of CMA-ES or a relative: sample, rank, sum with weights, and update the distribution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.space import Space
from jaxmonkey.core.xla import kernels
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Rates
from jaxmonkey.methods.cmaes.generation import Generation, Summary


@dataclasses.dataclass(frozen=True)
class Strategy:
    """A search distribution, with the random numbers of its current generation."""

    family: Any  # `gaussian`, `maes` or a `LimitedMemory`, whose `moments` and `updated` adapt it
    distribution: Any
    space: Space
    normals: Callable[[Any], Array]  # the z of the batch with this number, the same on every call

    def sample(self, batch: Array | int = 0) -> Array:
        return gaussian.points(self.distribution, self.normals(batch), self.space)

    def update(self, scores: Array, rates: Rates) -> Any:
        """The next distribution, after a generation of one batch."""
        ranks = kernels.ranks(scores, jnp.arange(len(scores)))
        return self._updated(self._moments(0, ranks, rates), rates)

    def update_from_batches(self, generation: Generation, rates: Rates) -> tuple[Any, Summary]:
        """The next distribution, after a generation of any number of batches."""
        moments, summary = generation.ranked_sum(lambda batch, ranks: self._moments(batch, ranks, rates))
        return self._updated(moments, rates), summary

    def _moments(self, batch: Array | int, ranks: Array, rates: Rates) -> Any:
        return self.family.moments(self.distribution, self.normals(batch), ranks, rates)

    def _updated(self, moments: Any, rates: Rates) -> Any:
        return self.family.updated(self.distribution, moments, rates, self.space)
