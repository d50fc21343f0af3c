"""A method that evaluates one population an iteration, as a part that proposes it in batches."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise import replay
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.baselines.shade import SHADE
from jaxmonkey.methods.cmaes.generation import Generation


class Evolution(NamedTuple):
    brood: Any
    generation: Generation


@dataclasses.dataclass(frozen=True)
class Evolving(Part):
    rows: int
    method: SHADE

    @property
    def batches(self) -> int:
        return -(-self.method.population_size // self.rows)

    def init(self, search: Evaluator, x: Array) -> Evolution:
        return Evolution(
            self.method.starting_at(search, x), Generation.blank(self.batches, self.rows, x.dtype)
        )

    def propose(self, search: Evaluator, state: Evolution, rng: Stream) -> tuple[Evolution, Proposal]:
        state = state._replace(generation=state.generation.keyed(rng))
        first = state.generation.batches * self.rows
        points = replay.job_of(*self.phase(search, state, rng)).points
        return state, Proposal(row(points, first + jnp.arange(self.rows)), len(points) - first)

    def learn(self, search: Evaluator, state: Evolution, reply: Reply, rng: Stream) -> Evolution:
        return state._replace(generation=state.generation.scored(reply.score))

    def adapt(self, search: Evaluator, state: Evolution, rng: Stream) -> Evolution:
        def select(state: Evolution) -> Evolution:
            scores = state.generation.scores.ravel()[: self.method.population_size]
            samples = Sample(state.brood.agents.x, *[scores] * (3 if search.constrained else 1))
            reply = Reply(samples, jnp.ones(len(scores), bool), jnp.array(False))
            _, brood = replay.told(*self.phase(search, state, rng), reply)
            return Evolution(brood, state.generation._replace(batches=jnp.int32(0)))

        return only_if(state.generation.batches == self.batches, select, state)

    def phase(self, search: Evaluator, state: Evolution, rng: Stream) -> tuple[replay.Phase, Evaluator]:
        """The method's iteration, and an evaluator with room for all of it: the machine keeps the budget."""
        stream, roomy = (
            state.generation.streams(rng)[0],
            dataclasses.replace(search, allowance=jnp.int32(count.BASE)),
        )
        return lambda search: self.method.step(search, state.brood, stream), roomy
