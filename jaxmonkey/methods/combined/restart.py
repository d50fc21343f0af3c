"""A method that starts afresh whenever it stops making progress."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, real, setting
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.combined.stages import IDLE_ITERATIONS, apart, checked_method, forgotten, within


class Attempt(NamedTuple):
    inner: Any  # the method's state
    best: Sample  # of this attempt alone, so that an earlier one does not pull it back
    begun: Array  # the progress when it started
    record: Array  # its score at the last real gain
    waited: Array  # evaluations since then
    idle: Array  # iterations since the last evaluation


class Restart(Method):
    """Restarts a method from new random points. `Restart("polish")` is a multi-start gradient search.

    method:     a name or a method.
    patience:   evaluations without a gain that end an attempt; by default 1,000 plus 100 per dimension.
    tolerance:  a gain is a fall of more than this share of the value.
    """

    method: Any = setting("de", checked_method, traced=True)
    patience: float | None = real(None, low=1)
    tolerance: float = real(1e-6)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Attempt]:
        begun = search.progress
        search, best, inner = apart(
            search, forgotten(search.best), lambda search: self.method.init(within(search, begun), rng)
        )
        return search, Attempt(inner, best, begun, best.score, jnp.zeros(()), jnp.int32(0))

    def _points(self, search: Evaluator, attempt: Attempt) -> Any:
        return self.method._points(search, attempt.inner)

    def step(self, search: Evaluator, attempt: Attempt, rng: Stream) -> tuple[Evaluator, Attempt]:
        starting, stepping = rng.split(2)
        patience = 1000 + 100 * search.space.dim if self.patience is None else self.patience
        stuck = (attempt.waited >= patience) | (attempt.idle >= IDLE_ITERATIONS)
        search, attempt = search.when(
            stuck, lambda search, _: self.init(replace(search, start=None, known=None), starting), attempt
        )

        before = search.tally.spent
        search, best, inner = apart(
            search,
            attempt.best,
            lambda search: self.method.step(within(search, attempt.begun), attempt.inner, stepping),
        )
        spent = search.tally.spent - before
        gained = best.score + self.tolerance * abs(best.score) < attempt.record
        record, waited = (
            jnp.where(gained, best.score, attempt.record),
            jnp.where(gained, 0, attempt.waited + spent),
        )
        return search, Attempt(
            inner, best, attempt.begun, record, waited, jnp.where(spent > 0, 0, attempt.idle + 1)
        )
