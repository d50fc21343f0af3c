"""Descent along the gradient, inside the box, with every evaluation counted."""

from typing import Any

from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, flag, size
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.local import slopes
from jaxmonkey.methods.local.descent import MOST_TRIALS, Descender, Descent, LineSearch
from jaxmonkey.methods.local.directions import Optax, QuasiNewton
from jaxmonkey.methods.shared.optimizers import transformation


class Polish(Method):
    """Descends from `x0`, or from a random point. Once it can gain no more, it starts again at random.

    optimizer: an optax optimiser, such as optax.adam(0.01). By default L-BFGS, scaled to the box.
    gradients: whether to use jax.grad where the objective has one. Otherwise, finite differences.
    memory:    pairs of vectors that the default L-BFGS keeps.
    dense:     keep a whole matrix instead (BFGS): fewer steps on ill-conditioned problems, in n^2 memory.
    """

    optimizer: Any = transformation()
    gradients: bool = flag(True)
    memory: int = size(20)
    dense: bool = flag(False)

    _lighter = "dense=False, or a smaller memory"

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Descent]:
        search, first = search.populate(rng, 1)
        return search, self.descender(search).begin(search, first.x[0])

    def descender(self, search: Evaluator) -> Descender:
        own = QuasiNewton(search.space, None if self.dense else self.memory)
        return Descender(own if self.optimizer is None else Optax(self.optimizer), self.gradients)

    def _points(self, search: Evaluator, state: Descent) -> Any:
        return state.x[None]

    def step(self, search: Evaluator, state: Descent, rng: Stream) -> tuple[Evaluator, Descent]:
        if state.differences is None:
            search, score, slope = search.gradient(state.x)
            return self.descend(search, state, score, slope, rng)
        search, table = slopes.measure(search, state.x, state.differences)

        def descend(search: Evaluator, state: Descent) -> tuple[Evaluator, Descent]:
            return self.descend(search, state, table.scores[0], slopes.slope(search, state.x, table), rng)

        return search.when(table.done == 0, descend, state._replace(differences=table))

    def descend(
        self, search: Evaluator, state: Descent, score: Array, slope: Array, rng: Stream
    ) -> tuple[Evaluator, Descent]:
        descender = self.descender(search)
        state, line, careful = descender.aim(search, state, score, slope)

        def attempt(search: Evaluator, line: LineSearch, _: Array) -> tuple[Evaluator, LineSearch]:
            search, points = search.evaluate((line.start.x + line.length * line.step)[None])
            return search, line.after(search, points.take(0), careful)

        search, line = search.repeat(attempt, line, MOST_TRIALS, lambda line: line.going)
        return search, descender.land(search, state, line, careful, rng)
