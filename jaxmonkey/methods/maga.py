"""The Multi-Agent Genetic Algorithm: Zhong, Liu, Xue and Jiao (2004). Equation numbers are the paper's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, choice, probability, real, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population, row
from jaxmonkey.core.space import Space
from jaxmonkey.methods.genetic import invert, orthogonal_children


class Lattice(NamedTuple):
    agents: Population  # row by row
    elite: Population  # Best: the best agent of any generation
    generation: Array  # t, from 1


class MAGA(Method):
    """Agents on a torus compete and cooperate with their neighbours; the best one also searches alone.

    lattice_size:            Lsize; the population is its square.
    occupation_rate:         Po, the chance that a loser is replaced by heuristic crossover, not inversion.
    crossover_rate:          Pc.
    mutation_rate:           Pm.
    learning_lattice_size:   sLsize.
    learning_radius:         sRadius.
    learning_mutation_rate:  sPm.
    learning_generations:    sGen; 0 turns self-learning off.
    learning_draw:           one factor per "agent" in eq. 17, as reproduces the paper, or per "coordinate".
    mutation_scale:          the deviation at t = 1. By default 1, or a tenth of the width if that is less.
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
    mutation_scale: float | None = real(None)

    _lighter = "a smaller lattice_size"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Lattice]:
        search, agents = search.populate(rng, self.lattice_size**2)
        return search, Lattice(agents, agents.fittest(), jnp.ones(()))

    def step(self, search: Evaluator, state: Lattice, rng: Stream) -> tuple[Evaluator, Lattice]:
        """Algorithm 2."""
        competing, crossing, mutating, learning = rng.split(4)
        deviation = self.deviation(search.space, state.generation)
        search, agents = self.compete(search, state.agents, competing)
        search, agents = self.cross(search, agents, crossing)
        search, agents = self.mutate(search, agents, deviation, mutating)
        best = jnp.argmin(agents.score)
        search, learner = self.self_learn(search, agents.take(best), deviation, learning)
        elite = better(learner, state.elite)
        return search, Lattice(agents.put(best, elite), elite, state.generation + 1)

    def compete(self, search: Evaluator, agents: Population, rng: Stream) -> tuple[Evaluator, Population]:
        """An agent that is not better than all its neighbours gives its place to the best of them (eq. 4)."""
        rival, loses = best_neighbours(agents)

        def replace(i: Array, x: Array) -> Array:
            return self.occupy(search.space, x, row(agents.x, rival[i]), rng.fold(i))

        return search.move(agents, replace, where=loses)

    def occupy(self, space: Space, loser: Array, winner: Array, rng: Stream) -> Array:
        choosing, drawing, inverting = rng.split(3)
        return lax.cond(
            choosing.chance(self.occupation_rate),
            lambda: winner + drawing.uniform(space.dim, -1, 1) * (winner - loser),  # eq. 5
            lambda: space.from_unit(invert(space.to_unit(winner), inverting)),  # eq. 6 to 8
        )

    def cross(self, search: Evaluator, agents: Population, rng: Stream) -> tuple[Evaluator, Population]:
        """The best of nine orthogonal children of an agent and its best neighbour replaces the agent."""
        choosing, cutting = rng.split(2)
        partner, _ = best_neighbours(agents)

        def children(i: Array, x: Array) -> Array:
            return orthogonal_children(x, row(agents.x, partner[i]), cutting.fold(i))

        chosen = choosing.chance(self.crossover_rate, agents.size)
        return search.move(agents, children, choices=9, where=chosen, rare=True)

    def mutate(
        self, search: Evaluator, agents: Population, deviation: Array, rng: Stream
    ) -> tuple[Evaluator, Population]:
        choosing, drawing = rng.split(2)
        chosen = choosing.chance(self.mutation_rate, agents.size)
        return search.move(
            agents, lambda i, x: mutant(x, deviation, drawing.fold(i)), where=chosen, rare=True
        )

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

        def generation(search: Evaluator, agents: Population, r: Array) -> tuple[Evaluator, Population]:
            competing, choosing, mutating = evolving.fold(r).split(3)
            rival, loses = best_neighbours(agents)
            mutates = choosing.chance(self.learning_mutation_rate, count)

            # Nothing reads a score between competition and mutation, so one evaluation serves both.
            def renew(i: Array, x: Array) -> Array:
                winner = row(agents.x, rival[i])
                x = lax.cond(
                    loses[i], lambda: space.clip(self.occupy(space, x, winner, competing.fold(i))), lambda: x
                )
                return lax.cond(mutates[i], lambda: mutant(x, deviation, mutating.fold(i)), lambda: x)

            elite = agents.fittest()
            search, agents = search.move(agents, renew, where=loses | mutates)
            best = jnp.argmin(agents.score)
            return search, agents.put(best, better(agents.take(best), elite))

        copies = Population(jnp.broadcast_to(agent.x, (count, space.dim)), jnp.full(count, agent.score))
        search, agents = search.move(copies, scatter, where=jnp.arange(count) > 0)
        search, agents = search.repeat(generation, agents, self.learning_generations)
        return search, agents.fittest()


def mutant(x: Array, deviation: Array, rng: Stream) -> Array:
    """Eq. 15: each coordinate stays with probability 1/n. In one dimension that would be no mutation."""
    staying, drawing = rng.split(2)
    stays = staying.chance(1 / max(len(x), 2), len(x))
    return jnp.where(stays, x, x + deviation * drawing.normal(len(x)))


def best_neighbours(agents: Population) -> tuple[Array, Array]:
    """Each agent's best neighbour on the torus (eq. 3), and whether it loses to that one."""
    side = round(agents.size**0.5)
    grid = np.arange(agents.size, dtype=np.int32).reshape(side, side)
    neighbours = [np.roll(grid, shift, axis).ravel() for shift in (1, -1) for axis in (0, 1)]
    best, score = jnp.asarray(neighbours[0]), row(agents.score, neighbours[0])
    for other in neighbours[1:]:
        best, score = (
            jnp.where(row(agents.score, other) < score, other, best),
            jnp.minimum(row(agents.score, other), score),
        )
    return best, agents.score >= score


def better(challenger: Population, holder: Population) -> Population:
    return challenger.where(challenger.score < holder.score, holder)
