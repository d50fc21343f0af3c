"""The bat algorithm: Yang (2010), as section 2.2 of the GEA paper states it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, choice, interval, probability, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row


class Bats(NamedTuple):
    agents: Population
    velocity: Array
    loudness: Array  # A
    pulse_rate: Array  # r


class Roost(NamedTuple):
    bats: Bats
    best: Population  # x*: the best point that any bat has tried, whether or not it stayed there
    generation: Array  # t, from 1


class Bat(Method):
    """A bat flies by its velocity or walks near the best point. With time it gets quieter, and flies more.

    Args:
        population_size: The number of bats.
        frequency: (fmin, fmax). Positive ones pull toward the best point; (-2, 0) is eq. 1 as printed.
        loudness: A0: the first chance to accept a point that is no worse, and the walk's first radius.
        pulse_rate: r0, which a bat's chance to fly approaches.
        loudness_decay: alpha. By default exp(-population_size / 75 n) a generation, or 0.9 a success.
        pulse_growth: gamma; the GEA paper's beta.
        fading: A bat gets quieter in every "generation", or after each "success".
        walk_scale: The walk's radius at loudness 1. By default min(1/2, 2 / sqrt n) widths; 1 in eq. 2.
        block_size: Bats that move between two updates of the best point; 1 in Yang's algorithm.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.Bat(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Yang, "A New Metaheuristic Bat-Inspired Algorithm", 2010.
    """

    population_size: int = size(40)
    frequency: tuple[float, float] = interval((0.0, 2.0))
    loudness: float = probability(0.8)
    pulse_rate: float = probability(0.8)
    loudness_decay: float | None = probability(None)
    pulse_growth: float = real(0.9)
    fading: str = choice("generation", "success")
    walk_scale: float | None = real(None)
    block_size: int = size(10)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Roost]:
        search, agents = search.populate(rng, self.population_size)
        loudness = jnp.full(agents.size, self.loudness)
        bats = Bats(agents, jnp.zeros_like(agents.x), loudness, jnp.zeros_like(loudness))
        return search, Roost(bats, agents.fittest(), jnp.ones(()))

    def step(self, search: Evaluator, roost: Roost, rng: Stream) -> tuple[Evaluator, Roost]:
        count, block = self.population_size, min(self.block_size, self.population_size)
        radius = self.scale(search.space) * roost.bats.loudness.mean()

        def turn(search: Evaluator, roost: Roost, k: Array) -> tuple[Evaluator, Roost]:
            moving, accepting = rng.fold(k).split(2)
            ids = k * block + jnp.arange(block, dtype=jnp.int32)
            bats = jax.tree.map(lambda field: row(field, ids), roost.bats)
            bats, points = self.fly_or_walk(bats, roost.best.x, radius, moving)
            search, tried = search.evaluate(points, ids < count if count % block else None)
            bats = self.settle(bats, tried, roost.generation, accepting)
            bats = jax.tree.map(lambda field, new: field.at[ids].set(new, mode="drop"), roost.bats, bats)
            found = tried.fittest()
            return search, Roost(
                bats, found.where(found.score <= roost.best.score, roost.best), roost.generation
            )

        search, roost = search.repeat(turn, roost, -(-count // block))
        return search, roost._replace(generation=roost.generation + 1)

    def fly_or_walk(self, bats: Bats, best: Array, radius: Array, rng: Stream) -> tuple[Bats, Array]:
        """The bats with their new velocities, and the points that they try (eq. 1 and 2)."""
        drawing, choosing = rng.split(2)
        (low, high), x = self.frequency, bats.agents.x
        beta, epsilon = drawing.uniforms(2, x.shape)
        velocity = bats.velocity + (low + (high - low) * beta) * (best - x)
        flies = choosing.chance(bats.pulse_rate, len(x))
        points = jnp.where(flies[:, None], x + velocity, best + (2 * epsilon - 1) * radius)
        return bats._replace(velocity=velocity), points

    def settle(self, bats: Bats, tried: Population, generation: Array, rng: Stream) -> Bats:
        """A bat accepts a point that is no worse with probability A. Then A shrinks and r grows."""
        accepts = (tried.score <= bats.agents.score) & rng.chance(bats.loudness, tried.size)
        fades = accepts | (self.fading == "generation")
        pulse_rate = self.pulse_rate * (1 - jnp.exp(-self.pulse_growth * generation))
        return Bats(
            tried.where(accepts, bats.agents),
            bats.velocity,
            jnp.where(fades, self.decay(tried.x.shape[1]) * bats.loudness, bats.loudness),
            jnp.where(fades, pulse_rate, bats.pulse_rate),
        )

    def scale(self, space: Space) -> Array | float:
        return space.width * min(0.5, 2 / space.dim**0.5) if self.walk_scale is None else self.walk_scale

    def decay(self, dim: int) -> float:
        """A random walk needs evaluations in proportion to n for each halving of its distance."""
        if self.loudness_decay is not None:
            return self.loudness_decay
        return math.exp(-self.population_size / (75 * dim)) if self.fading == "generation" else 0.9
