"""A search in a small box that widens where the best point presses on it (MAGA's section IV)."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, probability, real, setting
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.methods.combined.stages import checked_method, from_best, within
from jaxmonkey.objective.box import as_box


class Window(NamedTuple):
    inner: Any  # the method's state
    lower: Array
    upper: Array
    begun: Array  # the progress when the box last changed
    waited: Array  # evaluations since the last look at the best point


class Widen(Method):
    """For when you know where to start looking, but not how far the optimum is. The bounds are hard limits.

    method:    a name or a method. It starts again, from the best point, in each wider box.
    first_box: where to start; by default a tenth of the bounds, around `x0` or a random point. With
               `scale`, it is a tenth of the starting region, and widens beyond that region.
    interval:  evaluations between looks at the best point; by default 100 (n + 1), or a twentieth of
               the budget if that is less.
    margin:    the best point presses on a side when it is within this share of the width.
    growth:    such a side moves out by this many widths.
    """

    method: Any = setting("de", checked_method, traced=True)
    first_box: Any = setting(None, lambda name, value: as_box(value), traced=True)
    interval: float | None = real(None, low=1)
    margin: float = probability(0.1)
    growth: float = real(2.0)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Window]:
        placing, starting = rng.split(2)
        space, box = search.space, self.first_box
        if box is None:
            centre = space.sample(placing) if search.start is None else search.start[0]
            lower, upper = centre - space.width / 20, centre + space.width / 20
        elif box.size != space.dim:
            raise ValueError(
                f"Widen's first_box has {box.size} coordinates, but the bounds have {space.dim}."
            )
        else:
            lower, upper = (jnp.broadcast_to(bound, space.dim) for bound in (box._lower, box._upper))
        if search.start is not None:
            lower, upper = jnp.minimum(lower, search.start.min(0)), jnp.maximum(upper, search.start.max(0))
        return self.begin(search, lower, upper, starting)

    def _points(self, search: Evaluator, window: Window) -> Any:
        return self.method._points(_inside(search, window), window.inner)

    def step(self, search: Evaluator, window: Window, rng: Stream) -> tuple[Evaluator, Window]:
        starting, stepping = rng.split(2)
        space, x = search.space, search.best.x
        # A side of no width, which only a first box can have, moves out as a narrow one would.
        width = jnp.where(window.upper > window.lower, window.upper - window.lower, space.width / 1000)
        lost = search.best.score == jnp.inf  # nothing valid has been seen, so every side moves
        near = self.margin * width
        if space.integers is not None:  # the outermost integer may be up to 1 from its side
            near = jnp.where(space.integers, jnp.maximum(near, 1), near)
        # Clipping makes an infinite limit finite, so that a side which has reached it stops moving.
        low = (lost | (x <= window.lower + near)) & (window.lower > space.clip(space.floor))
        high = (lost | (x >= window.upper - near)) & (window.upper < space.clip(space.ceiling))
        interval = (
            jnp.minimum(100 * (space.dim + 1), search.budget / 20) if self.interval is None else self.interval
        )
        looks = (window.waited >= interval) | (search.tally.idle > 0)

        def widen(search: Evaluator, window: Window) -> tuple[Evaluator, Window]:
            lower = window.lower - self.growth * (width * low)
            upper = window.upper + self.growth * (width * high)
            return self.begin(from_best(search), lower, upper, starting)

        search, window = search.when(looks & (low | high).any(), widen, window)
        inside, inner = self.method.step(_inside(search, window), window.inner, stepping)
        waited = jnp.where(looks, 0, window.waited) + inside.tally.spent - search.tally.spent
        return replace(search, tally=inside.tally), window._replace(inner=inner, waited=waited)

    def begin(self, search: Evaluator, lower: Array, upper: Array, rng: Stream) -> tuple[Evaluator, Window]:
        space = search.space
        if space.integers is not None:  # a narrower range might hold no integer
            lower, upper = (
                jnp.where(space.integers, jnp.minimum(space.lower, lower), lower),
                jnp.where(space.integers, jnp.maximum(space.upper, upper), upper),
            )
        window = Window(None, space.clip(lower), space.clip(upper), search.progress, jnp.zeros(()))
        inside, inner = self.method.init(_inside(search, window), rng)
        return replace(search, tally=inside.tally), window._replace(inner=inner)


def _inside(search: Evaluator, window: Window) -> Evaluator:
    space = Space(window.lower, window.upper, search.space.integers, search.space.dim)
    return replace(within(search, window.begun), space=space)
