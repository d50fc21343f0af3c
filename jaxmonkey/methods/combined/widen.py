"""A search in a small box that widens where the best point is near a side (MAGA's section IV)."""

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


class WidenState(NamedTuple):
    inner: Any  # the method's state
    lower: Array
    upper: Array
    start_progress: Array  # the progress when the box last changed
    waited: Array  # evaluations since the last check of the best point


class Widen(Method):
    """Searches a small box, and widens it wherever the best point is near a side.

    Use it when you know where to start, but not how far away the optimum is. It never leaves the bounds.

    Args:
        method: A name or a method. It starts again, from the best point, in each wider box.
        first_box: Where to start. By default a tenth of the bounds, around `x0` or a random point. With
            `scale`, it is a tenth of the starting region, and widens beyond that region.
        interval: The evaluations between checks of the best point. By default 100 (n + 1), or a twentieth of
            the budget if that is less.
        margin: The best point is near a side when it is within this share of the width.
        growth: Such a side moves out by this many widths.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.Widen("cmaes", first_box=[(1, 2)] * 3)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=4000)
        >>> bool(result.fun < 1e-2)
        True

    References:
        Zhong, Liu, Xue and Jiao, A Multiagent Genetic Algorithm for Global Numerical Optimization, 2004,
            section IV.
    """

    method: Any = setting("de", checked_method, traced=True)
    first_box: Any = setting(None, lambda name, value: as_box(value), traced=True)
    interval: float | None = real(None, low=1)
    margin: float = probability(0.1)
    growth: float = real(2.0)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, WidenState]:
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

    def _points(self, search: Evaluator, state: WidenState) -> Any:
        return self.method._points(_inside(search, state), state.inner)

    def step(self, search: Evaluator, state: WidenState, rng: Stream) -> tuple[Evaluator, WidenState]:
        starting, stepping = rng.split(2)
        space, x = search.space, search.best.x
        # A side of no width, which only a first box can have, moves out as a narrow one would.
        width = jnp.where(state.upper > state.lower, state.upper - state.lower, space.width / 1000)
        nothing_valid = search.best.score == jnp.inf  # then every side moves
        near = self.margin * width
        if space.integers is not None:  # the outermost integer may be up to 1 from its side
            near = jnp.where(space.integers, jnp.maximum(near, 1), near)
        # Clipping makes an infinite limit finite, so that a side which has reached it stops moving.
        widens_down = (nothing_valid | (x <= state.lower + near)) & (state.lower > space.clip(space.floor))
        widens_up = (nothing_valid | (x >= state.upper - near)) & (state.upper < space.clip(space.ceiling))
        interval = (
            jnp.minimum(100 * (space.dim + 1), search.budget / 20) if self.interval is None else self.interval
        )
        check_is_due = (state.waited >= interval) | (search.tally.idle > 0)

        def widen(search: Evaluator, state: WidenState) -> tuple[Evaluator, WidenState]:
            lower = state.lower - self.growth * (width * widens_down)
            upper = state.upper + self.growth * (width * widens_up)
            return self.begin(from_best(search), lower, upper, starting)

        search, state = search.when(check_is_due & (widens_down | widens_up).any(), widen, state)
        inside, inner = self.method.step(_inside(search, state), state.inner, stepping)
        waited = jnp.where(check_is_due, 0, state.waited) + inside.tally.spent - search.tally.spent
        return replace(search, tally=inside.tally), state._replace(inner=inner, waited=waited)

    def begin(
        self, search: Evaluator, lower: Array, upper: Array, rng: Stream
    ) -> tuple[Evaluator, WidenState]:
        space = search.space
        if space.integers is not None:  # a narrower range might hold no integer
            lower = jnp.where(space.integers, jnp.minimum(space.lower, lower), lower)
            upper = jnp.where(space.integers, jnp.maximum(space.upper, upper), upper)
        state = WidenState(
            inner=None,
            lower=space.clip(lower),
            upper=space.clip(upper),
            start_progress=search.progress,
            waited=jnp.zeros(()),
        )
        inside, inner = self.method.init(_inside(search, state), rng)
        return replace(search, tally=inside.tally), state._replace(inner=inner)


def _inside(search: Evaluator, state: WidenState) -> Evaluator:
    outer = search.space
    space = Space(state.lower, state.upper, outer.integers, outer.dim, choices=outer.choices)
    return replace(within(search, state.start_progress), space=space)
