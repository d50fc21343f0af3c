"""NSGA-II's operators for real variables, in the bounded forms of Deb's own code."""

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space

CROSSOVER_INDEX = MUTATION_INDEX = 20  # eta_c and eta_m
CROSSOVER_RATE = 0.9


def crossed(space: Space, mothers: Array, fathers: Array, rng: Stream) -> tuple[Array, Array]:
    """Two children of each pair, by simulated binary crossover (Deb and Agrawal 1995)."""
    pairing, drawing = rng.split(2)
    draws, crossing, swapping = drawing.uniforms(3, mothers.shape)
    low, high = jnp.minimum(mothers, fathers), jnp.maximum(mothers, fathers)
    crosses = pairing.chance(CROSSOVER_RATE, (len(mothers), 1)) & (crossing < 0.5) & (high > low)
    gap = jnp.where(crosses, high - low, 1)

    def spread(room: Array) -> Array:
        """From a distribution that is cut off at the bound."""
        share = draws * (2 - _power(1 + 2 * room / gap, -(CROSSOVER_INDEX + 1)))
        return _power(jnp.where(share <= 1, share, 1 / (2 - share)), 1 / (CROSSOVER_INDEX + 1)) * gap / 2

    middle = low + gap / 2
    below = jnp.where(space.is_choice, low, middle - spread(low - space.floor))
    above = jnp.where(space.is_choice, high, middle + spread(space.ceiling - high))
    first, second = jnp.where(swapping < 0.5, below, above), jnp.where(swapping < 0.5, above, below)
    return space.clip(jnp.where(crosses, first, mothers)), space.clip(jnp.where(crosses, second, fathers))


def mutated(space: Space, points: Array, rng: Stream) -> Array:
    """Polynomial mutation (Deb and Goyal 1996) of one variable in n."""
    choosing, draws = rng.uniforms(2, points.shape)
    is_down = draws < 0.5
    room = jnp.where(is_down, points - space.floor, space.ceiling - points) / space.nonzero_width
    share = 2 * jnp.minimum(draws, 1 - draws)
    base = share + (1 - share) * _power(jnp.maximum(1 - room, 0), MUTATION_INDEX + 1)
    steps = jnp.where(is_down, -1, 1) * (1 - _power(base, 1 / (MUTATION_INDEX + 1))) * space.width
    return jnp.where(choosing < 1 / space.dim, stepped(space, points, steps, rng.split(1)[0]), points)


def stepped(space: Space, points: Array, steps: Array, rng: Stream) -> Array:
    """An integer moves by at least 1, and a choice takes any option."""
    if space.integers is not None:
        steps = jnp.where(space.integers, jnp.sign(steps) * jnp.maximum(abs(steps), 1), steps)
    moved = space.clip(points + steps)
    return jnp.where(space.is_choice, space.sample(rng, len(points)), moved) if space.choices else moved


def _power(base: Array, exponent: float) -> Array:
    """A whole exponent takes a few products. Otherwise float32's vectorised logarithm is precise enough."""
    if isinstance(exponent, int):
        return base**exponent
    return jnp.exp(exponent * jnp.log(base.astype(jnp.float32))).astype(base.dtype)
