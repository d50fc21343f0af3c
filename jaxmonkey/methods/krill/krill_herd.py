"""Krill Herd I to IV: Gandomi and Alavi (2012)."""

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, choice, interval, probability, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.methods.krill.motion import (
    Herd,
    Survey,
    forage,
    in_widths,
    per_length,
    scheduled,
    squared_lengths,
    survey,
    swim,
    time_step,
)

# A krill senses those that are nearer than its mean distance to the herd, divided by this.
SENSING = 5
# From this dimension, krill seldom sense each other, and a test on a share of the coordinates can show it.
SPARSE_DIM, TESTED_SHARE = 512, 1 / 6


class KrillHerd(Method):
    """Krill are moved by their neighbours and the best point, forage for food, and diffuse.

    Args:
        variant: "I" has no genetic operator, "II" crossover, "III" mutation, and "IV" both.
        population_size: N, the size of the population.
        induced_speed: Nmax.
        foraging_speed: Vf.
        diffusion_speed: Dmax at the start and at the end of the budget, or one number for both.
        inertia: wn and wf, likewise.
        time_constant: Ct.
        time_widths: The time step is Ct times the "mean" of the box's widths, or their "sum" as printed,
            which is too long in many dimensions.
        crossover_rate: The factor of K-hat in Cr.
        mutation_rate: The factor of 1 / K-hat in Mu.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.KrillHerd(variant="II")
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Gandomi and Alavi, "Krill Herd: A New Bio-Inspired Optimization Algorithm", 2012.
    """

    variant: str = choice("IV", "I", "II", "III")
    population_size: int = size(25, minimum=3)
    induced_speed: float = real(0.01)
    foraging_speed: float = real(0.02)
    diffusion_speed: tuple[float, float] = interval((0.01, 0.002), low=0, ordered=False)
    inertia: tuple[float, float] = interval((0.8, 0.1), low=0, ordered=False)
    time_constant: float = real(0.5)
    time_widths: str = choice("mean", "sum")
    crossover_rate: float = probability(0.2)
    mutation_rate: float = probability(0.05)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Herd]:
        search, krill = search.populate(rng, self.population_size)
        return search, Herd.at_rest(krill)

    def step(self, search: Evaluator, herd: Herd, rng: Stream) -> tuple[Evaluator, Herd]:
        inducing, swimming = rng.split(2)
        search, seen = survey(search, herd)
        motion = self.motion(search, herd, seen, inducing)
        mutation = jnp.where(seen.lag > 0, self.mutation_rate / seen.lag, 0)
        search, krill = swim(
            search,
            herd.agents,
            motion,
            time_step(search.space, self.time_constant, self.time_widths),
            swimming,
            best=seen.best,
            diffusion=scheduled(self.diffusion_speed, search.progress),
            crossover=self.crossover_rate * seen.lag if self.variant in ("II", "IV") else None,
            mutation=mutation if self.variant in ("III", "IV") else None,
        )
        return search, herd.moved(krill, motion)

    def motion(self, search: Evaluator, herd: Herd, seen: Survey, rng: Stream) -> Array:
        """N + F: inertia, the motion that the neighbours and the best point induce, and foraging."""
        space, x = search.space, herd.agents.x
        drift = scheduled(self.inertia, search.progress) * herd.motion
        eagerness = 2 * (rng.uniform(len(x)) + search.progress)
        if space.dim < SPARSE_DIM:
            induced = induced_direction(in_widths(space, x - seen.best), seen.lag, eagerness)
            return drift + self.induced_speed * induced + self.foraging_speed * forage(search, herd, seen)

        # The same sum, with the neighbours' term apart, so that its matrix products can be skipped.
        def with_neighbours(motion: Array) -> Array:
            offsets = in_widths(space, x - seen.best)
            return motion + self.induced_speed * induced_direction(
                offsets, seen.lag, jnp.zeros_like(eagerness)
            )

        to_food, to_memory, to_best = (
            in_widths(space, goal - x) for goal in (seen.food, herd.memory.x, seen.best)
        )
        squares = squared_lengths(to_food, to_memory, to_best)
        induced = per_length(eagerness * seen.lag, squares[2])[:, None] * to_best
        foraging = forage(search, herd, seen, squares[:2])
        motion = drift + self.induced_speed * induced + self.foraging_speed * foraging
        return only_if(may_sense(to_food, squares[0]), with_neighbours, motion)


def may_sense(offsets: Array, squares: Array) -> Array:
    """False only if no krill senses another. `offsets` are from any one point, with these squared lengths.

    A distance over some of the coordinates is a lower bound on the whole distance. The detour through the
    point is an upper bound, and so bounds the sensing distance.
    """
    tested = offsets[:, : int(TESTED_SHARE * offsets.shape[1])]
    products = jnp.einsum("in,jn->ij", tested, tested, precision="highest")
    tested_squares = jnp.diagonal(products)
    at_least = tested_squares[:, None] + tested_squares - 2 * products
    lengths = jnp.sqrt(squares)
    reach = (lengths + lengths.mean()) / SENSING
    return ((at_least < reach[:, None] ** 2) & ~jnp.eye(len(offsets), dtype=bool)).any()


def induced_direction(offsets: Array, lag: Array, eagerness: Array) -> Array:
    """Alpha: the pull of better neighbours, the push of worse ones, and the pull of the best point.

    It takes two matrix products. On offsets from the best point they stay accurate as the herd contracts.
    """
    products = jnp.einsum("in,jn->ij", offsets, offsets, precision="highest")
    squares = jnp.diagonal(products)
    sums = squares[:, None] + squares
    # The floor is the rounding error: krill too close to tell apart have no direction between them.
    squared_distances = jnp.maximum(sums - 2 * products, jnp.finfo(offsets.dtype).eps * sums)
    distances = jnp.sqrt(squared_distances)
    sensed = distances < distances.mean(axis=1, keepdims=True) / SENSING
    weights = jnp.where(sensed, per_length(lag[:, None] - lag, squared_distances), 0)
    own_weights = weights.sum(axis=1) + per_length(eagerness * lag, squares)
    return jnp.matmul(weights - jnp.diag(own_weights), offsets, precision="highest")
