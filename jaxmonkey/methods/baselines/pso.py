"""Particle swarm optimisation: Kennedy and Eberhart (1995), with Shi and Eberhart's inertia weight (1998)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, choice, interval, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import clamp
from jaxmonkey.core.xla.kernels import computed_once
from jaxmonkey.methods.baselines.boundary import RULES, confined


class Swarm(NamedTuple):
    position: Array
    velocity: Array
    memory: Population  # each particle's own best point


class PSO(Method):
    """Particles keep part of their velocity, and are pulled toward their own and the swarm's best points.

    Args:
        population_size: S, the size of the population.
        inertia: w: one number, or a first and a last value, between which it moves over the budget.
        cognitive: c1, the pull toward a particle's own best point.
        social: c2, the pull toward the swarm's.
        velocity_limit: Vmax, per coordinate. By default a fifth of the width.
        boundary: For a coordinate that leaves the box: "reflect", "midpoint", "clip" or "redraw".

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.PSO(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Kennedy and Eberhart, "Particle Swarm Optimization", 1995.
        Shi and Eberhart, "A Modified Particle Swarm Optimizer", 1998.
    """

    population_size: int = size(50, minimum=2)
    inertia: float | tuple[float, float] = interval((0.7298, 0.7298), low=0, ordered=False)
    cognitive: float = real(1.49618)
    social: float = real(1.49618)
    velocity_limit: float | None = real(None)
    boundary: str = choice("reflect", *RULES)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Swarm]:
        search, particles = search.populate(rng, self.population_size)
        return search, Swarm(particles.x, jnp.zeros_like(particles.x), particles)

    def _points(self, search: Evaluator, swarm: Swarm) -> Any:
        return swarm.position

    def step(self, search: Evaluator, swarm: Swarm, rng: Stream) -> tuple[Evaluator, Swarm]:
        pulling, redrawing = rng.split(2)
        x = swarm.position
        goal = confined(self.boundary, search.space, x, x + self.velocity(search, swarm, pulling), redrawing)
        velocity = computed_once(goal - x)  # the step really made; unfused, so drawn only once
        search, particles = search.evaluate(x + velocity)
        memory = particles.where(particles.score <= swarm.memory.score, swarm.memory)
        return search, Swarm(particles.x, velocity, memory)

    def velocity(self, search: Evaluator, swarm: Swarm, rng: Stream) -> Array:
        first, last = jnp.asarray(self.inertia)
        count, dim = swarm.position.shape
        own, shared = jax.vmap(lambda i: rng.fold(i).uniforms(2, dim))(jnp.arange(count))
        velocity = (
            (first + (last - first) * search.progress) * swarm.velocity
            + self.cognitive * own * (swarm.memory.x - swarm.position)
            + self.social * shared * (swarm.memory.fittest().x - swarm.position)
        )
        limit = search.space.width / 5 if self.velocity_limit is None else self.velocity_limit
        return clamp(velocity, -limit, limit)
