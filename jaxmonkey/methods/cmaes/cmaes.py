"""CMA-ES with the active update, as in Hansen's tutorial (2016); its separable form; and its restarts."""

from typing import Any, ClassVar

import jax.numpy as jnp

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.xla import kernels
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Rates


class CMAES(Method):
    """Samples a Gaussian, and adapts its mean, size and shape to the ranks of the samples.

    population_size: lambda. By default 4 + 3 ln n.
    initial_step:    sigma at the start, as a share of the box's width.
    """

    population_size: int | None = size(None, minimum=2)
    initial_step: float = real(0.25, 1e-30, 1)

    _diagonal: ClassVar[bool] = False
    _lighter = (
        "SeparableCMAES (method='sep-cmaes') or the default method, whose memory is linear in the dimension"
    )

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Gaussian]:
        search, first = search.populate(rng, 1)
        mean = gaussian.out_of_box(first.x[0], search.space)
        return search, Gaussian.around(mean, self.initial_step, self._diagonal)

    def _points(self, search: Evaluator, state: Gaussian) -> Any:
        return gaussian.into_box(state.mean, search.space)[None]

    def step(self, search: Evaluator, state: Gaussian, rng: Stream) -> tuple[Evaluator, Gaussian]:
        space = search.space
        count = self.population_size or gaussian.default_size(space.dim)
        rates, normals = Rates.of(space.dim, count, self._diagonal), gaussian.normals(rng, count, space.dim)
        search, samples = search.evaluate(gaussian.points(state, normals, space))
        moments = gaussian.moments(state, normals, kernels.ranks(samples.score, jnp.arange(count)), rates)
        return search, gaussian.updated(state, moments, rates, space)


class SeparableCMAES(CMAES):
    """CMA-ES with a diagonal covariance (Ros and Hansen 2008): linear cost, but blind to rotation."""

    _diagonal = True
    _lighter = "a smaller population_size"
