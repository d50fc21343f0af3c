"""Finds which variables interact from values alone, after recursive differential grouping (Sun et al. 2018).

Two sets of variables interact if moving both changes the value by more than the sum of moving each.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.large.groups import Groups

# SIZING and SCREENING test each variable against all others. TRACING narrows down one seed's partners.
RESTING, SIZING, SCREENING, TRACING = range(4)
ROUNDING = 40  # a difference counts from this many epsilons of the four values
EFFECT = 0.01  # no move changes the value by much more than this share, which would drown weaker ones
FIRST_CHUNKS, SPLIT = 8, 4
# So many overlapping groups this small are a chain, which a descent solves and groups do not.
LINK, MOST_LINKS = 4, 6
OUT = -2  # the label of a variable that no test moves


class Survey(NamedTuple):
    """Test t has two points: `x` with the variables labelled t - 1 moved, and that with a partner flipped."""

    phase: Array
    done: Array  # evaluations in this pass
    needed: Array
    scores: Array
    x: Array
    moved: Array  # where each variable goes
    label: Array
    span: Array  # variables with each label
    seed: Array  # the partner while tracing; before, it is all variables
    coupled: Array  # variables that interact with any
    seeds: Array  # those that do so clearly, and are yet to be placed
    placed: Array
    links: Array
    value: Array  # the best one when it began

    @classmethod
    def blank(cls, x: Array, rows: int) -> "Survey":
        zero, none = jnp.int32(0), jnp.zeros(len(x), bool)
        scores, label = jnp.zeros(2 * len(x) + 2 + rows, x.dtype), jnp.zeros(len(x), jnp.int32)
        return cls(zero, zero, zero, scores, x, x, label, zero, zero, none, none, none, zero, jnp.inf)  # type: ignore[arg-type]

    def due(self, search: Evaluator) -> Array:
        """Weak groups show only once the strong ones are out of the rounding."""
        fallen = (1000 * abs(search.best.score) < self.value) & ~self.placed.all()
        return (self.phase != RESTING) | fallen

    def started(self, search: Evaluator, rng: Stream) -> "Survey":
        space, x = search.space, search.best.x
        step = rng.uniform(space.dim, 0.1, 0.2) * space.width
        if space.integers is not None:
            step = jnp.where(space.integers, jnp.ceil(step), step)
        moved = space.clip(jnp.where(space.to_unit(x) < 0.5, x + step, x - step))
        return self._replace(
            phase=jnp.int32(SIZING),
            needed=jnp.int32(2 * space.dim + 2),
            x=x,
            moved=moved,
            label=jnp.arange(space.dim, dtype=jnp.int32),
            value=abs(search.best.score),
        )

    def points(self, rows: int) -> Array:
        places = self.done + jnp.arange(rows, dtype=jnp.int32)[:, None]
        partner = (self.phase != TRACING) | (jnp.arange(len(self.x), dtype=jnp.int32) == self.seed)
        return jnp.where((self.label == places // 2 - 1) ^ (partner & (places % 2 == 1)), self.moved, self.x)

    def noted(self, scores: Array) -> "Survey":
        table = lax.dynamic_update_slice_in_dim(self.scores, scores, self.done, 0)
        return self._replace(scores=table, done=self.done + len(scores))

    def concluded(self, search: Evaluator, roster: Groups) -> tuple["Survey", Groups]:
        """After a pass: the next one, and the roster with any group that is now known."""
        dim, tracing, eps = len(self.x), self.phase == TRACING, jnp.finfo(self.x.dtype).eps
        (base, partner), (alone, flipped) = self.scores[:2], self.scores[2 : 2 * dim + 2].reshape(dim, 2).T
        mixed = abs(jnp.where(tracing, flipped - partner, partner - flipped) - (alone - base))
        noise = ROUNDING * eps * (abs(base) + abs(partner) + abs(alone) + abs(flipped))
        valid = search.feasible(jnp.maximum(jnp.maximum(base, partner), jnp.maximum(alone, flipped)))
        interacts, clearly = valid & (mixed > noise), valid & (mixed > noise * eps**-0.2)

        effects = abs(alone - base)
        wanted = jnp.maximum(EFFECT * abs(base), jnp.where(effects > 0, effects, jnp.inf).min())
        shrinks = (self.phase == SIZING) & (effects > wanted) & (effects < jnp.inf)
        if search.space.integers is not None:
            shrinks &= ~search.space.integers
        moved = jnp.where(shrinks, self.x + (self.moved - self.x) * jnp.sqrt(wanted / effects), self.moved)

        alive = (self.label >= 0) & row(interacts, self.label)
        traced = tracing & ((self.span == 1) | ~alive.any())
        found = traced & (alive | (jnp.arange(dim) == self.seed))
        roster, overlaps = roster.joined(found)
        links = self.links + (overlaps & (found.sum() <= LINK))
        roster = roster.without((links >= MOST_LINKS) & (roster.sizes <= LINK))
        placed = self.placed | found | (links >= MOST_LINKS)

        screened = self.phase == SCREENING
        coupled = jnp.where(screened, interacts, self.coupled)
        seeds = jnp.where(screened, clearly, self.seeds) & ~placed
        fresh = screened | traced
        seed = jnp.where(fresh, jnp.argmax(seeds).astype(jnp.int32), self.seed)
        alive = jnp.where(fresh, coupled & (jnp.arange(dim) != seed), alive | ~tracing)
        count = alive.sum(dtype=jnp.int32)
        span = jnp.where(fresh, -(-count // FIRST_CHUNKS), -(-self.span // SPLIT))
        span = jnp.where(self.phase == SIZING, 1, jnp.maximum(span, 1))
        label = jnp.where(alive, (jnp.cumsum(alive, dtype=jnp.int32) - 1) // span, OUT)
        phase = jnp.where(fresh & ~seeds.any(), RESTING, jnp.minimum(self.phase + 1, TRACING))
        counts = phase, jnp.int32(0), 2 * -(-count // span) + 2
        rest = moved, label, span, seed, coupled, seeds, placed, links, self.value
        return Survey(*counts, self.scores, self.x, *rest), roster
