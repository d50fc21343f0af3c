"""Which points survive: those that few dominate, and among the rest those that add most hypervolume.

That is SMS-EMOA's rule (Beume, Naujoks and Emmerich 2007). A contribution is exact for two objectives. For
more, it is estimated from the lengths of rays that leave the point (Shang, Ishibuchi and Ni 2020).
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxmonkey.core.xla.control_flow import scan
from jaxmonkey.core.xla.device import on_accelerator
from jaxmonkey.core.xla.kernels import computed_once, ordering, ranks, row
from jaxmonkey.fronts.members import Members

# There are as many rays as keep a table of all pairs within this many elements.
FEWEST_RAYS, MOST_RAYS, RAY_ELEMENTS = 12, 96, 2**22
ROUNDS = 4  # in which a generation's surplus is removed
REFERENCE = 1.1  # as a multiple of the front's farthest point
# A point is an end of the front only if it does not lose this many times as much in the other objectives.
STEEPEST_TRADE = 1e5
# With three or more objectives, a few points that are far out along one axis may stay undominated for long.
# So the extent is at most this multiple of that which holds this share of the front.
# They may also be the first of a new part of the front, so they keep this share of their effect.
OUTLYING, BULK, LEAST_EXTENT = 2.0, 0.85, 0.01


class Scale(NamedTuple):
    """It takes the front to the unit cube, so that the objectives' units and offsets do not matter."""

    ideal: Array
    extent: Array

    @classmethod
    def of(cls, members: Members, is_front: Array) -> "Scale":
        values = members.objectives
        ideal = values.min(axis=0, where=is_front[:, None], initial=jnp.inf)
        ideal = jnp.where(is_front.any(), ideal, 0)
        extent = jnp.where(is_front[:, None], values - ideal, 0).max(axis=0)
        if values.shape[1] > 2:
            ordered = jnp.sort(jnp.where(is_front[:, None], values - ideal, jnp.inf), axis=0)
            bulk = row(ordered, (BULK * is_front.sum()).astype(jnp.int32))
            extent = jnp.clip(OUTLYING * bulk, LEAST_EXTENT * extent, extent)
        # A front of one point takes the scale of the points behind it.
        behind = jnp.where(members.is_valid[:, None], abs(values - ideal), 0).max(axis=0)
        return cls(ideal, jnp.where(extent > 0, extent, jnp.where(behind > 0, behind, 1)))

    def applied(self, objectives: Array) -> Array:
        return (objectives - self.ideal) / self.extent


def dominators(members: Members) -> Array:
    """How many dominate each. One that has failed has more than any other."""
    counts = members.dominance(breaks_ties=True).sum(axis=0, dtype=jnp.int32)
    return jnp.where(members.is_valid, counts, len(counts))


def survivors(members: Members, size: int, rounds: int) -> tuple[Members, Array, Scale]:
    """The best `size`, how many dominate each, and the scale. Crowded points go in so many `rounds`."""
    counts = dominators(members)
    is_front = counts == 0
    scale = Scale.of(members, is_front)
    is_kept = _thinned(scale.applied(members.objectives), is_front, size, rounds)
    order = ordering(jnp.where(is_front & ~is_kept, len(counts) + 1, counts), size)
    return members.take(order), row(counts, order), scale


def _thinned(points: Array, is_front: Array, size: int, rounds: int) -> Array:
    """A mask of at most `size` of the front's points."""
    count, numbers = len(points), jnp.arange(len(points), dtype=jnp.int32)
    ends = jnp.where(is_front[:, None], points + points.sum(axis=1, keepdims=True) / STEEPEST_TRADE, jnp.inf)
    is_end = (numbers[:, None] == jnp.argmin(ends, axis=0)).any(axis=1)
    # Differences are taken first, so that float32 keeps their digits.
    gaps = [(values - values[:, None]).astype(jnp.float32) for values in points.T]
    reference = REFERENCE * points.max(axis=0, where=is_front[:, None], initial=1)
    lengths, limits = _rays(gaps, (reference - points).astype(jnp.float32))
    is_self = numbers == numbers[:, None]
    lengths = computed_once(_as_integers(jnp.where(is_self, jnp.inf, lengths)))
    # The last bits of a distance hold the other point's number, so that the least one names its point.
    last_bits = 2 ** count.bit_length() - 1
    distances = _as_integers(jnp.where(is_self, jnp.inf, sum(gap**2 for gap in gaps)))
    distances = computed_once((distances & ~last_bits) | numbers)

    def thin(turn: Any, is_kept: Array) -> Array:
        gone = computed_once(jnp.where(is_kept, 0, _as_integers(jnp.float32(jnp.inf))))
        shortest = lax.bitcast_convert_type(jnp.maximum(lengths, gone).min(axis=2), jnp.float32)
        free = jnp.maximum(jnp.minimum(shortest, limits), 0)
        volumes = free.prod(axis=0) if len(gaps) == 2 else (free ** len(gaps)).mean(axis=0)
        places = ranks(computed_once(jnp.where(is_kept & ~is_end, volumes, jnp.inf)), numbers)
        # Two close points both add little, but only one of them is spare.
        nearest = jnp.maximum(distances, gone).min(axis=1) & last_bits
        waits = (row(places, nearest) < places) | is_end
        order = places + count * (waits.astype(jnp.int32) + is_end + 3 * ~is_kept).astype(jnp.int32)
        quota = -((size - is_kept.sum(dtype=jnp.int32)) // (rounds - turn))
        return is_kept & (ranks(computed_once(order), numbers) >= quota)

    if on_accelerator() and rounds <= ROUNDS:  # a loop inside a branch makes the host wait
        return functools.reduce(lambda is_kept, turn: thin(turn, is_kept), range(rounds), is_front)
    return scan(thin, is_front, rounds)


def _as_integers(values: Array) -> Array:
    """Positive floats keep their order as integers, whose least XLA finds several times as fast."""
    return lax.bitcast_convert_type(values, jnp.int32)


def _rays(gaps: list[Array], room: Array) -> tuple[Array, Array]:
    """How far each ray goes from each point before each other point dominates it; and before the reference.

    `gaps[k][i, j]` is by how much j is worse than i in objective k. With two, the rays follow the axes.
    """
    if len(gaps) == 2:
        lengths = [jnp.where(gaps[1 - k] <= 0, gaps[k], jnp.inf) for k in range(2)]
        return jnp.stack(lengths), room.T
    rays = min(max(RAY_ELEMENTS // gaps[0].size, FEWEST_RAYS), MOST_RAYS)
    inverses = 1 / _directions(len(gaps), rays)
    lengths = gaps[0] * inverses[:, 0, None, None]  # type: ignore[assignment]
    for k in range(1, len(gaps)):
        lengths = jnp.maximum(lengths, gaps[k] * inverses[:, k, None, None])  # type: ignore[arg-type, assignment]
    return lengths, (room * inverses[:, None]).min(axis=2)  # type: ignore[return-value]


def _directions(objectives: int, rays: int) -> np.ndarray:
    """Unit vectors, spread evenly over the positive orthant by a Kronecker sequence."""
    steps = np.sqrt([2, 3, 5, 7, 11][:objectives]) % 1
    shifts = (np.arange(math.ceil(rays / objectives))[:, None] * steps + 0.5) % 1
    normals = special.ndtri(0.5 + shifts / 2)
    # Every rotation of each is there too, so that no objective is favoured.
    normals = np.concatenate([np.roll(normals, k, axis=1) for k in range(objectives)])
    return (normals / np.linalg.norm(normals, axis=1, keepdims=True)).astype(np.float32)
