"""The watch-jump and the somersault, which MA and MAKHA share. Equation numbers are those of MA's paper."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population

Troop = tuple[Population, Array]  # the monkeys, and which of them are still trying


def feasible_move(search: Evaluator) -> Callable[[Array, Array], Array]:
    """A monkey may move to any feasible point. Until it has found one, it may not get farther away."""
    return lambda new, old: search.feasible(new) | (new <= old)


def until_found(
    search: Evaluator,
    troop: Population,
    trying: Array,
    tries: int | Array,
    propose: Callable[[Array, Array, Array], Array],
    accept: Callable[[Array, Array], Array],
    found: Callable[[Population, Population], Array],
) -> tuple[Evaluator, Population]:
    """The paper's "repeat until found", with a cap. `propose(turn, i, x)` is monkey i's next try."""

    def attempt(search: Evaluator, state: Troop, turn: Array) -> tuple[Evaluator, Troop]:
        troop, trying = state
        search, moved = search.move(troop, lambda i, x: propose(turn, i, x), where=trying, accept=accept)
        return search, (moved, trying & ~found(moved, troop))

    search, (troop, _) = search.repeat(attempt, (troop, trying), tries, going=lambda state: state[1].any())
    return search, troop


def watch_jump(
    search: Evaluator,
    troop: Population,
    eyesight: Array | float,
    tries: int,
    rng: Stream,
    *,
    one_draw: bool = False,
) -> tuple[Evaluator, Population]:
    """Each monkey looks around until it sees a point that is no worse, and jumps there.

    With `one_draw`, all coordinates of a look share one random number.
    """
    space = search.space

    def look(turn: Any, i: Array, x: Array) -> Array:
        # Drawing from the visible part of the box equals drawing again until the point is inside it.
        low, high = jnp.maximum(x - eyesight, space.lower), jnp.minimum(x + eyesight, space.upper)
        return rng.fold(turn).fold(i).uniform(() if one_draw else space.dim, low, high)

    if tries == 1:
        return search.move(troop, lambda i, x: look(0, i, x), accept=operator.le)
    everyone = jnp.ones(troop.size, bool)
    return until_found(search, troop, everyone, tries, look, operator.le, _moved)


def somersault(
    search: Evaluator,
    troop: Population,
    interval: Any,
    pivot: str,
    form: str,
    tries: int,
    rng: Stream,
    *,
    clip: bool = False,
) -> tuple[Evaluator, Population]:
    """Each monkey leaps along a line set by the pivot, to a feasible point, whatever its value.

    With `clip`, alpha is drawn from the whole interval, and a point outside the box is clipped to it.
    """
    space, total = search.space, troop.x.sum(axis=0)

    def line(x: Array) -> tuple[Array, Array]:
        """The landing point is base + alpha * direction."""
        if pivot == "origin":
            p = jnp.zeros_like(x)
        else:
            p = (total - x) / (troop.size - 1) if pivot == "others" and troop.size > 1 else total / troop.size
        return {"toward": (x, p - x), "beyond": (p, p - x), "absolute": (x, abs(p - x))}[form]  # eq. 3, 4, 5

    # Drawing alpha from the range that stays in the box equals drawing again until it does.
    def alpha_range(x: Array) -> tuple[Array, Array]:
        base, direction = line(x)
        moving = direction != 0
        inverse = 1 / jnp.where(moving, direction, 1)
        to_lower, to_upper = (space.lower - base) * inverse, (space.upper - base) * inverse
        lows = jnp.where(moving, jnp.minimum(to_lower, to_upper), -jnp.inf)
        highs = jnp.where(moving, jnp.maximum(to_lower, to_upper), jnp.inf)
        low, high = _intersection(lows, highs)
        low, high = jnp.maximum(low, interval[0]), jnp.minimum(high, interval[1])
        return jnp.where(low <= high, low, interval[0]), jnp.where(low <= high, high, interval[1])

    if clip:
        lows, highs = (jnp.full(troop.size, end, space.dtype) for end in interval)
    else:
        lows, highs = jax.vmap(alpha_range)(troop.x)

    def leap(turn: Any, i: Array, x: Array) -> Array:
        base, direction = line(x)
        return base + rng.fold(turn).fold(i).uniform((), lows[i], highs[i]) * direction

    allowed = feasible_move(search)
    if not search.constrained:
        return search.move(troop, lambda i, x: leap(0, i, x), accept=allowed)
    everyone = jnp.ones(troop.size, bool)
    return until_found(search, troop, everyone, tries, leap, allowed, _moved)


def _moved(new: Population, old: Population) -> Array:
    return (new.x != old.x).any(axis=1)


def _intersection(lows: Array, highs: Array) -> tuple[Array, Array]:
    """Of many intervals, in one reduction: for two, XLA would write out their operands."""
    whole = jnp.iinfo(f"int{8 * lows.dtype.itemsize}")

    def in_order(bits: Array) -> Array:  # floats as integers in the same order, whose reduction vectorises
        return jnp.where(bits < 0, bits ^ whole.max, bits)

    low, high = lax.reduce(
        tuple(in_order(ends.view(whole.dtype)) for ends in (lows, highs)),
        tuple(jnp.array([whole.min, whole.max], whole.dtype)),
        lambda a, b: (jnp.maximum(a[0], b[0]), jnp.minimum(a[1], b[1])),
        [0],
    )
    return in_order(low).view(lows.dtype), in_order(high).view(lows.dtype)
