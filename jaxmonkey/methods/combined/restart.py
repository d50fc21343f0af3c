"""A method that starts afresh whenever it stops making progress."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, real, setting
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.combined.stages import (
    IDLE_ITERATIONS,
    checked_method,
    forgotten,
    with_own_best,
    within,
)


class RestartState(NamedTuple):
    inner: Any  # the method's state
    best: Sample  # since the last restart, so that an earlier optimum does not draw the method back
    start_progress: Array  # the progress at the last restart
    record: Array  # the best score at the last gain
    waited: Array  # evaluations since then
    idle: Array  # iterations since the last evaluation


class Restart(Method):
    """Restarts a method from new random points. `Restart("polish")` is a multi-start gradient search.

    Args:
        method: A name or a method.
        patience: The evaluations without a gain that cause a restart. By default 1,000 plus 100 per
            dimension.
        tolerance: A gain is a fall of more than this share of the value.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.Restart("polish", patience=200)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=2000)
        >>> bool(result.fun < 1e-2)
        True
    """

    method: Any = setting("de", checked_method, traced=True)
    patience: float | None = real(None, low=1)
    tolerance: float = real(1e-6)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, RestartState]:
        start_progress = search.progress
        search, best, inner = with_own_best(
            search,
            forgotten(search.best),
            lambda search: self.method.init(within(search, start_progress), rng),
        )
        return search, RestartState(
            inner=inner,
            best=best,
            start_progress=start_progress,
            record=best.score,
            waited=jnp.zeros(()),
            idle=jnp.int32(0),
        )

    def _points(self, search: Evaluator, state: RestartState) -> Any:
        return self.method._points(search, state.inner)

    def step(self, search: Evaluator, state: RestartState, rng: Stream) -> tuple[Evaluator, RestartState]:
        starting, stepping = rng.split(2)
        patience = 1000 + 100 * search.space.dim if self.patience is None else self.patience
        stalled = (state.waited >= patience) | (state.idle >= IDLE_ITERATIONS)
        search, state = search.when(
            stalled, lambda search, _: self.init(replace(search, start=None, known=None), starting), state
        )

        before = search.tally.spent
        search, best, inner = with_own_best(
            search,
            state.best,
            lambda search: self.method.step(within(search, state.start_progress), state.inner, stepping),
        )
        spent = search.tally.spent - before
        gained = best.score + self.tolerance * abs(best.score) < state.record
        return search, state._replace(
            inner=inner,
            best=best,
            record=jnp.where(gained, best.score, state.record),
            waited=jnp.where(gained, 0, state.waited + spent),
            idle=jnp.where(spent > 0, 0, state.idle + 1),
        )
