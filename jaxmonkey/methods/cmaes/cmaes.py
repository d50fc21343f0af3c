"""CMA-ES with the active update, as in Hansen's tutorial (2016), and its separable form."""

from typing import Any, ClassVar

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Rates
from jaxmonkey.methods.cmaes.strategy import Strategy


class CMAES(Method):
    """CMA-ES: samples a Gaussian, and adapts its mean, step size and covariance to the samples' ranks.

    Args:
        population_size: The samples in a generation, lambda. By default 4 + 3 ln n.
        initial_step: The first step size, sigma, as a share of the box's width.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.CMAES(population_size=10)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=2000)
        >>> bool(result.fun < 1e-2)
        True

    References:
        Hansen, The CMA Evolution Strategy: A Tutorial, 2016.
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
        normals = gaussian.normals(rng, count, space.dim)
        strategy = Strategy(gaussian, state, space, lambda batch: normals)
        search, samples = search.evaluate(strategy.sample())
        return search, strategy.update(samples.score, Rates.of(space.dim, count, self._diagonal))


class SeparableCMAES(CMAES):
    """CMA-ES with a diagonal covariance. Its cost is linear in n, but it cannot learn correlations.

    Args:
        population_size: The samples in a generation, lambda. By default 4 + 3 ln n.
        initial_step: The first step size, sigma, as a share of the box's width.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.SeparableCMAES()
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=2000)
        >>> bool(result.fun < 1e-2)
        True

    References:
        Ros and Hansen, A Simple Modification in CMA-ES Achieving Linear Time and Space Complexity, 2008.
    """

    _diagonal = True
    _lighter = "a smaller population_size"

    def _working_states(self, layout: str) -> int:
        """Its state is a few rows, and a generation is many."""
        return 24
