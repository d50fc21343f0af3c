"""Apply an operator to the selected agents: all at once under a mask, or in a loop over those alone."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.execution import Execution, any_run

T = TypeVar("T")


class Population(NamedTuple):
    x: Array  # (agents, dimensions)
    score: Array  # (agents,); lower is better

    @property
    def size(self) -> int:
        return len(self.score)

    def take(self, index: Any) -> "Population":
        """The agents at `index`; a single agent for a scalar index."""
        return Population(row(self.x, index), row(self.score, index))

    def fittest(self) -> "Population":
        return self.take(jnp.argmin(self.score))

    def put(self, index: Array, agent: "Population") -> "Population":
        """This population with one agent replaced."""
        return Population(put_row(self.x, index, agent.x), put_row(self.score, index, agent.score))

    def where(self, mask: Array, other: "Population") -> "Population":
        """These agents where `mask` holds, and the others elsewhere."""
        return Population(
            jnp.where(mask[..., None], self.x, other.x), jnp.where(mask, self.score, other.score)
        )

    def join(self, other: "Population") -> "Population":
        return Population(jnp.concatenate([self.x, other.x]), jnp.concatenate([self.score, other.score]))


def row(array: Any, index: Any) -> Array:
    """`array[index]` without NumPy's rule for negative indices, which costs a test per element."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def put_row(array: Array, index: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def for_selected(
    attempt: Callable[[T, Array, Population, Array, Array], tuple[T, Population, Array]],
    carry: T,
    herd: Population,
    agents: Array | None,
    where: Array | None,
    lanes: int | None,
    wanted: Array,
    execution: Execution,
) -> tuple[T, Population]:
    """Run `attempt(carry, ids, agents, turns, chosen)`, and keep the new agents that it accepts.

    `turns` numbers the selected agents in order, and is the same however they are laid out.
    """
    size = herd.size if agents is None else len(agents)
    positions = jnp.arange(size, dtype=jnp.int32)
    passed = positions + 1 if where is None else _running_count(where)

    def visit(
        carry: T, herd: Population, positions: Array, turns: Array, chosen: Array
    ) -> tuple[T, Population]:
        ids = positions if agents is None else row(agents, positions)
        carry, new, accepted = attempt(carry, ids, herd.take(ids), turns, chosen)
        if len(ids) == 1:
            if execution.layout != "compact":
                return carry, herd.put(ids[0], new.where(accepted, herd.take(ids)))
            return carry, execution.update_if(accepted[0], lambda herd: herd.put(ids[0], new), herd)
        targets = jnp.where(accepted, ids, herd.size)
        return carry, Population(
            *(
                a.at[targets].set(b, mode="drop", wrap_negative_indices=False)
                for a, b in zip(herd, new, strict=True)
            )
        )

    if lanes is None or lanes >= size:
        chosen = jnp.ones(size, bool) if where is None else where
        if agents is not None:
            return visit(carry, herd, positions, passed - 1, chosen)
        carry, new, accepted = attempt(carry, positions, herd, passed - 1, chosen)
        return carry, new.where(accepted, herd)

    selected = jnp.where(wanted, passed[-1], 0)

    def turn(loop: tuple[Array, T, Population]) -> tuple[Array, T, Population]:
        first, carry, herd = loop
        turns = first + jnp.arange(lanes, dtype=jnp.int32)
        found = turns if where is None else (passed <= turns[:, None]).sum(axis=1, dtype=jnp.int32)
        return first + lanes, *visit(carry, herd, jnp.minimum(found, size - 1), turns, turns < selected)

    return lax.while_loop(lambda loop: any_run(loop[0] < selected), turn, (jnp.int32(0), carry, herd))[1:]


def _running_count(mask: Array) -> Array:
    if len(mask) > 32:
        return jnp.cumsum(mask, dtype=jnp.int32)
    # For few agents, two population counts in place of XLA's slow running sum.
    places = jnp.arange(len(mask), dtype=jnp.uint32)
    bits = (mask.astype(jnp.uint32) << places).sum(dtype=jnp.uint32)
    return lax.population_count(bits << (31 - places)).astype(jnp.int32)
