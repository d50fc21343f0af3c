"""The moves from a point's choices: another option for one of them, or two that swap their options."""

import dataclasses
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.kernels import row

MOST_SWAPS = 2048  # that are listed


@dataclasses.dataclass(frozen=True)
class Moves:
    """`choices` has the axis and the number of options of each. A switch counts as a choice of two."""

    choices: tuple[tuple[int, int], ...]
    swaps: bool  # which keep how often each option is used, as a constraint may ask

    @property
    def axes(self) -> np.ndarray:
        return np.array([axis for axis, _ in self.choices])

    @property
    def counts(self) -> np.ndarray:
        return np.array([count for _, count in self.choices])

    @property
    def table(self) -> np.ndarray:
        """For each move: a choice, its new option or else -1, and the choice that it swaps with or itself."""
        counts = self.counts
        changes = [(k, option, k) for k, count in enumerate(counts) for option in range(count)]
        # By distance, so that every choice has partners if the list is cut short.
        pairs = ((k, -1, k + gap) for gap in range(1, len(counts)) for k in range(len(counts) - gap))
        alike = (move for move in pairs if counts[move[0]] == counts[move[2]])
        return np.array([*changes, *itertools.islice(alike, MOST_SWAPS * self.swaps)], np.int32)

    @property
    def are_rationed(self) -> np.ndarray:
        """A mask of the moves that are too many to fit them all: swaps, and the flips that they replace."""
        first, option, _ = self.table.T
        return self.swaps & ((option < 0) | (self.counts[first] == 2))

    def options(self, space: Space, x: Array) -> Array:
        return (space.round(x)[self.axes] - self._firsts(space)).astype(jnp.int32)

    def with_options(self, space: Space, x: Array, options: Array) -> Array:
        return x.at[..., self.axes].set(self._firsts(space) + options)

    def are_changes(self, space: Space, x: Array) -> Array:
        """A mask of the moves that lead away from `x`."""
        options, (first, option, second) = self.options(space, x), self.table.T
        return options[first] != jnp.where(option < 0, options[second], option)

    def applied(self, space: Space, x: Array, number: Array) -> Array:
        options, (first, option, second) = self.options(space, x), row(self.table, number)
        new = jnp.where(option < 0, options[second], option)
        x = self.with_options(space, x, options.at[second].set(options[first]).at[first].set(new))
        settings = self._settings(space)
        if settings is None:
            return x
        one, other = row(settings, first), row(settings, second)
        return space.clip(x.at[one].set(x[other]).at[other].set(x[one]))

    def kicked(self, space: Space, x: Array, rng: Stream) -> Array:
        """A few random moves away, or half of the time anywhere."""
        choosing, placing, *moving = rng.split(2 + max(math.isqrt(len(self.choices)), 2))
        for stream in moving:
            is_wanted = self.are_changes(space, x)
            is_swap = is_wanted & (self.table[:, 1] < 0)
            x = self.applied(space, x, jnp.argmax(stream.uniform(len(is_wanted)) + is_wanted + is_swap / 2))
        return jnp.where(choosing.chance(0.5), space.sample(placing), x)

    def design(self, space: Space, numbers: Array, rng: Stream) -> Array:
        """Random points, in which each choice takes all its options before it repeats one."""
        shuffling, placing = rng.split(2)
        counts = self.counts[:, None]
        draws = shuffling.uniform((len(counts), counts.max()))
        orders = jnp.argsort(jnp.where(np.arange(counts.max()) < counts, draws, 2), axis=1)
        options = jnp.take_along_axis(orders, numbers % counts, axis=1).T
        return self.with_options(space, space.sample(placing.fold(numbers[0]), len(numbers)), options)

    def held(self, space: Space, x: Array) -> Space:
        """The space in which the choices cannot leave those of `x`."""
        is_held, x = np.isin(np.arange(space.dim), self.axes), space.round(x)

        def narrowed(bound: Array) -> Array:
            return jnp.where(is_held, x, bound)

        hard_bounds = None if space.bounded else (narrowed(space.floor), narrowed(space.ceiling))
        return dataclasses.replace(
            space,
            lower=narrowed(space.lower),
            upper=narrowed(space.upper),
            hard_bounds=hard_bounds,
            choices=self.choices,
        )

    def _settings(self, space: Space) -> np.ndarray | None:
        """For each choice, the axes of the variables that a swap takes along.

        If the others make up arrays with an entry for each choice, such as a weight for each asset, those
        entries are likely to be its own. A swap that leaves them behind would break its constraints.
        """
        others = np.setdiff1d(np.arange(space.dim), self.axes)
        if not self.swaps or not len(others) or len(others) % len(self.axes):
            return None
        return others.reshape(-1, len(self.axes)).T

    def _firsts(self, space: Space) -> Array:
        return jnp.broadcast_to(jnp.ceil(space.floor), (space.dim,))[self.axes]
