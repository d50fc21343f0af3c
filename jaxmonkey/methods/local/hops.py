"""Where a descent starts after the last one has ended: anywhere, or a hop away (Wales and Doye 1997)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import minima
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import select

REDRAWN = 3  # about this many coordinates are drawn afresh in a hop of the second kind
# The step grows after a hop that fell back, and shrinks after any other, so about one in six falls back.
GROWTH, SHRINKAGE, LONGEST_STEP = 1.15, 0.97, 0.5
LEVEL = 0.01  # a hop has found nothing new if the value has changed by this share of the usual difference
DECADES = 3  # over which a start is spread, in a range that reaches down to about 0


class Basin(NamedTuple):
    """The minimum from which a walker hops."""

    x: Array
    score: Array  # infinite until the first descent has ended
    step: Array  # the reach of a hop, as a share of the width
    gap: Array  # the usual difference between neighbouring minima; 0 until one has been seen
    hopped: Array  # whether the current descent began with a hop of all coordinates
    is_foreign: Array  # whether it was reached from the best point of another part


@dataclasses.dataclass(frozen=True)
class Hops:
    fresh_share: Any = 1.0  # of the descents, which start anywhere
    first_step: Any = 0.1
    temperature: Any = 0.25  # of the Metropolis test, as a share of `Basin.gap`
    best_share: float = 0.0  # of the hops, which leave from the best point of the whole search
    log_uniform: bool = False  # whether half of the fresh starts are spread over decades

    def init(self, x: Array) -> Basin:
        zero = jnp.zeros((), x.dtype)
        return Basin(
            x,
            score=zero + jnp.inf,
            step=zero + self.first_step,
            gap=zero,
            hopped=jnp.array(False),
            is_foreign=jnp.array(False),
        )

    def after_descent(
        self, search: Evaluator, basin: Basin, end: Population, is_borrowed: Array, rng: Stream
    ) -> tuple[Basin, Array, Array]:
        """The basin after a descent to this `end`; the next start; and whether that is anywhere."""
        accepting, placing, adopting = rng.split(3)
        score = jnp.where(search.feasible(end.score), end.score, jnp.inf)
        basin = self._after(search.space, basin, end.x, score, accepting)
        basin = basin._replace(is_foreign=jnp.where(basin.score == score, is_borrowed, basin.is_foreign))
        best = search.best
        at_best = basin._replace(
            x=best.x, score=best.score, is_foreign=basin.is_foreign | (basin.score > best.score)
        )
        basin = select(adopting.chance(self.best_share), at_best, basin)
        return self._next_start(search.space, basin, placing)

    def _after(self, space: Space, basin: Basin, x: Array, score: Array, rng: Stream) -> Basin:
        """With the minimum at which a descent has ended. `score` is infinite if that is not feasible."""
        rise, eps = score - basin.score, jnp.finfo(space.dtype).eps
        is_same = minima.are_same(space, Population(x, score), Population(basin.x, basin.score))
        is_level = abs(rise) <= jnp.maximum(LEVEL * basin.gap, eps**0.75 * abs(basin.score))
        fell_back = jnp.isfinite(rise) & (is_same | is_level)
        accepted = (score < basin.score) | (rise < -self.temperature * basin.gap * jnp.log1p(-rng.uniform()))

        step = jnp.clip(basin.step * jnp.where(fell_back, GROWTH, SHRINKAGE), eps**0.5, LONGEST_STEP)
        # The differences may span many decades, so each moves the estimate by a bounded factor.
        gap = jnp.where(
            basin.gap > 0, basin.gap * jnp.clip(abs(rise) / basin.gap, 0.01, 4) ** 0.25, abs(rise)
        )
        return basin._replace(
            x=jnp.where(accepted, x, basin.x),
            score=jnp.where(accepted, score, basin.score),
            step=jnp.where(basin.hopped, step, basin.step),
            gap=jnp.where(jnp.isfinite(rise) & ~fell_back, gap, basin.gap),
        )

    def _next_start(self, space: Space, basin: Basin, rng: Stream) -> tuple[Basin, Array, Array]:
        """A hop moves all coordinates a little, or redraws a few, which also suits unordered integers."""
        choosing, placing, perturbing = rng.split(3)
        first_draw, second_draw = choosing.uniforms(2)
        is_fresh = (first_draw < self.fresh_share) | (basin.score == jnp.inf)
        moves_all = second_draw < 0.5
        anywhere, draws = self.anywhere(space, placing), perturbing.uniform(space.dim)
        perturbed = basin.x + basin.step * space.width * (2 * draws - 1)
        redrawn = jnp.where(
            draws <= jnp.maximum(min(REDRAWN / space.dim, 0.3), draws.min()), anywhere, basin.x
        )
        x = jnp.where(is_fresh, anywhere, jnp.where(moves_all, perturbed, redrawn))
        return basin._replace(hopped=moves_all & ~is_fresh), space.clip(x), is_fresh

    def anywhere(self, space: Space, rng: Stream) -> Array:
        placing, choosing = rng.split(2)
        unit = placing.uniform(space.dim)
        if self.log_uniform:
            # A range of one sign often hides decades, as that of a rate or an amplitude does.
            small = 10 ** (-DECADES * unit)
            spread = jnp.where(space.lower >= 0, small, jnp.where(space.upper <= 0, 1 - small, unit))
            unit = jnp.where(choosing.chance(0.5), spread, unit)
        return space.clip(space.from_unit(unit))
