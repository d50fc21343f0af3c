"""A method that is made of one `Part`, and so never calls the objective itself."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise import ask_tell
from jaxmonkey.core.stepwise.first_points import FirstPoints
from jaxmonkey.core.stepwise.job import perform
from jaxmonkey.core.stepwise.part import Part, as_job


class Stepwise(Method):
    """Alone it runs on the loop of `ask_tell`. `init` and `step` serve a method that contains it."""

    _loop: ClassVar[Any] = ask_tell
    _separable = True
    # Whether it can do without the score of its first point, which would not fill a batch of `AskTell`.
    _starts_blind: ClassVar[bool] = False

    def part(self, search: Evaluator) -> Part:
        raise NotImplementedError

    def first_points(self, part: Part) -> FirstPoints:
        return FirstPoints(part)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Any]:
        search, first = search.populate(rng, 1)
        return search, self.part(search).init(search, first.x[0])

    def _points(self, search: Evaluator, state: Any) -> Any:
        return self.part(search).recommendation(search, state)[None]

    def step(self, search: Evaluator, state: Any, rng: Stream) -> tuple[Evaluator, Any]:
        part, spent_before = self.part(search), search.tally.spent

        def batch(search: Evaluator, carry: tuple[Any, Array], number: Array) -> tuple[Evaluator, Any]:
            stream, keys_used = ask_tell.batch_stream(rng, number), search.tally.spent
            state, proposal = ask_tell.proposed(part, search, carry[0], jnp.array(True), keys_used, stream)
            job = as_job(part, search, proposal, keys_used)
            reply = perform(search.objective, search.space, search.execution, job)
            search, state = ask_tell.told(part, search, state, reply, job.live.any(), stream)
            ends = part.iteration_ends(search, state, search.tally.spent - spent_before)
            return search.recorded(), (state, job.live.any() & ~ends)

        search, (state, _) = search.repeat(batch, (state, jnp.array(True)), 2**30, lambda carry: carry[1])
        return search, state
