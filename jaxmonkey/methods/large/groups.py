"""Groups of variables, which may overlap, laid end to end in arrays of a fixed length."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.xla.kernels import row
from jaxmonkey.objective.checks import whole_number

LARGEST = 256  # a covariance of more variables costs more than most objectives, and is learnt too slowly


class Groups(NamedTuple):
    """A group is named by its first place. The last `min(LARGEST, n)` places stay empty, so slices fit."""

    members: Array  # the variable at each place
    owner: Array  # the group at each place; -1 where there is none
    sizes: Array  # of the group that begins at each place; 0 where none does
    used: Array  # places, those of dissolved groups included

    @classmethod
    def of(cls, dim: int, groups: Sequence[Sequence[int]] = ()) -> "Groups":
        counts = np.array([len(group) for group in groups], int)
        starts, used = np.cumsum(counts) - counts, counts.sum()
        table = np.zeros((3, (used if groups else 2 * dim) + min(LARGEST, dim)), np.int32)
        table[0, :used], table[1] = [variable for group in groups for variable in group], -1
        table[1, :used], table[2, starts] = np.repeat(starts, counts), counts
        return cls(jnp.asarray(table[0]), jnp.asarray(table[1]), jnp.asarray(table[2]), jnp.int32(used))

    def mask(self, places: Array, dim: int) -> Array:
        """Which variables stand at these places."""
        return jnp.zeros(dim, bool).at[jnp.where(places, self.members, dim)].set(True, mode="drop")

    def without(self, dissolved: Array) -> "Groups":
        """`dissolved` marks first places."""
        owner = jnp.where(row(dissolved, self.owner), -1, self.owner)
        return self._replace(owner=owner, sizes=jnp.where(dissolved, 0, self.sizes))

    def joined(self, group: Array) -> tuple["Groups", Array]:
        """With the variables that `group` marks as one more, if they fit. Also whether it overlaps any.

        A group that shares most of its variables with the new one, or the reverse, was a fragment of it.
        """
        dim, places = len(group), jnp.arange(len(self.members), dtype=jnp.int32)
        inside = (self.owner >= 0) & row(group, self.members)
        shared = jnp.zeros_like(self.sizes).at[jnp.where(inside, self.owner, len(places))].add(1, mode="drop")
        fragments = 2 * shared > jnp.minimum(self.sizes, group.sum())
        group |= self.mask((self.owner >= 0) & row(fragments, self.owner), dim)
        size = group.sum(dtype=jnp.int32)
        fits = (size > 1) & (size <= LARGEST) & (self.used + size <= 2 * dim)
        old, slots = self.without(fragments & fits), self.used + jnp.cumsum(group, dtype=jnp.int32) - 1
        variables = jnp.arange(dim, dtype=jnp.int32)
        return Groups(
            old.members.at[jnp.where(group & fits, slots, len(places))].set(variables, mode="drop"),
            jnp.where(fits & (places >= old.used) & (places < old.used + size), old.used, old.owner),
            jnp.where(fits & (places == old.used), size, old.sizes),
            old.used + fits * size,
        ), inside.any()


def checked_groups(name: str, groups: Any) -> tuple[tuple[int, ...], ...]:
    try:
        listed = [list(group) for group in groups]
    except TypeError:
        raise TypeError(
            f"{name} must be lists of coordinates, as in [[0, 1], [2, 3]]; got {groups!r:.80}."
        ) from None
    checked = tuple(tuple(sorted({whole_number(f"An entry of {name}", i, 0) for i in g})) for g in listed)
    if not checked or not all(0 < len(group) <= LARGEST for group in checked):
        sizes = [len(group) for group in checked]
        raise ValueError(f"{name} must have from 1 to {LARGEST} variables each, got sizes {sizes!r:.80}.")
    return checked
