"""Groups of variables, which may overlap, laid end to end in arrays of a fixed length."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.xla.kernels import row
from jaxmonkey.objective.checks import whole_number

# A covariance of more variables costs more than most objectives, and is learnt too slowly.
MAX_GROUP_SIZE = 256


class Groups(NamedTuple):
    """A slot is a position in these arrays, and holds one variable of one group.

    A group fills consecutive slots, and is known by the index of its first one.
    The last `min(MAX_GROUP_SIZE, n)` slots stay empty, so that a slice of that length fits after any group.
    """

    members: Array  # the variable at each slot
    owner: Array  # the group at each slot; -1 where there is none
    sizes: Array  # of the group that begins at each slot; 0 where none does
    used: Array  # slots, those of removed groups included

    @classmethod
    def of(cls, dim: int, groups: Sequence[Sequence[int]] = ()) -> "Groups":
        counts = np.array([len(group) for group in groups], int)
        starts, used = np.cumsum(counts) - counts, counts.sum()
        slots = (used if groups else 2 * dim) + min(MAX_GROUP_SIZE, dim)  # found groups may overlap
        members, sizes = np.zeros((2, slots), np.int32)
        owner = np.full(slots, -1, np.int32)
        members[:used] = [variable for group in groups for variable in group]
        owner[:used] = np.repeat(starts, counts)
        sizes[starts] = counts
        return cls(
            members=jnp.asarray(members),
            owner=jnp.asarray(owner),
            sizes=jnp.asarray(sizes),
            used=jnp.int32(used),
        )

    def mask(self, slots: Array, dim: int) -> Array:
        """Which variables stand at these slots."""
        return jnp.zeros(dim, bool).at[jnp.where(slots, self.members, dim)].set(True, mode="drop")

    def without(self, removed: Array) -> "Groups":
        """Without the groups whose first slots `removed` marks. Their slots are not used again."""
        owner = jnp.where(row(removed, self.owner), -1, self.owner)
        return self._replace(owner=owner, sizes=jnp.where(removed, 0, self.sizes))

    def add_or_merge(self, group: Array) -> tuple["Groups", Array]:
        """Append the variables that `group` marks as a group, if they fit. Also says whether it overlaps any.

        If an old group and the new one share more than half of the smaller, they are fragments of one group:
        the old one is removed, and their union is appended.
        """
        dim, slots = len(group), jnp.arange(len(self.members), dtype=jnp.int32)
        inside = (self.owner >= 0) & row(group, self.members)
        shared = jnp.zeros_like(self.sizes).at[jnp.where(inside, self.owner, len(slots))].add(1, mode="drop")
        fragments = 2 * shared > jnp.minimum(self.sizes, group.sum())
        group |= self.mask((self.owner >= 0) & row(fragments, self.owner), dim)
        size = group.sum(dtype=jnp.int32)
        fits = (size > 1) & (size <= MAX_GROUP_SIZE) & (self.used + size <= 2 * dim)
        old = self.without(fragments & fits)
        new_slots = self.used + jnp.cumsum(group, dtype=jnp.int32) - 1
        variables = jnp.arange(dim, dtype=jnp.int32)
        extended = Groups(
            members=old.members.at[jnp.where(group & fits, new_slots, len(slots))].set(
                variables, mode="drop"
            ),
            owner=jnp.where(fits & (slots >= old.used) & (slots < old.used + size), old.used, old.owner),
            sizes=jnp.where(fits & (slots == old.used), size, old.sizes),
            used=old.used + fits * size,
        )
        return extended, inside.any()


def checked_groups(name: str, groups: Any) -> tuple[tuple[int, ...], ...]:
    try:
        listed = [list(group) for group in groups]
    except TypeError:
        raise TypeError(
            f"{name} must be lists of coordinates, as in [[0, 1], [2, 3]]; got {groups!r:.80}."
        ) from None
    checked = tuple(tuple(sorted({whole_number(f"An entry of {name}", i, 0) for i in g})) for g in listed)
    if not checked or not all(0 < len(group) <= MAX_GROUP_SIZE for group in checked):
        sizes = [len(group) for group in checked]
        raise ValueError(
            f"{name} must have from 1 to {MAX_GROUP_SIZE} variables each, got sizes {sizes!r:.80}."
        )
    return checked
