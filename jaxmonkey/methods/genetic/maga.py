"""The Multi-Agent Genetic Algorithm: Zhong, Liu, Xue and Jiao (2004). Equation numbers are the paper's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, choice, probability, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import argmin, row
from jaxmonkey.methods.genetic.operators import inverted_order, orthogonal_children


class Lattice(NamedTuple):
    agents: Population  # row by row
    elite: Population  # Best: the best agent of any generation
    generation: Array  # t, from 1

    @classmethod
    def of(cls, agents: Population) -> "Lattice":
        return cls(agents, agents.fittest(), jnp.ones(()))

    def succeeded_by(self, agents: Population, best: Population) -> "Lattice":
        """Elitism: the place of the best agent goes to `best`, or to the elite if that is no worse."""
        elite = best.where(best.score < self.elite.score, self.elite)
        return Lattice(agents.put(argmin(agents.score), elite), elite, self.generation + 1)


class MAGA(Method):
    """Agents on a torus compete and cooperate with their neighbours; the best one also searches alone.

    Args:
        lattice_size: Lsize; the population is its square.
        occupation_rate: Po, the chance that a loser is replaced by heuristic crossover, not inversion.
        crossover_rate: Pc.
        mutation_rate: Pm.
        learning_lattice_size: sLsize.
        learning_radius: sRadius.
        learning_mutation_rate: sPm.
        learning_generations: sGen; 0 turns self-learning off.
        learning_draw: One factor per "agent" in eq. 17, as reproduces the paper, or per "coordinate".
        inversion_ends: The first and last coordinates "move", as reproduces the paper, or "stay".
        mutation_scale: The deviation at t = 1. By default 1, or a tenth of the width if that is less.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.MAGA(lattice_size=4)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Zhong, Liu, Xue and Jiao, "A Multiagent Genetic Algorithm for Global Numerical Optimization", 2004.
    """

    lattice_size: int = size(5, minimum=2)
    occupation_rate: float = probability(0.2)
    crossover_rate: float = probability(0.1)
    mutation_rate: float = probability(0.1)
    learning_lattice_size: int = size(3, minimum=2)
    learning_radius: float = probability(0.2)
    learning_mutation_rate: float = probability(0.05)
    learning_generations: int = size(10, minimum=0)
    learning_draw: str = choice("agent", "coordinate")
    inversion_ends: str = choice("move", "stay")
    mutation_scale: float | None = real(None)

    _lighter = "a smaller lattice_size"

    def _working_states(self, layout: str) -> int:
        """Unless agents take turns, each has nine children at once."""
        return {"compact": 3, "mixed": 6, "wide": 13}[layout]

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Lattice]:
        search, agents = search.populate(rng, self.lattice_size**2)
        return search, Lattice.of(agents)

    def step(self, search: Evaluator, state: Lattice, rng: Stream) -> tuple[Evaluator, Lattice]:
        """Algorithm 2."""
        competing, crossing, mutating, learning = rng.split(4)
        deviation = self.deviation(search.space, state.generation)
        search, agents = self.compete(search, state.agents, competing)
        search, agents = self.cross(search, agents, crossing)
        search, agents = mutate(search, agents, self.mutation_rate, deviation, mutating)
        search, learner = self.self_learn(search, agents.fittest(), deviation, learning)
        return search, state.succeeded_by(agents, learner)

    def compete(self, search: Evaluator, agents: Population, rng: Stream) -> tuple[Evaluator, Population]:
        """An agent that is not better than all its neighbours gives its place to the best of them (eq. 4)."""
        space, (rival, loses) = search.space, best_neighbours(agents)
        before = search.snapshot(agents)

        def occupy(i: Array, x: Array) -> Array:
            choosing, drawing, inverting = rng.fold(i).split(3)

            def heuristic_crossover() -> Array:  # eq. 5
                winner, loser = row(before, row(rival, i)), row(before, i)
                return winner + drawing.uniform(space.dim, -1, 1) * (winner - loser)

            def inversion() -> Array:  # eq. 6 to 8
                order = inverted_order(space.dim, inverting, self.inversion_ends == "stay")
                return space.reordered(row(before, (row(rival, i), order)), order)

            return search.either(choosing.chance(self.occupation_rate), heuristic_crossover, inversion)

        return search.move(agents, occupy, where=loses)

    def cross(self, search: Evaluator, agents: Population, rng: Stream) -> tuple[Evaluator, Population]:
        """The best of nine orthogonal children of an agent and its best neighbour replaces the agent."""
        choosing, cutting = rng.split(2)
        before, (partner, _) = search.snapshot(agents), best_neighbours(agents)

        def children(i: Array, x: Array) -> Array:
            return orthogonal_children(x, row(before, row(partner, i)), cutting.fold(i))

        chosen = choosing.chance(self.crossover_rate, agents.size)
        return search.move(agents, children, choices=9, where=chosen, rare=True)

    def deviation(self, space: Space, generation: Array) -> Array:
        scale = jnp.minimum(1, space.width / 10) if self.mutation_scale is None else self.mutation_scale
        return scale / jnp.sqrt(generation)

    def self_learn(
        self, search: Evaluator, agent: Population, deviation: Array, rng: Stream
    ) -> tuple[Evaluator, Population]:
        """Algorithm 1: a small MAGA, without crossover, around one agent."""
        if self.learning_generations == 0:
            return search, agent
        space, count = search.space, self.learning_lattice_size**2
        scattering, evolving = rng.split(2)

        def scatter(i: Array, x: Array) -> Array:  # eq. 16 and 17
            shape = () if self.learning_draw == "agent" else space.dim
            return x * scattering.fold(i).uniform(shape, 1 - self.learning_radius, 1 + self.learning_radius)

        def generation(search: Evaluator, small: Lattice, r: Array) -> tuple[Evaluator, Lattice]:
            competing, mutating = evolving.fold(r).split(2)
            search, agents = self.compete(search, small.agents, competing)
            search, agents = mutate(search, agents, self.learning_mutation_rate, deviation, mutating)
            return search, small.succeeded_by(agents, agents.fittest())

        copies = Population(jnp.broadcast_to(agent.x, (count, space.dim)), jnp.full(count, agent.score))
        search, agents = search.move(copies, scatter, where=jnp.arange(count) > 0)
        search, small = search.iterate(generation, Lattice.of(agents), self.learning_generations)
        return search, small.elite


def mutate(
    search: Evaluator, agents: Population, rate: float, deviation: Array, rng: Stream
) -> tuple[Evaluator, Population]:
    """Eq. 15: a coordinate stays with probability 1/n, but at most 1/2, so that one dimension mutates too."""
    choosing, staying, drawing = rng.split(3)

    def mutant(i: Array, x: Array) -> Array:
        stays = staying.fold(i).chance(1 / max(len(x), 2), len(x))
        return jnp.where(stays, x, x + deviation * drawing.fold(i).normal(len(x)))

    return search.move(agents, mutant, where=choosing.chance(rate, agents.size), rare=True)


def best_neighbours(agents: Population) -> tuple[Array, Array]:
    """Each agent's best neighbour on the torus (eq. 3), and whether it loses to that one."""
    side = round(agents.size**0.5)
    grid = np.arange(agents.size, dtype=np.int32).reshape(side, side)
    neighbours = np.stack([np.roll(grid, shift, axis).ravel() for shift in (1, -1) for axis in (0, 1)])
    scores = row(agents.score, neighbours)
    best, score = jnp.asarray(neighbours[0]), scores[0]
    for other, other_score in zip(neighbours[1:], scores[1:], strict=True):
        best, score = jnp.where(other_score < score, other, best), jnp.minimum(other_score, score)
    return best, agents.score >= score
