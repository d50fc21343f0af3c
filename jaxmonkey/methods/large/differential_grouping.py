"""Finds which variables interact from values alone, after recursive differential grouping (Sun et al. 2018).

Two sets of variables A and B interact if moving both changes the value by more than the sum of moving each.
A pass tests many subsets A against one set B. The passes go through three phases:

1. Scaling: move each variable alone, and shorten the moves that change the value too much.
2. Screening: test each variable against all the others. Those that do not interact are separable.
3. Splitting: take a nonseparable variable as the pivot B, and test subsets of the other nonseparable ones
   against it. Split the subsets that interact until they are single variables, which with the pivot form a
   group. Repeat with the next pivot that is in no group yet.

With many variables all this takes long, so it hurries. The scaling pass, which makes the same tests, stands
in for screening if its moves need no shortening. A step of `diagonal_newton` comes before splitting. The
pivots with the largest effects go first, and their groups are searched while the rest are found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import only_if
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.large.diagonal_newton import DiagonalNewton
from jaxmonkey.methods.large.groups import Groups

IDLE, SCALING, SCREENING, SPLITTING = range(4)
# A difference below this many epsilons of the four values may be a rounding error.
ROUNDING_EPSILONS = 40
# A pivot's difference must exceed that bound by a margin, so that its share from each partner still shows.
# The margin is 1 / eps to this power: about 1,400 in float64, and 24 in float32, which has fewer digits.
PIVOT_MARGIN_POWER = 0.2
# A move should change the value by about this share of its magnitude at most, or it adds rounding errors
# that hide weaker interactions. A shorter move would gain nothing, since the value's own rounding remains.
LARGEST_EFFECT = 0.01
# Shortening is not worth a second pass unless some score exceeds the base point's by this factor.
TOLERATED_GROWTH = 10
# The grouping runs again once the score's magnitude, and so its rounding error, has fallen by this factor.
LARGE_FALL = 1000
# A constant in the objective may rule that out, so a small fall will do once the search is much older.
SMALL_FALL, AGE_FACTOR = 2, 10
FIRST_SUBSETS = 8  # tested against a new pivot
SPLIT_FACTOR = 4  # the pieces that an interacting subset is split into
# Up to this many variables the grouping is soon over, and hurrying it does not pay.
MANY_VARIABLES = 1000
# Many small overlapping groups suggest a chain, as in Rosenbrock's function. A local descent solves that
# better than a search of each group, so the grouping stops and drops them.
CHAIN_GROUP_SIZE, CHAIN_OVERLAPS = 4, 6
# Neighbouring pivots show a chain soonest. So while all groups are small, and hold fewer variables than
# this, pivots are taken in the order of their indices.
CHAIN_TRIAL = 4 * CHAIN_GROUP_SIZE * CHAIN_OVERLAPS
# Subsets are numbered from 0, and a pass's first two points, which move no subset, ask for number -1.
# So a variable that is in no subset needs another number.
NO_SUBSET = -2


class DifferentialGrouping(NamedTuple):
    """A pass evaluates `x`, then `x` with B moved, and then two points for each subset A.

    The first of the two is `x` with A moved. The second also toggles B between `x` and `x_moved`.
    """

    phase: Array
    done: Array  # evaluations made in this pass
    needed: Array  # evaluations that this pass takes
    scores: Array  # of this pass
    x: Array  # the base point
    x_moved: Array  # each variable's value when it is moved
    subset: Array  # the number of the subset that each variable is in
    subset_size: Array
    pivot: Array  # the variable that is B while splitting. In the earlier phases B is all variables
    nonseparable: Array  # a mask of the variables that interact with any other
    pending: Array  # a mask of the next pivots: nonseparable by the pivot's margin, and not `assigned`
    # A mask of the variables whose partners have been found, even if they were too many to list as a group.
    # Finding a chain sets all of it, which leaves no pivot and so ends the grouping for good.
    assigned: Array
    small_overlaps: Array  # how many small groups have overlapped an earlier group
    start_magnitude: Array  # the absolute best score when the grouping last started
    start_nfev: Array  # the evaluations made by then
    cancelled: Array  # the magnitude of any terms that cancel in the scores, and leave their rounding errors
    effects: Array  # how much each variable's move changed the score, before any was shortened
    hurries: Array  # whether screening left more than `MANY_VARIABLES` pending
    newton: DiagonalNewton  # while it runs, the first splitting pass waits, and `scores` are the screening's

    @classmethod
    def blank(cls, x: Array, rows: int) -> "DifferentialGrouping":
        zero, no_variables = jnp.int32(0), jnp.zeros(len(x), bool)
        return cls(
            phase=jnp.int32(IDLE),
            done=zero,
            needed=zero,
            scores=jnp.zeros(2 * len(x) + 2 + rows, x.dtype),  # a pass's last batch may run past its end
            x=x,
            x_moved=x,
            subset=jnp.zeros(len(x), jnp.int32),
            subset_size=zero,
            pivot=zero,
            nonseparable=no_variables,
            pending=no_variables,
            assigned=no_variables,
            small_overlaps=zero,
            start_magnitude=jnp.inf,  # type: ignore[arg-type]
            start_nfev=jnp.zeros((), x.dtype),
            cancelled=jnp.zeros((), x.dtype),
            effects=jnp.zeros_like(x),
            hurries=jnp.array(False),
            newton=DiagonalNewton.blank(x, rows),
        )

    @property
    def is_running(self) -> Array:
        return self.phase != IDLE

    @property
    def takes_turns(self) -> Array:
        """Whether the groups that it has found are searched between its batches."""
        return self.hurries & (self.phase == SPLITTING) & ~self.newton.is_running

    def is_due(self, search: Evaluator) -> Array:
        """Rounding errors hide weak interactions while the score is large, so run again once it is small."""
        fall = jnp.where(search.nfev > AGE_FACTOR * self.start_nfev, SMALL_FALL, LARGE_FALL)
        has_fallen = fall * abs(search.best.score) < self.start_magnitude
        return self.is_running | (has_fallen & ~self.assigned.all())

    def started(self, search: Evaluator, rng: Stream) -> "DifferentialGrouping":
        """Begin at the best point. Each variable moves toward the middle of the box, so that it has room."""
        space, x = search.space, search.best.x
        step = rng.uniform(space.dim, 0.1, 0.2) * space.width
        if space.integers is not None:
            step = jnp.where(space.integers, jnp.ceil(step), step)
        return self._replace(
            phase=jnp.int32(SCALING),
            needed=jnp.int32(2 * space.dim + 2),
            x=x,
            x_moved=space.clip(jnp.where(space.to_unit(x) < 0.5, x + step, x - step)),
            subset=jnp.arange(space.dim, dtype=jnp.int32),
            start_magnitude=abs(search.best.score),
            start_nfev=jnp.asarray(search.nfev, x.dtype),
        )

    def wanted(self, rows: int) -> Array:
        """How many points it needs before it can go on."""
        return jnp.where(
            self.newton.is_running, self.newton.wanted(len(self.x), rows), self.needed - self.done
        )

    def points(self, space: Space, rows: int) -> Array:
        """The next `rows` points."""

        def newton_points(_: Array) -> Array:
            f_x, _, f_a, _ = self._corner_scores()
            return self.newton.points(space, self.x, self.x_moved - self.x, f_x, f_a, rows)

        return only_if(self.newton.is_running, newton_points, self._test_points(rows))

    def _test_points(self, rows: int) -> Array:
        index = self.done + jnp.arange(rows, dtype=jnp.int32)[:, None]
        in_a = self.subset == index // 2 - 1
        in_b = (self.phase != SPLITTING) | (jnp.arange(len(self.x), dtype=jnp.int32) == self.pivot)
        toggles_b = index % 2 == 1
        return jnp.where(in_a ^ (in_b & toggles_b), self.x_moved, self.x)

    def scored(self, scores: Array) -> "DifferentialGrouping":
        def record(state: DifferentialGrouping) -> DifferentialGrouping:
            table = lax.dynamic_update_slice_in_dim(state.scores, scores, state.done, 0)
            return state._replace(scores=table, done=state.done + len(scores))

        newton = only_if(
            self.newton.is_running, lambda newton: newton.scored(scores, len(self.x)), self.newton
        )
        return only_if(~self.newton.is_running, record, self)._replace(newton=newton)

    def after_pass(self, search: Evaluator, groups: Groups) -> tuple["DifferentialGrouping", Groups]:
        """Set up the next pass, and add to `groups` the group that this one has completed, if any."""
        scaled = only_if(self.phase == SCALING, lambda state: state._after_scaling(search), self)
        return scaled._after_tests(search, groups)

    def _after_scaling(self, search: Evaluator) -> "DifferentialGrouping":
        """Shorten the moves for the screening pass, or else let this pass count as that one."""
        f_x, _, f_a, _ = self._corner_scores()
        scores, effects = self.scores[: 2 * len(self.x) + 2], abs(f_a - f_x)
        state = self._replace(effects=jnp.where(effects < jnp.inf, effects, 0))
        if search.space.integers is None:  # integers give round scores without any cancellation
            state = state._replace(cancelled=_cancelled_magnitude(scores))
        magnitude = jnp.maximum(abs(f_x), state.cancelled)
        moves_will_do = (abs(scores).max() < TOLERATED_GROWTH * magnitude) & (len(self.x) > MANY_VARIABLES)
        return state._replace(
            phase=jnp.where(moves_will_do, SCREENING, self.phase),
            x_moved=jnp.where(moves_will_do, self.x_moved, state._scaled_moves(search, magnitude)),
        )

    def _after_tests(self, search: Evaluator, groups: Groups) -> tuple["DifferentialGrouping", Groups]:
        variables = jnp.arange(len(self.x))
        interacts, can_be_pivot = self._interactions(search)
        candidates = (self.subset >= 0) & row(interacts, self.subset)

        # The pivot's group is known once the subsets are single variables, or none of them interacts.
        group_is_known = (self.phase == SPLITTING) & ((self.subset_size == 1) | ~candidates.any())
        state, groups = self._with_group(groups, group_is_known & (candidates | (variables == self.pivot)))

        # While screening, subset i is variable i.
        screened = self.phase == SCREENING
        state = state._replace(
            nonseparable=jnp.where(screened, interacts, self.nonseparable),
            pending=jnp.where(screened, can_be_pivot, self.pending) & ~state.assigned,
        )
        hurries = jnp.where(screened, state.pending.sum() > MANY_VARIABLES, self.hurries)
        state = state._replace(hurries=hurries, newton=state.newton.started_if(screened & hurries))
        return state._next_pass(groups, candidates, needs_pivot=screened | group_is_known), groups

    def _corner_scores(self) -> tuple[Array, Array, Array, Array]:
        """The scores at `x` and with B moved; and for each subset, with A moved and with B toggled too."""
        dim = len(self.x)
        f_x, f_b = self.scores[:2]
        f_a, f_ab = self.scores[2 : 2 * dim + 2].reshape(dim, 2).T
        return f_x, f_b, f_a, f_ab

    def _interactions(self, search: Evaluator) -> tuple[Array, Array]:
        """For each subset, whether it interacts with B, and whether it does so by the pivot's margin."""
        f_x, f_b, f_a, f_ab = self._corner_scores()
        eps = jnp.finfo(self.x.dtype).eps
        delta_1 = f_a - f_x  # the effect of moving A
        # The same, with B moved. Before splitting, B contains A, so toggling B has moved A back.
        delta_2 = jnp.where(self.phase == SPLITTING, f_ab - f_b, f_b - f_ab)
        difference = abs(delta_2 - delta_1)
        magnitude = jnp.maximum(abs(f_x) + abs(f_b) + abs(f_a) + abs(f_ab), 4 * self.cancelled)
        threshold = ROUNDING_EPSILONS * eps * magnitude
        feasible = search.feasible(jnp.maximum(jnp.maximum(f_x, f_b), jnp.maximum(f_a, f_ab)))
        pivot_threshold = threshold * (1 / eps) ** PIVOT_MARGIN_POWER
        return feasible & (difference > threshold), feasible & (difference > pivot_threshold)

    def _scaled_moves(self, search: Evaluator, magnitude: Array) -> Array:
        """`x_moved`, with the moves shortened that the scaling pass found too strong."""
        effects = self.effects
        weakest = jnp.where(effects > 0, effects, jnp.inf).min()
        target = jnp.maximum(LARGEST_EFFECT * magnitude, weakest)
        shortens = effects > target
        if search.space.integers is not None:
            shortens &= ~search.space.integers
        # Near a minimum, the effect grows as the square of the move.
        shorter = self.x + (self.x_moved - self.x) * jnp.sqrt(target / effects)
        return jnp.where(shortens, shorter, self.x_moved)

    def _with_group(self, groups: Groups, group: Array) -> tuple["DifferentialGrouping", Groups]:
        """Record the variables that `group` marks, which may be none. A chain ends the grouping for good."""
        groups, overlaps = groups.add_or_merge(group)
        small_overlaps = self.small_overlaps + (overlaps & (group.sum() <= CHAIN_GROUP_SIZE))
        is_chain = small_overlaps >= CHAIN_OVERLAPS
        groups = groups.without(is_chain & (groups.sizes <= CHAIN_GROUP_SIZE))
        assigned = jnp.where(is_chain, True, self.assigned | group)
        return self._replace(assigned=assigned, small_overlaps=small_overlaps), groups

    def _next_pivot(self, groups: Groups) -> Array:
        """The first pending variable or, in a hurry, that with the largest effect: its group weighs most."""
        may_be_chain = (groups.sizes.max() <= CHAIN_GROUP_SIZE) & (groups.used < CHAIN_TRIAL)
        priority = jnp.where(self.hurries & ~may_be_chain, self.effects, 0)
        return jnp.argmax(jnp.where(self.pending, priority, -1)).astype(jnp.int32)

    def _next_pass(self, groups: Groups, candidates: Array, needs_pivot: Array) -> "DifferentialGrouping":
        """Divide into subsets the `candidates` for the pivot's group, or those of a new pivot."""
        pivot = jnp.where(needs_pivot, self._next_pivot(groups), self.pivot)
        others = self.nonseparable & (jnp.arange(len(self.x)) != pivot)
        tested = jnp.where(needs_pivot, others, candidates | (self.phase != SPLITTING))
        count = tested.sum(dtype=jnp.int32)

        size = jnp.where(
            needs_pivot, _ceil_div(count, FIRST_SUBSETS), _ceil_div(self.subset_size, SPLIT_FACTOR)
        )
        size = jnp.where(self.phase == SCALING, 1, jnp.maximum(size, 1))  # screening tests single variables
        is_finished = needs_pivot & ~self.pending.any()
        return self._replace(
            phase=jnp.where(is_finished, IDLE, jnp.minimum(self.phase + 1, SPLITTING)),
            done=jnp.int32(0),
            needed=2 * _ceil_div(count, size) + 2,
            subset=jnp.where(tested, (jnp.cumsum(tested, dtype=jnp.int32) - 1) // size, NO_SUBSET),
            subset_size=size,
            pivot=pivot,
        )


def _cancelled_magnitude(scores: Array) -> Array:
    """The magnitude at which the scores were rounded, judged by the last binary digit that any of them uses.

    A score near 0 may be the difference of two large terms. It is then a multiple of their rounding unit.
    """
    finfo, is_usable = jnp.finfo(scores.dtype), jnp.isfinite(scores) & (scores != 0)
    bits = lax.bitcast_convert_type(scores, f"int{finfo.bits}") | (1 << finfo.nmant)
    unused_digits_factor = (bits & -bits).astype(scores.dtype)  # the lowest bit that is set
    magnitude = jnp.where(is_usable, abs(scores) * unused_digits_factor, jnp.inf).min()
    # Scores that use less than half of their digits are more likely the levels of a step function.
    largest = jnp.where(is_usable, abs(scores), 0).max()
    return jnp.where(magnitude * finfo.eps**0.5 < largest, magnitude, 0)


def _ceil_div(count: Array, divisor: Array | int) -> Array:
    """The quotient, rounded up."""
    return -(-count // divisor)
