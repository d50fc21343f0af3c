"""Sequential quadratic programming in a trust region, after Fletcher's Sl1QP, from one start after another.

A descent alternates probes, which measure the slopes of all functions, and trials of the step that a
quadratic programme plans. A trial that a constraint's bend spoils is planned again, with that bend known.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import matmul, row
from jaxmonkey.methods.constrained.qp import QuadraticProgram, solve
from jaxmonkey.methods.constrained.sqp_model import Model

STARTING, PROBING, MEASURED, PLANNING, TRYING, ENDED = range(6)
FIRST_RADIUS = 1.0
WIDEST_PROBE = 0.01
CORRECTIONS = 2  # of one trial
HOPELESS = 1e-4  # a descent ends when it expects less than this share of what it lacks to be the best


class Descent(NamedTuple):
    phase: Array
    age: Array  # steps taken
    feasible: Array
    radius: Array
    probe: Array  # the length of a difference
    probed: Array  # axes
    caution: Array  # how far inside its inequalities it aims, in rounding errors
    step: Array  # being tried, or last taken
    promise: Array  # the fall in merit that the model expects of it
    met: Array  # whether it meets the linear constraints
    bend: Array  # by how much the last trial's constraints missed their linear model
    corrections: Array
    failures: Array  # trials in a row that were turned down
    shy: Array  # of the bounds, since a function failed at one: think of log(0)


class Slide(NamedTuple):
    model: Model
    descent: Descent
    measured: Array  # slopes, a row for each axis
    exact: Array  # the same from JAX, where finite
    record: Array  # the best score that it has found itself
    hint: Array  # a point that another part has tried lately
    descents: Array  # that have ended
    fruitless: Array  # descents since one was the best
    laps: Array  # among integers, a descent ends the turn: only other parts move those

    def invalidated(self, changed: Array) -> "Slide":
        """It starts again at the best point."""
        descent = select(changed, _new_descent(self.model, self.descent.probe * 0), self.descent)
        return self._replace(descent=descent, record=jnp.where(changed, jnp.inf, self.record))


@dataclasses.dataclass(frozen=True)
class SQP(Part):
    rows: int
    gradients: bool = False
    filled: bool = False

    def needs(self, search: Evaluator) -> Needs:
        return Needs(gradients=self.takes_gradients(search), jacobian=True)

    def takes_gradients(self, search: Evaluator) -> bool:
        return self.gradients and search.objective.differentiable and not search.objective.hosted

    def passes(self, state: Slide) -> Array:
        return state.laps

    def init(self, search: Evaluator, x: Array) -> Slide:
        model, zero = Model.blank(x, 1 + len(search.objective.equality_mask)), jnp.int32(0)
        descent = _new_descent(model, jnp.asarray(0, x.dtype))
        return Slide(model, descent, model.slopes.T, model.slopes.T, search.best.score, x, zero, zero, zero)

    def demand(self, search: Evaluator, state: Slide) -> Any:
        """Nearly all until its first descent ends, and less and less while new ones find nothing better."""
        fading = jnp.maximum(20 / (20 + state.fruitless.astype(search.space.dtype)), 0.1)
        return jnp.where(state.descents == 0, 10, fading)

    def propose(self, search: Evaluator, state: Slide, rng: Stream) -> tuple[Slide, Proposal]:
        space, descent, best, phase = search.space, state.descent, search.best, state.descent.phase
        overtaken = best.score + jnp.finfo(space.dtype).eps ** 0.5 * abs(best.score) < state.record
        x = best.x
        if space.integers is not None:  # a point that is answered from memory lacks its constraints' values
            x = jnp.where(_mobile(space), _neighbours(space, x, 100 * jnp.finfo(space.dtype).eps), x)
        x = jnp.where((phase == STARTING) & overtaken, x, state.model.x)
        width, along = _width(space), _probed_axes(space, descent, self.rows)
        probes, wanted = jnp.where(along, _neighbours(space, x, descent.probe), x), along.any(axis=1).sum()
        if self.takes_gradients(search):
            probes, wanted = jnp.broadcast_to(x, along.shape), jnp.int32(1)
        points = jnp.where(phase == PROBING, probes, x + self.ladder(space)[:, None] * descent.step * width)
        wanted = jnp.where(phase == PROBING, jnp.maximum(wanted, 1), 1)
        if self.filled:  # the other rows look around, near and far
            sizing, drawing = rng.split(3)[:2]
            radii = 10 ** sizing.uniform((self.rows, 1), -4, -0.5) * space.width
            spare = (jnp.arange(self.rows) >= wanted) & (phase != TRYING)
            points = jnp.where(spare[:, None], x + radii * drawing.normal(along.shape), points)
        proposal = Proposal(points, wanted, (phase == PROBING) & (descent.probed == 0), unprojected=True)
        return state._replace(model=state.model._replace(x=x)), proposal

    def ladder(self, space: Space) -> Array:
        """The shares of a step that a full batch tries."""
        return jnp.asarray(0.5 ** (np.arange(self.rows) * min(1, 8 / self.rows)), space.dtype)

    def tell(self, search: Evaluator, state: Slide, reply: Reply, own: Array, rng: Stream) -> Slide:
        first = reply.samples.x[0]
        # The run's first point is this part's too, and is not paid for twice.
        own |= (state.descent.phase == STARTING) & reply.done[0] & (first == state.model.x).all()
        state = state._replace(hint=jnp.where(own | ~reply.done[0], state.hint, first))
        return super().tell(search, state, reply, own, rng)

    def learn(self, search: Evaluator, state: Slide, reply: Reply, rng: Stream) -> Slide:
        samples, phase = reply.samples, state.descent.phase
        numbers = samples.score[:, None]
        if search.constrained:
            numbers = jnp.column_stack([samples.value, samples.constraints])  # type: ignore[list-item]
        least = reply.score.min()
        leads = least + jnp.finfo(least.dtype).eps ** 0.5 * abs(least) < state.record
        state = state._replace(
            record=jnp.minimum(state.record, least), fruitless=jnp.where(leads, 0, state.fruitless)
        )
        model, descent = self.tried(search, state, reply, numbers)
        probed = self.probed(search, state, reply, numbers)
        return select(phase == PROBING, probed, state._replace(model=model, descent=descent))

    def probed(self, search: Evaluator, state: Slide, reply: Reply, numbers: Array) -> Slide:
        space, model, descent = search.space, state.model, state.descent
        along, width = _probed_axes(space, descent, self.rows), _width(space)
        lengths = (along * (reply.samples.x - model.x) / width).sum(axis=1, keepdims=True)
        slopes = jnp.nan_to_num((numbers - model.numbers) / lengths, nan=0, posinf=0, neginf=0)
        measured = jnp.where(along.any(axis=0)[:, None], row(slopes, along.argmax(axis=0)), state.measured)
        exact = jnp.full_like(model.slopes, jnp.inf)
        if reply.jacobian is not None:
            exact = exact.at[1:].set(reply.jacobian)
        probed = descent.probed + self.rows
        if self.takes_gradients(search):
            exact, measured, probed = exact.at[0].set(reply.gradient), state.measured, probed + space.dim
        exact = jnp.where(descent.probed == 0, (exact * width).T, state.exact)
        complete = probed >= _mobile(space).sum()
        # A rounded value hides a short step.
        blind = complete & (measured[:, 0] == 0).all() & (descent.probe < WIDEST_PROBE)
        blind &= (not self.takes_gradients(search)) & _mobile(space).any()
        descent = descent._replace(
            phase=jnp.where(complete & ~blind, MEASURED, PROBING).astype(jnp.int32),
            probed=jnp.where(complete, 0, probed),
            probe=jnp.where(blind, jnp.minimum(1000 * descent.probe, WIDEST_PROBE), descent.probe),
        )
        return state._replace(descent=descent, measured=measured, exact=exact)

    def tried(self, search: Evaluator, state: Slide, reply: Reply, numbers: Array) -> tuple[Model, Descent]:
        """After the first point of a descent, or a trial."""
        space, model, descent, equal = (
            search.space,
            state.model,
            state.descent,
            search.objective.equality_mask,
        )
        starting, margins = descent.phase == STARTING, _margins(search, model, descent)
        valid = reply.done & jnp.isfinite(numbers).all(axis=1)
        penalties, penalty = (model.penalty(n[..., 1:] + margins, equal) for n in (numbers, model.numbers))
        falls = jnp.where(valid, model.numbers[0] - numbers[:, 0] + (penalty - penalties), -jnp.inf)
        k = jnp.where(starting, 0, jnp.argmax(falls)) if self.filled else 0
        x, found, promise = (
            row(reply.samples.x, k),
            row(numbers, k),
            descent.promise * row(self.ladder(space), k),
        )
        step = (x - model.x) / _width(space)
        ratio, length = (row(falls, k) + _noise(search, model)) / promise, abs(descent.step).max()
        length *= row(self.ladder(space), k)
        linear = model.numbers[1:] + matmul(model.slopes[1:], step)
        spoilt = row(penalties, k) - model.penalty(linear + margins, equal)
        corrects = (
            (ratio < 0.7) & (spoilt > 0.5 * (1 - ratio) * promise) & (descent.corrections < CORRECTIONS)
        )
        corrects &= ~starting & row(valid, k)
        moves = row(valid, k) & (starting | (~corrects & (ratio > 0.01)))
        grown = jnp.where(ratio > 0.7, jnp.clip(descent.radius, 2.5 * length, 30 * length), length)
        shrunk = length * jnp.where(descent.failures < 2, 0.35, 0.1)
        bounded = (
            _mobile(space) & (jnp.minimum(x - space.floor, space.ceiling - x) < 1e-6 * space.width)
        ).any()
        scared = ~row(valid, k) & bounded & ~descent.shy
        radius = jnp.where(corrects | scared, descent.radius, jnp.where(moves, grown, shrunk))
        descent = descent._replace(
            phase=jnp.where(moves, PROBING, jnp.where(starting, ENDED, PLANNING)).astype(jnp.int32),
            age=descent.age + (moves & ~starting),
            feasible=jnp.where(moves, search.feasible(row(reply.score, k)), descent.feasible),
            radius=jnp.where(starting, FIRST_RADIUS, radius),
            probe=jnp.maximum(descent.probe, jnp.finfo(space.dtype).eps ** 0.5),
            step=step,
            bend=jnp.where(corrects, found[1:] - linear, 0),
            corrections=jnp.where(corrects, descent.corrections + 1, 0),
            failures=jnp.where(moves, 0, descent.failures + ~corrects),
            shy=descent.shy | scared,
        )
        x, found = select(moves, (x, found), (model.x, model.numbers))
        return model._replace(x=x, numbers=found), descent

    def adapt(self, search: Evaluator, state: Slide, rng: Stream) -> Slide:
        def measure(state: Slide) -> Slide:
            slopes = jnp.where(jnp.isfinite(state.exact), state.exact, state.measured).T
            descent, slopes = state.descent, jnp.where(_mobile(search.space), slopes, 0)
            model = state.model.with_slopes(slopes, descent.step, descent.age, descent.met)
            return state._replace(model=model, descent=descent._replace(phase=jnp.int32(PLANNING)))

        state = only_if(state.descent.phase == MEASURED, measure, state)
        state = only_if(state.descent.phase == PLANNING, lambda state: _planned(search, state), state)
        return only_if(state.descent.phase == ENDED, lambda state: _restarted(search, state, rng), state)


def _planned(search: Evaluator, state: Slide) -> Slide:
    space, model, descent, equal = search.space, state.model, state.descent, search.objective.equality_mask
    limits, radius = model.numbers[1:] + _margins(search, model, descent), descent.radius * _mobile(space)
    reach = jnp.where(descent.shy, 0.9, 1) / _width(space)
    lower, upper = ((end - model.x) * reach for end in (space.floor, space.ceiling))
    region = jnp.maximum(lower, -radius), jnp.minimum(upper, radius)
    programme = QuadraticProgram(
        model.slopes[0], model.curvature, limits + descent.bend, model.slopes[1:], *region
    )
    step, multipliers, met = solve(programme, equal)
    corrected = descent.corrections > 0  # it answers for the first plan's promise
    model = select(corrected, model, model.with_multipliers(multipliers))
    changes, penalty = matmul(model.slopes, step), model.penalty(limits, equal)
    promise = penalty - model.penalty(limits + changes[1:], equal) - changes[0]
    promise = jnp.where(corrected, descent.promise, promise - matmul(step, matmul(model.curvature, step)) / 2)
    settled = ~(promise > _noise(search, model))
    lacking = jnp.maximum(model.numbers[0] + penalty - search.best.score, penalty)
    eps = jnp.finfo(space.dtype).eps
    ends = (
        (settled & descent.feasible)
        | ~((promise >= HOPELESS * lacking) | settled)
        | ~(descent.radius > jnp.where(descent.feasible, descent.probe / 100, eps))
        | (descent.age > 100 + 10 * space.dim)
        | (descent.caution > 1000)
    )
    descent = descent._replace(
        phase=jnp.where(ends, ENDED, TRYING).astype(jnp.int32),
        caution=jnp.where(settled, 4 * descent.caution, descent.caution),
        step=step,
        promise=jnp.maximum(promise, _noise(search, model)),
        met=jnp.where(corrected, descent.met, met),
    )
    return state._replace(model=model, descent=descent)


def _restarted(search: Evaluator, state: Slide, rng: Stream) -> Slide:
    """The next start: anywhere, where another part is searching, or the best with a few new coordinates."""
    space, (placing, choosing, mixing) = search.space, rng.split(3)[2].split(3)
    choice, anywhere = choosing.uniform(), space.sample(placing)
    turns = mixing.uniform((space.dim,))
    kicked = jnp.where(turns <= jnp.maximum(turns.min(), 1.5 / space.dim), anywhere, search.best.x)
    hinted = (choice < 0.25) & (state.hint != search.best.x).any()
    x = jnp.where(hinted, state.hint, jnp.where(choice < 0.6, kicked, anywhere))
    return state._replace(
        model=state.model._replace(x=x),
        descent=_new_descent(state.model, state.descent.probe * 0),
        hint=jnp.where(hinted, anywhere, state.hint),
        descents=state.descents + 1,
        fruitless=state.fruitless + 1,
        laps=state.laps + (space.integers is not None),
    )


def _new_descent(model: Model, zero: Array) -> Descent:
    none, no, step, bend = jnp.int32(0), jnp.array(False), jnp.zeros_like(model.x), model.weights * 0
    return Descent(
        jnp.int32(STARTING), none, no, zero, zero, none, zero + 1, step, zero, no, bend, none, none, no
    )


def _width(space: Space) -> Array:
    return jnp.broadcast_to(space.nonzero_width, (space.dim,))


def _mobile(space: Space) -> Array:
    mobile = jnp.broadcast_to(space.width > 0, (space.dim,))
    return mobile if space.integers is None else mobile & ~space.integers


def _probed_axes(space: Space, descent: Descent, rows: int) -> Array:
    """For each row of a batch, a mask of the axis along which it probes, if any."""
    mobile = _mobile(space)
    return mobile & (jnp.cumsum(mobile) - 1 == descent.probed + jnp.arange(rows)[:, None])


def _neighbours(space: Space, x: Array, probe: Any) -> Array:
    length = probe * _width(space) * jnp.sqrt(jnp.maximum(abs(x) / _width(space), 1))
    return jnp.where(x + length <= space.ceiling, x + length, x - length)


def _rounding(search: Evaluator, model: Model) -> Array:
    """About the error in each function's value."""
    sizes = abs(model.numbers) + matmul(abs(model.slopes), abs(model.x) / _width(search.space))
    return jnp.finfo(sizes.dtype).eps * sizes


def _noise(search: Evaluator, model: Model) -> Array:
    """About the error in the merit."""
    return 2 * _rounding(search, model)[0] + jnp.finfo(model.x.dtype).tiny


def _margins(search: Evaluator, model: Model, descent: Descent) -> Array:
    """Inequalities have no tolerance, so it aims just inside; with `keep_feasible`, by more than a probe."""
    equal, guarded = search.objective.constraint_masks()
    margins = jnp.where(equal, 0, descent.caution * _rounding(search, model)[1:])
    if not guarded.any():
        return margins
    probes = abs(_neighbours(search.space, model.x, descent.probe) - model.x) / _width(search.space)
    return margins + jnp.where(guarded, 1.5 * abs(model.slopes[1:] * probes).max(axis=1), 0)
