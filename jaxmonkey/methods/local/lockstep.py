"""Local descents side by side. A batch serves each walker wherever it is in its own descent.

A walker that ends reports its minimum, and starts again where `Hops` says.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.local.confirmations import ENOUGH, Confirmations
from jaxmonkey.methods.local.descent import Descent, Walker, relocated
from jaxmonkey.methods.local.hops import Basin, Hops

NOBODY = -1
# Coordinates that one iteration hands to the objective: about a tenth of a second of a cheap one.
ITERATION_ELEMENTS = 2**24
# A descent toward the best known minimum ends once its gains are small beside this share of the usual
# difference in value between minima.
RESOLUTION = 0.03
# In a portfolio, basin hopping's share of the budget is multiplied by a factor that starts at FIRST_DEMAND.
# It rises by LAST_DEMAND while the search makes as many evaluations as RAMP descents by differences.
FIRST_DEMAND, LAST_DEMAND, RAMP = 0.3, 80, 100
LEAST_DESCENT = 500  # the least evaluations assumed for one descent; fewer would starve CMA-ES at small n
LEADER_DEMAND = 0.3  # scales that factor while one walker descends alone from the best point
ADOPTS_BEST = 0.1  # in a portfolio, the chance that a walker's next hop is from the best point of the search


class Walkers(NamedTuple):
    """The first four have a leading axis of walkers."""

    walkers: Walker
    basins: Basin
    minimum_x: Array  # where a descent has just converged
    minimum_score: Array
    leader: Array  # the walker whose descent holds the best point, or NOBODY
    record: Array  # the best score that any of them has had
    stepped: Array  # whether any has taken a step in the last batch
    led_descents: Array  # that have ended
    confirmations: Confirmations | None = None  # for least squares

    def invalidated(self, changed: Array) -> "Walkers":
        unknown = jnp.full_like(self.minimum_score, jnp.inf)
        forgetful = self._replace(
            walkers=jax.vmap(relocated)(self.walkers, self.walkers.x, unknown),
            basins=self.basins._replace(score=unknown),
            minimum_score=unknown,
            record=unknown[0],
        )
        return select(changed, forgetful, self)


@dataclasses.dataclass(frozen=True)
class Lockstep(Part):
    rows: int
    count: int  # of walkers
    descent: Descent
    hops: Hops
    hopeless: float = 1e-4  # a descent is given up when a step gains this share of its distance to the best
    # In a portfolio, it takes up any better point that another part finds, and the leader goes on alone.
    follows: bool = False
    filled: bool = False

    def needs(self, search: Evaluator) -> Needs:
        return Needs(gradients=self.descent.exact)

    def init(self, search: Evaluator, x: Array) -> Walkers:
        """The first walker starts at `x`, and the others anywhere."""
        space, numbers = search.space, jnp.arange(self.count)
        others = jax.vmap(lambda number: self.hops.anywhere(space, search.noise.fold(number)))(numbers)
        starts = jnp.where(numbers[:, None] == 0, x, others)
        scores = jnp.where((starts == search.best.x).all(axis=1), search.best.score, jnp.inf)
        return Walkers(
            walkers=jax.vmap(functools.partial(self.descent.start, space))(starts, scores),
            basins=jax.vmap(self.hops.init)(starts),
            minimum_x=starts,
            minimum_score=jnp.full_like(scores, jnp.inf),
            leader=jnp.int32(0),
            record=search.best.score,
            stepped=jnp.array(False),
            led_descents=jnp.int32(0),
            confirmations=Confirmations.none(x, self.count) if self.descent.is_gauss_newton else None,
        )

    def propose(self, search: Evaluator, state: Walkers, rng: Stream) -> tuple[Walkers, Proposal]:
        state = self._with_best_point(search, state)
        space, (first, count) = search.space, self._allotment(state)
        rows = jnp.arange(self.rows, dtype=jnp.int32)
        owners = jnp.argmax((first <= rows[:, None]) & (rows[:, None] < first + count), axis=1)
        moving = state.walkers._replace(memory=None)

        def point(owner: Array, number: Array) -> Array:
            walker = jax.tree.map(lambda field: field[0] if self.count == 1 else row(field, owner), moving)
            return self.descent.point(space, walker, number)

        points = jax.vmap(point)(owners, rows - row(first, owners))
        if self.filled:  # the spare rows look around the best point, near and far
            sizing, drawing = rng.split(2)
            radii = 10 ** sizing.uniform((self.rows, 1), -4, -0.5) * space.width
            around = search.best.x + radii * drawing.normal(points.shape)
            points = jnp.where((rows < count.sum())[:, None], points, around)
        return state, Proposal(points, count.sum(dtype=jnp.int32), with_gradient=True)

    def learn(self, search: Evaluator, state: Walkers, reply: Reply, rng: Stream) -> Walkers:
        first, count = self._allotment(state)
        learn = functools.partial(self.descent.with_values, search)
        walkers = jax.vmap(learn, (0, None, 0, 0))(state.walkers._replace(memory=None), reply, first, count)

        best_row, least = jnp.argmin(reply.score), reply.score.min()
        has_best_row = (first <= best_row) & (best_row < first + count)
        sets_record = has_best_row.any() & (least < state.record) & (least <= search.best.score)
        return state._replace(
            walkers=walkers._replace(memory=state.walkers.memory),
            leader=jnp.where(sets_record, jnp.argmax(has_best_row).astype(jnp.int32), state.leader),
            record=jnp.where(sets_record, least, state.record),
            stepped=walkers.has_step.any(),
            minimum_score=jnp.full_like(state.minimum_score, jnp.inf),
        )

    def adapt(self, search: Evaluator, state: Walkers, rng: Stream) -> Walkers:
        def aim(walker: Walker) -> Walker:
            aimed = self.descent.aimed(search, walker)
            # For a lone walker, `only_if` has chosen already, and a select would be a pass over its pairs.
            return aimed if self.count == 1 else select(walker.has_gradient, aimed, walker)

        def move(carry: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
            return self._moved(search, carry[0])

        no_ends = jnp.zeros(self.count, bool)
        state, ends = only_if(state.walkers.has_step.any(), move, (state, no_ends))
        state = only_if(
            ends.any(), lambda state: self._restarted(search, state, ends, rng.split(3)[2]), state
        )
        return state._replace(walkers=only_if(state.walkers.has_gradient.any(), jax.vmap(aim), state.walkers))

    def iteration_ends(self, search: Evaluator, state: Walkers, used: Array) -> Array:
        """An iteration is one step, or in many dimensions a piece of one."""
        return state.stepped | (used >= max(ITERATION_ELEMENTS // search.space.dim, 1))

    def demand(self, search: Evaluator, state: Walkers) -> Array:
        """Hops pay only where many descents are affordable, so their claim grows as the search goes on."""
        descent_cost = float(max(LEAST_DESCENT, max(40, search.space.dim) * search.space.dim))
        is_quick = self.descent.exact or self.descent.is_gauss_newton
        is_wanted = is_quick or search.tally.minima is not None
        ramp = 1 if is_wanted else jnp.minimum(search.nfev / (RAMP * descent_cost), 1) ** 2
        hopping = FIRST_DEMAND + LAST_DEMAND * ramp
        return jnp.where(state.leader == NOBODY, hopping, jnp.maximum(LEADER_DEMAND * hopping, 1))

    def passes(self, state: Walkers) -> Array:
        return state.led_descents

    def is_unconfirmed(self, state: Walkers) -> Array | None:
        return None if state.confirmations is None else state.confirmations.count < ENOUGH

    def minima(self, state: Walkers) -> Population:
        return Population(state.minimum_x, state.minimum_score)

    def _allotment(self, state: Walkers) -> tuple[Array, Array]:
        """Each walker's first row and number of rows. They are served in turn, from the leader on."""
        numbers = jnp.arange(self.count, dtype=jnp.int32)
        wanted = jax.vmap(self.descent.rows_wanted)(state.walkers._replace(memory=None))
        if self.follows and not self.filled:  # the quickest way to the bottom of the best basin
            wanted = jnp.where((state.leader == NOBODY) | (state.leader == numbers), wanted, 0)
        places = (numbers - jnp.maximum(state.leader, 0)) % self.count
        first = jnp.where(places < places[:, None], wanted, 0).sum(axis=1, dtype=jnp.int32)
        return first, jnp.clip(self.rows - first, 0, wanted)

    def _with_best_point(self, search: Evaluator, state: Walkers) -> Walkers:
        """The leader, or else the first walker, moves to a better point that none of them has found."""
        best, walkers, number = search.best, state.walkers._replace(memory=None), jnp.maximum(state.leader, 0)
        moves = (jnp.arange(self.count) == number) & (best.score < state.record)
        if not self.descent.exact:  # the evaluations of an unfinished step are not thrown away
            moves &= ~walkers.line.going & (walkers.differences.done <= 1)
        walkers = jax.vmap(lambda flag, old: select(flag, relocated(old, best.x, best.score), old))(
            moves, walkers
        )
        return state._replace(
            walkers=walkers._replace(memory=state.walkers.memory),
            leader=jnp.where(moves.any(), number, state.leader),
            record=jnp.where(moves.any(), best.score, state.record),
        )

    def _moved(self, search: Evaluator, state: Walkers) -> tuple[Walkers, Array]:
        """The walkers after their steps, and a mask of those whose descents end there."""
        due = state.walkers.has_step
        moved, move = jax.vmap(functools.partial(self.descent.moved, search))(state.walkers)
        distance = moved.score - search.tally.score_to_beat + RESOLUTION * state.basins.gap
        is_hopeless = (move.gain < self.hopeless * distance) & (jnp.arange(self.count) != state.leader)
        is_hopeless &= self.descent.rule.searches_lines()
        is_minimum = due & move.is_minimum
        state = state._replace(
            walkers=jax.vmap(select)(due, moved, state.walkers),
            minimum_x=jnp.where(is_minimum[:, None], moved.x, state.minimum_x),
            minimum_score=jnp.where(is_minimum, moved.score, state.minimum_score),
        )
        return state, due & (move.ends | is_hopeless)

    def _restarted(self, search: Evaluator, state: Walkers, ends: Array, rng: Stream) -> Walkers:
        space, numbers = search.space, jnp.arange(self.count, dtype=jnp.int32)

        def restart(
            number: Array, has_ended: Array, walker: Walker, basin: Basin
        ) -> tuple[Walker, Basin, Array]:
            accepting, placing, adopting = rng.fold(number).split(3)
            score = jnp.where(search.feasible(walker.score), walker.score, jnp.inf)
            new_basin = self.hops.after(space, basin, walker.x, score, accepting)
            if self.follows:
                best_basin = new_basin._replace(x=search.best.x, score=search.best.score)
                new_basin = select(adopting.chance(ADOPTS_BEST), best_basin, new_basin)
            new_basin, x, is_fresh = self.hops.next_start(space, new_basin, placing)
            return *select(has_ended, (self.descent.start(space, x), new_basin), (walker, basin)), is_fresh

        walkers, basins, is_fresh = jax.vmap(restart)(numbers, ends, state.walkers, state.basins)
        if (seen := state.confirmations) is not None:
            ended = Population(state.walkers.x, state.walkers.score)
            seen = seen.after(search, ended, ends & (numbers != state.leader))
            state = state._replace(
                confirmations=seen._replace(is_random=jnp.where(ends, is_fresh, seen.is_random))
            )
        leader_ends = (ends & (numbers == state.leader)).any()
        return state._replace(
            walkers=walkers,
            basins=basins,
            leader=jnp.where(leader_ends, NOBODY, state.leader),
            led_descents=state.led_descents + leader_ends,
        )
