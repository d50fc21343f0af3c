"""Foraging, diffusion and the genetic operators, which Krill Herd and MAKHA share.

Distances and motions are measured in widths of the box, coordinate by coordinate.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row


class Herd(NamedTuple):
    agents: Population
    memory: Population  # each agent's best point
    motion: Array  # the last one, without its diffusion

    @classmethod
    def at_rest(cls, agents: Population) -> "Herd":
        return cls(agents, agents, jnp.zeros_like(agents.x))

    def moved(self, agents: Population, motion: Array) -> "Herd":
        return Herd(agents, agents.where(agents.score < self.memory.score, self.memory), motion)


class Survey(NamedTuple):
    """What attracts the agents. A lag is K-hat: how much worse each is, as a share of worst minus best."""

    best: Array
    food: Array
    lag: Array  # behind the best point so far
    food_lag: Array
    memory_lag: Array


def survey(search: Evaluator, herd: Herd) -> tuple[Evaluator, Survey]:
    """Find the best point, and find and evaluate the food."""
    agents, memory = herd.agents, herd.memory
    weights = food_weights(search.tamed(agents.score))
    search, food = search.evaluate(jnp.matmul(weights[None], agents.x, precision="highest"))
    values = search.tamed(jnp.concatenate([agents.score, memory.score, food.score]))
    own, remembered = values[: agents.size], values[agents.size : -1]
    least = values[:-1].min()
    spread = jnp.where(own.max() > least, own.max() - least, jnp.inf)
    present, past = agents.fittest(), memory.fittest()
    return search, Survey(
        best=jnp.where(present.score < past.score, present.x, past.x),
        food=food.x[0],
        lag=(own - least) / spread,
        food_lag=jnp.clip((own - values[-1]) / spread, -1, 1),
        memory_lag=jnp.maximum(own - remembered, 0) / spread,
    )


def food_weights(values: Array) -> Array:
    """In proportion to 1 / K. If any value is not positive, all are raised until the least is a little so."""
    least = values.min()
    margin = jnp.where(values.max() > least, (values.max() - least) / len(values), 1)
    positive = jnp.where(least > 0, values, values - least + margin)
    weights = jnp.where(positive > positive.min(), positive.min() / positive, 1)
    return weights / weights.sum()


def forage(search: Evaluator, herd: Herd, seen: Survey, squares: Sequence[Array] | None = None) -> Array:
    """Beta: the pull of the food, which fades over the budget, and that of an agent's own best point.

    `squares` are the squared distances to those two, if the caller has them.
    """
    to_food, to_memory = (
        in_widths(search.space, goal - herd.agents.x) for goal in (seen.food, herd.memory.x)
    )
    if squares is None:
        squares = squared_lengths(to_food, to_memory)
    hunger = per_length(2 * (1 - search.progress) * seen.food_lag, squares[0])
    return hunger[:, None] * to_food + per_length(seen.memory_lag, squares[1])[:, None] * to_memory


def squared_lengths(*offsets: Array) -> Sequence[Array]:
    """Of each array's rows, in one reduction. For separate sums, XLA would write out the squares."""
    zeros = (jnp.zeros((), offsets[0].dtype),) * len(offsets)
    squares = tuple(offset**2 for offset in offsets)
    return lax.reduce(squares, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [1])


def in_widths(space: Space, offset: Array) -> Array:
    return offset * (1 / space.nonzero_width)


def per_length(strength: Array, squared_length: Array) -> Array:
    """The factor that turns an offset into `strength` times X-hat, its unit vector."""
    return jnp.where(squared_length > 0, strength / jnp.sqrt(squared_length), 0)


def time_step(space: Space, constant: float, widths: str) -> Array:
    """Delta t, from the "sum" or the "mean" of the widths."""
    return constant * space.width * (space.dim if widths == "sum" else 1)


def scheduled(ends: tuple[Any, Any], progress: Array) -> Array:
    return ends[0] + (ends[1] - ends[0]) * progress


def swim(
    search: Evaluator,
    agents: Population,
    motion: Array,
    interval: Array,
    rng: Stream,
    *,
    best: Array,
    diffusion: Array | None,
    crossover: Array | None,
    mutation: Array | None,
    accept: Callable[[Array, Array], Array] | None = None,
    one_draw: bool = False,
) -> tuple[Evaluator, Population]:
    """Move for a time `interval`, diffuse, cross and mutate. None leaves an operator out.

    `crossover` and `mutation` are each agent's chance that a coordinate is replaced. With `one_draw`, an
    agent's coordinates share each operator's random number, so that all are replaced or none.
    """
    drawing, mating, pairing, scaling = rng.split(4)
    everyone = jnp.arange(agents.size)
    (mate,) = mating.distinct(1, agents.size, but=everyone)
    p, q = pairing.distinct(2, agents.size, but=everyone)
    scale = scaling.uniform(agents.size)
    jitter = None if diffusion is None else diffusion * (1 - search.progress)
    herd = search.snapshot(agents)

    def destination(i: Array, x: Array) -> Array:
        direction, crossing, mutating = drawing.fold(i).uniforms(3, () if one_draw else len(x))
        velocity = row(motion, i)
        if jitter is not None:
            velocity += jitter * (2 * direction - 1)
        x = x + interval * velocity
        if crossover is not None:
            x = jnp.where(crossing < row(crossover, i), row(herd, row(mate, i)), x)
        if mutation is not None:
            difference = row(herd, row(p, i)) - row(herd, row(q, i))
            x = jnp.where(mutating < row(mutation, i), best + row(scale, i) * difference, x)
        return x

    return search.move(agents, destination, accept=accept)
