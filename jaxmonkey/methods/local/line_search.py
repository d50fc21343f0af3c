"""A line search by quadratic interpolation (Nocedal and Wright 2006, section 3.5)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.xla.kernels import row

MOST_TRIALS = 20
SPREAD = 8.0  # trials in one batch are up to this many times shorter and longer than the planned one


class LineSearch(NamedTuple):
    """Along `step` from a point that the caller keeps. Lengths are multiples of the step."""

    step: Array
    slope: Array  # the directional derivative at the start
    length: Array  # of the next trial
    best_length: Array  # 0 until a trial has gained
    best_score: Array
    trials: Array
    going: Array
    wall_length: Array  # of the shortest trial that was not feasible; infinite if all were

    @classmethod
    def along(cls, step: Array, slope: Array, score: Array, going: Array) -> "LineSearch":
        one = jnp.ones_like(score)
        return cls(
            step,
            slope,
            one,
            0 * one,
            best_score=score,
            trials=jnp.int32(0),
            going=going,
            wall_length=one * jnp.inf,
        )

    def lengths(self, rows: int, trials: int) -> Array:
        """Of the next `trials`, repeated to fill the `rows`: the planned one, then shorter and longer."""
        numbers = np.arange(rows) % trials
        exponents = np.where(numbers % 2, -1, 1) * ((numbers + 1) // 2) / max(trials // 2, 1)
        return self.length * jnp.asarray(SPREAD**exponents, self.length.dtype)

    def after(
        self, search: Evaluator, start_score: Array, scores: Array, flatness: float | None
    ) -> tuple["LineSearch", Array]:
        """With the `scores` of its trials; and the number of the one that counts.

        It ends at a gain where the parabola's slope is at most `flatness` times that at the start, which is
        the strong Wolfe condition. With no `flatness`, any feasible point is taken, even uphill.
        """
        if len(scores) == 1:
            return self._after_trial(search, start_score, scores[0], flatness), jnp.int32(0)
        lengths = self.lengths(len(scores), len(scores))
        # The planned trial is preferred unless another gains much more. If none gains, the shortest counts.
        gains = jnp.where(scores < self.best_score, self.best_score - scores, 0)
        preference = np.where(np.arange(len(scores)) == 0, 2, 1)
        winner = jnp.where(gains.max() > 0, jnp.argmax(gains * preference), jnp.argmin(lengths)).astype(
            jnp.int32
        )
        line = self._replace(length=row(lengths, winner))
        return line._after_trial(search, start_score, row(scores, winner), flatness), winner

    def _after_trial(
        self, search: Evaluator, start_score: Array, score: Array, flatness: float | None
    ) -> "LineSearch":
        feasible = search.feasible(score)
        if flatness is None:
            factor, improved, going = jnp.full_like(score, 0.5), feasible, ~feasible
        else:
            expected = -self.slope * self.length
            excess = score - start_score + expected  # over the tangent
            # The parabola's minimum is at this multiple of the trial's length.
            factor = jnp.where(excess > 0, jnp.clip(expected / (2 * excess), 0.1, 10), 4)
            factor = jnp.where(feasible, factor, 0.3)
            improved = score < self.best_score
            going = jnp.where(improved, abs(1 - 1 / factor) > flatness, self.best_length == 0)
            going &= expected * factor > jnp.finfo(score.dtype).eps * abs(start_score)
        return self._replace(
            length=self.length * factor,
            best_length=jnp.where(improved, self.length, self.best_length),
            best_score=jnp.where(improved, score, self.best_score),
            wall_length=jnp.where(feasible, self.wall_length, jnp.minimum(self.wall_length, self.length)),
            trials=self.trials + 1,
            going=going & (self.trials + 1 < MOST_TRIALS),
        )
