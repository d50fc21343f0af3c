"""A coordinate search on all axes at once, from exact gradients.

A gradient holds a derivative for every axis. So all coordinates cross their windows together, each from a
phase of its own, and each partial derivative is integrated along its own axis. For a sum of terms in one
variable each, that gives all n lines through the best point. For any other function it gives an estimate,
which is better the fewer coordinates move. Only the true values of the points that it suggests count.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, short_scan
from jaxmonkey.core.xla.kernels import row

# A sweep takes one entry of each row, with chances that follow what the entry has gained. The first sweep
# takes the first column. A window of 0 stands for one that shrinks for as long as it gains.
WINDOW, POINTS, MOVING = range(3)
CHOICES = np.array(
    [
        [1, 1 / 4, 1 / 16, 0],  # how far a coordinate goes each way, as a share of its width
        [256, 32, 96, 768],  # the gradients of the sweep
        [1, 1, 1 / 4, 1 / 16],  # the share of the coordinates that move
    ]
)
FIRST_FINE_WINDOW = 1 / 128
LEAST_CHANCE = 0.03  # relative to that of an entry which always gains
CANDIDATES = 4  # points that are evaluated at the end of a sweep


class Integrals(NamedTuple):
    """Each field has an entry for each axis. Heights are measured from the sweep's first point."""

    gradient: Array  # at the last point
    height: Array
    lowest: Array
    lowest_at: Array
    at_centre: Array  # the lowest height within a step of the centre


class Windows(NamedTuple):
    """A coordinate goes from its phase to one end of its window, to the other, and back."""

    centre: Array  # the best point when the sweep began
    lower: Array
    width: Array  # 0 for a coordinate that is held
    phase: Array

    def at(self, number: Array, points: Array) -> Array:
        turns = self.phase + number.astype(points.dtype) / points
        across = 2 * abs(turns - jnp.round(turns))
        # It lingers a little at the ends, so that a minimum on a bound is met exactly.
        return self.lower + self.width * jnp.clip(0.5 + (across - 0.5) * (1 + 4 / points), 0, 1)

    def step(self, points: Array) -> Array:
        return 2 * self.width / points


class Bandit(NamedTuple):
    chosen: Array  # a column for each row of CHOICES
    credits: Array  # shaped like CHOICES: a fading mean of the rewards, from 0 to 1
    usual_pace: Array  # the recent gain for each evaluation
    fine_window: Array
    failures: Array  # sweeps in a row that gained nothing


class GradientSweepState(NamedTuple):
    windows: Windows
    integrals: Integrals
    bandit: Bandit
    done: Array  # evaluations of this sweep
    record: Array  # the best score before the current batch
    gain: Array  # of this sweep
    successes: Array  # sweeps that gained


@dataclasses.dataclass(frozen=True)
class GradientSweep(Part):
    rows: int

    def needs(self, search: Evaluator) -> Needs:
        return Needs(gradients=self.rows)

    def init(self, search: Evaluator, x: Array) -> GradientSweepState:
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        bandit = Bandit(
            chosen=jnp.zeros(len(CHOICES), jnp.int32),
            credits=jnp.full(CHOICES.shape, 0.5, x.dtype),
            usual_pace=zero,
            fine_window=zero + FIRST_FINE_WINDOW,
            failures=none,
        )
        windows, integrals = Windows(x, x, zeros, zeros), Integrals(zeros, zeros, zeros, x, zeros)
        return GradientSweepState(
            windows, integrals, bandit, done=none, record=zero, gain=zero, successes=none
        )

    def propose(
        self, search: Evaluator, state: GradientSweepState, rng: Stream
    ) -> tuple[GradientSweepState, Proposal]:
        windows = only_if(state.done == 0, lambda _: _windows(search, state.bandit, rng), state.windows)
        state = state._replace(windows=windows, record=search.best.score)
        points, numbers = self._points(state), state.done + jnp.arange(self.rows, dtype=jnp.int32)
        is_sweeping = state.done < points
        batch = windows.at(numbers[:, None], points)
        batch = only_if(~is_sweeping, lambda _: self._candidates(search, state, rng), batch)
        wanted = jnp.where(is_sweeping, self.rows, min(self.rows, CANDIDATES))
        return state, Proposal(batch, wanted, with_gradient=is_sweeping)

    def learn(
        self, search: Evaluator, state: GradientSweepState, reply: Reply, rng: Stream
    ) -> GradientSweepState:
        points = self._points(state)

        def integrate(integrals: Integrals) -> Integrals:
            def add(integrals: Integrals, sample: tuple[Array, Array, Array]) -> tuple[Integrals, None]:
                return _integrated(integrals, state.windows, points, *sample), None

            numbers = state.done + jnp.arange(self.rows, dtype=jnp.int32)
            gradients = jnp.nan_to_num(reply.gradient, posinf=0, neginf=0)  # type: ignore[arg-type]
            samples: Any = numbers, gradients, reply.score < jnp.inf
            return short_scan(add, integrals, samples)[0]

        gain = jnp.where(search.best.score < state.record, state.record - search.best.score, 0)
        return state._replace(
            integrals=only_if(state.done < points, integrate, state.integrals),
            done=state.done + self.rows,
            gain=state.gain + gain,
        )

    def adapt(self, search: Evaluator, state: GradientSweepState, rng: Stream) -> GradientSweepState:
        def finish(state: GradientSweepState) -> GradientSweepState:
            rounding = 100 * jnp.finfo(search.space.dtype).eps * abs(search.best.score)
            pace = jnp.where(state.gain > rounding, state.gain / state.done, 0)
            bandit = _rewarded(state.bandit, pace, self._points(state), rng.split(2)[1])
            return state._replace(
                bandit=bandit, done=jnp.int32(0), gain=0 * pace, successes=state.successes + (pace > 0)
            )

        return only_if(state.done >= self._points(state) + CANDIDATES, finish, state)

    def iteration_ends(self, search: Evaluator, state: GradientSweepState, used: Array) -> Array:
        return state.done == 0

    def scope(self, search: Evaluator, state: GradientSweepState) -> Array:
        """Each sweep in a row that gains nothing is evidence that the problem is not separable."""
        return (3 / (3 + state.bandit.failures.astype(search.space.dtype))) ** 2

    def attempts(self, state: GradientSweepState) -> Array:
        return state.successes

    def _points(self, state: GradientSweepState) -> Array:
        """Of the sweep, in whole batches."""
        whole = np.ceil(CHOICES[POINTS] / self.rows) * self.rows
        return row(whole.astype(state.gain.dtype), state.bandit.chosen[POINTS])

    def _candidates(self, search: Evaluator, state: GradientSweepState, rng: Stream) -> Array:
        """The best point, with ever fewer coordinates moved to their lowest places.

        The first moves them all. The second leaves those that are in the right valley already, where a
        descent may have placed them more exactly. The others trust only the largest predicted gains.
        """
        windows, integrals, points = state.windows, state.integrals, self._points(state)
        is_known = (windows.width > 0) & (integrals.lowest < jnp.inf)
        is_far = is_known & (abs(integrals.lowest_at - windows.centre) > windows.step(points))
        gains = jnp.where(is_far, jnp.nan_to_num(integrals.at_centre - integrals.lowest, posinf=0), 0)
        mean, largest = gains.sum() / jnp.maximum(is_far.sum(), 1), gains.max()
        numbers = (state.done - points.astype(jnp.int32) + jnp.arange(self.rows, dtype=jnp.int32))[:, None]
        least_gain = jnp.where(numbers == 1, 0, jnp.where(numbers == 2, mean, (mean + largest) / 2))
        moves = jnp.where(numbers == 0, is_known, is_far & (gains >= least_gain))
        moves &= (numbers < CANDIDATES) | rng.chance(0.5, moves.shape) if self.rows > CANDIDATES else True
        return jnp.where(moves, integrals.lowest_at, search.best.x)


def _windows(search: Evaluator, bandit: Bandit, rng: Stream) -> Windows:
    space, centre = search.space, search.best.x
    window, _, moving = (row(CHOICES[k].astype(space.dtype), bandit.chosen[k]) for k in range(len(CHOICES)))
    phase, draw = rng.split(2)[0].uniforms(2, space.dim)
    moves = draw <= jnp.maximum(moving, draw.min())
    if space.integers is not None:  # they have no derivative
        moves &= ~space.integers
    reach = jnp.where(moves, jnp.where(window > 0, window, bandit.fine_window) * space.width, 0)
    lower, upper = space.clip(centre - reach), space.clip(centre + reach)
    return Windows(centre, lower, upper - lower, phase)


def _integrated(
    old: Integrals, windows: Windows, points: Array, number: Array, gradient: Array, is_finite: Array
) -> Integrals:
    """With one more point, by the trapezoidal rule."""
    x, is_first = windows.at(number, points), number == 0
    move = jnp.where(is_first, 0, x - windows.at(number - 1, points))
    height = jnp.where(is_first, 0, old.height + move * (old.gradient + gradient) / 2)
    # Where the derivative changes sign, the bottom is where the secant crosses zero.
    dips = (old.gradient * move < 0) & (gradient * move > 0)
    back = jnp.where(dips, move * gradient / (gradient - old.gradient), 0)
    # A derivative that is not finite arrives as 0. If the value failed too, this coordinate may be why.
    bottom = jnp.where(is_finite | (gradient != 0), height - back * gradient / 2, jnp.inf)
    lowest, at_centre = (jnp.where(is_first, jnp.inf, heights) for heights in (old.lowest, old.at_centre))
    is_central = abs(x - back - windows.centre) <= windows.step(points)
    return Integrals(
        gradient=gradient,
        height=jnp.nan_to_num(height),
        lowest=jnp.where(bottom < lowest, bottom, lowest),
        lowest_at=jnp.where(bottom < lowest, x - back, old.lowest_at),
        at_centre=jnp.where(is_central & (bottom < at_centre), bottom, at_centre),
    )


def _rewarded(bandit: Bandit, pace: Array, points: Array, rng: Stream) -> Bandit:
    """Credit the choices of a sweep that gained at this `pace`, and draw those of the next."""
    pace = jnp.minimum(pace, jnp.finfo(pace.dtype).max / 4)
    reward = jnp.where(pace > 0, pace / (pace + bandit.usual_pace), 0)
    was_chosen = bandit.chosen[:, None] == jnp.arange(CHOICES.shape[1])
    credits = jnp.where(was_chosen, (bandit.credits + reward) / 2, bandit.credits)
    # A choice that takes many gradients is drawn less often.
    costs = np.where(np.arange(len(CHOICES))[:, None] == POINTS, np.sqrt(CHOICES[POINTS]), 1).astype(
        pace.dtype
    )
    chances = jnp.cumsum((credits**2 + LEAST_CHANCE) / costs, axis=1)
    chosen = (chances < rng.uniform((len(CHOICES), 1)) * chances[:, -1:]).sum(axis=1, dtype=jnp.int32)

    # The next fine window spans two steps of this one.
    finer = bandit.fine_window * 8 / points
    finer = jnp.where((pace > 0) & (finer > jnp.finfo(pace.dtype).eps), finer, FIRST_FINE_WINDOW)
    was_fine = row(CHOICES[WINDOW] == 0, bandit.chosen[WINDOW])
    return Bandit(
        chosen=chosen,
        credits=credits,
        usual_pace=jnp.where(pace > 0, pace, bandit.usual_pace / 4),
        fine_window=jnp.where(was_fine, finer, bandit.fine_window),
        failures=jnp.where(pace > 0, 0, bandit.failures + 1),
    )
