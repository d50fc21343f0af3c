"""One local descent, as a state that advances by whatever rows of a batch it is given.

A walker alternates two phases: it measures the gradient at its point, and it searches along a line. With
exact gradients every trial brings its own, so only the first point of a descent needs the first phase.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import minima
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.xla.control_flow import select
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.local import differences
from jaxmonkey.methods.local.curvature import Optax, QuasiNewton
from jaxmonkey.methods.local.differences import Differences
from jaxmonkey.methods.local.levenberg_marquardt import LevenbergMarquardt
from jaxmonkey.methods.local.line_search import LineSearch
from jaxmonkey.objective.records import cast_like, with_precision

# A gradient by differences costs n trials, so its line search had better be nearly exact.
FLATNESS_WITH_DIFFERENCES, FLATNESS_WITH_GRADIENTS = 0.15, 0.7
STALE_STEP = 0.05  # L-BFGS drops its pairs when the line search keeps less than this share of a step
LEAST_AGREEMENT = 0.1  # a step should gain this share of what the gradient predicts


class Walker(NamedTuple):
    x: Array
    score: Array  # of x; infinite while it is unknown
    gradient: Array | None  # if it is exact: at x, or at the line search's best trial
    differences: Differences  # for a gradient that is not exact, or is not finite
    memory: Any  # the model of the curvature
    line: LineSearch
    has_gradient: Array  # the gradient at x is complete, and the next step is yet to be chosen
    has_step: Array  # the line search is over, and the walker is yet to move
    continued: Array  # whether its own last step led to x
    failures: Array  # steps in a row that gained nothing
    doubts: Array  # steps in a row that gained far less than the gradient predicted
    hessian: Array | None = None  # Gauss-Newton's, beside an exact `gradient`


class Move(NamedTuple):
    gain: Array
    ends: Array  # whether the descent can gain no more
    is_minimum: Array  # whether it has ended at a local minimum


@dataclasses.dataclass(frozen=True)
class Descent:
    rule: QuasiNewton | LevenbergMarquardt | Optax
    exact: bool  # whether gradients come from JAX
    detects_noise: bool = False  # whether to widen the differences when steps disagree with them
    rows: int = 1  # that it has in a batch
    trials: int = 1  # the lengths that a line search tries at a time
    looks_ahead: bool = False  # whether the differences at a trial go in the same batch
    sketch: int = 0  # the residuals of each point, if Gauss-Newton's Hessian comes from differences

    @classmethod
    def of(cls, search: Evaluator, rule: QuasiNewton, exact: bool, **fields: Any) -> "Descent":
        """With Levenberg-Marquardt's steps where the objective allows them, and else the `rule`'s."""
        objective = search.objective
        if objective.gives_hessians if exact else objective.sketch:
            return cls(LevenbergMarquardt(search.space), exact, sketch=objective.sketch, **fields)
        return cls(rule, exact, **fields)

    @property
    def is_gauss_newton(self) -> bool:
        return isinstance(self.rule, LevenbergMarquardt)

    @staticmethod
    def can_be_exact(search: Evaluator) -> bool:
        # Points are projected onto equalities before they are scored, which only differences can see.
        objective = search.objective
        return objective.differentiable and not (objective.equalities or objective.guarded)

    def start(self, space: Space, x: Array, score: Any = jnp.inf) -> Walker:
        score, no, zero = jnp.asarray(score, space.dtype), jnp.array(False), jnp.int32(0)
        return Walker(
            x=x,
            score=score,
            gradient=jnp.zeros_like(x) if self.exact else None,
            differences=Differences.blank(space, self.sketch).started(score),
            memory=with_precision(self.rule.init(x), space.dtype),
            line=LineSearch.along(jnp.zeros_like(x), jnp.zeros_like(score), score, going=no),
            has_gradient=no,
            has_step=no,
            continued=no,
            failures=zero,
            doubts=zero,
            hessian=jnp.zeros((len(x), len(x)), x.dtype) if self.exact and self.is_gauss_newton else None,
        )

    def propose(self, space: Space, walker: Walker) -> tuple[Array, Array, Array]:
        """Its points, a mask of those that it wants, and a mask of those whose gradients it wants."""
        line, table, numbers = walker.line, walker.differences, jnp.arange(self.rows, dtype=jnp.int32)
        is_trial = line.going & (numbers < self.trials)
        is_exact = self._is_exact(walker) & ~line.going
        # The rows after the trials take the differences at the first, in the hope that it will be accepted.
        centre = space.clip(walker.x + line.length * line.step) if self.looks_ahead else walker.x
        centre = jnp.where(line.going, centre, walker.x)
        entries = jnp.where(line.going, numbers - self.trials + 1, table.done + numbers)
        is_measured = (entries < table.size) & (~line.going | self.looks_ahead)
        measured = jax.vmap(differences.point, (None, None, None, 0))(
            space, centre, table.spacing, entries * ~is_exact
        )
        trials = walker.x + line.lengths(self.rows, self.trials)[:, None] * line.step
        wanted = is_trial | jnp.where(is_exact, numbers == 0, is_measured)
        return jnp.where(is_trial[:, None], trials, measured), wanted, is_trial | is_exact

    def learn(self, search: Evaluator, walker: Walker, reply: Reply) -> Walker:
        """After a batch with its own rows. If none of them was evaluated, it stays as it is."""
        old_line, table = walker.line, walker.differences
        searches, measures = reply.done[0] & old_line.going, reply.done[0] & ~old_line.going
        line, winner = old_line.after(search, walker.score, reply.score[: self.trials], self._flatness())
        line, winner = select(searches, (line, winner), (old_line, jnp.int32(0)))
        walker = walker._replace(line=line, has_step=searches & ~line.going)
        is_new_best = line.best_length != old_line.best_length

        is_first = measures & self._is_exact(walker)
        if self.exact:
            derivatives = jax.tree.map(lambda field: row(field, winner), (reply.gradient, reply.hessian))
            gradient, hessian = select(is_first | is_new_best, derivatives, (walker.gradient, walker.hessian))
            walker = walker._replace(gradient=gradient, hessian=hessian)
            table = table._replace(done=jnp.where(is_first, 0, table.done))
        if self.looks_ahead:
            ahead = table.about_first_row(reply, self.trials)
            table = select(
                searches, select(is_new_best & (winner == 0), ahead, ahead._replace(done=jnp.int32(0))), table
            )
        table = table.with_samples(reply.samples, jnp.where(measures, reply.done.sum(dtype=jnp.int32), 0))

        score = jnp.where(measures, table.scores[0], walker.score)
        # There is no gradient to measure at a point that is not feasible.
        is_complete = self._is_complete(search, table) | self._is_exact(walker) | ~search.feasible(score)
        return walker._replace(score=score, differences=table, has_gradient=measures & is_complete)

    def is_between_steps(self, walker: Walker) -> Array:
        """Whether it could go elsewhere without throwing away the evaluations of an unfinished step."""
        is_measuring = ~walker.line.going & (walker.differences.done > 1)
        return jnp.array(True) if self.exact else ~is_measuring & (~walker.line.going | self.looks_ahead)

    def aimed(self, search: Evaluator, walker: Walker) -> Walker:
        """With the gradient at hand: update the curvature, and begin a line search."""
        space, x, gradient, hessian = search.space, walker.x, walker.gradient, walker.hessian
        quotients, from_sketch = differences.gradient_and_hessian(search, x, walker.differences)
        gradient = quotients if gradient is None else jnp.where(jnp.isfinite(gradient), gradient, quotients)
        hessian = from_sketch if hessian is None else hessian
        feasible = search.feasible(walker.score)
        blocked = ((x <= space.floor) & (gradient > 0)) | ((x >= space.ceiling) & (gradient < 0))
        gradient = jnp.where(blocked | ~feasible, 0, gradient)
        memory: Any
        if isinstance(self.rule, LevenbergMarquardt):
            assert hessian is not None
            # For a sum of squares, this is a lower bound on the diagonal.
            hessian = jnp.where(jnp.isfinite(hessian), hessian, jnp.diag(gradient**2 / (2 * walker.score)))
            step, memory = self.rule.step(walker.memory, x, gradient, hessian, walker.continued)
        else:
            step, memory = self.rule.step(walker.memory, x, walker.score, gradient, walker.continued)
        # Even a step of length 0 takes a trial, so that every line search ends in the same place.
        line = LineSearch.along(step, (gradient * step).sum(), walker.score, going=jnp.array(True))
        return walker._replace(
            memory=cast_like(memory, walker.memory),
            line=line,
            differences=walker.differences._replace(spacing=walker.differences.next_spacing),
            has_gradient=jnp.array(False),
        )

    def moved(self, search: Evaluator, walker: Walker) -> tuple[Walker, Move]:
        """After a line search: go to its best point."""
        space, line, eps = search.space, walker.line, jnp.finfo(search.space.dtype).eps
        x, score = space.clip(walker.x + line.best_length * line.step), line.best_score
        gain = jnp.where(score < jnp.inf, abs(walker.score - score), 0)
        stride = abs((x - walker.x) / space.nonzero_width).max()
        planned = abs(line.step / space.nonzero_width).max()
        failures = jnp.where(gain > 4 * eps * abs(score), 0, walker.failures + 1)
        # The first failure brings central differences, and the second a step of steepest descent.
        forgets = (failures == 2) | (self.rule.may_be_stale(walker.memory) & (stride < STALE_STEP * planned))

        old_table, doubts = walker.differences, walker.doubts
        table = old_table.refined(stride)
        if self.detects_noise and not self.exact:
            agrees = gain * planned > -LEAST_AGREEMENT * line.slope * stride
            doubts = jnp.where(agrees, 0, doubts + 1)
            table, forgets = table.coarsened(old_table, stride, doubts == 2), forgets | (doubts == 2)
        table = table.started(score)
        if self.looks_ahead:  # the differences at `x` may be there already, with the old spacing
            is_there = (old_table.done > 0) & (failures == 0) & (doubts != 2)
            measured = table._replace(
                scores=old_table.scores,
                residuals=old_table.residuals,
                done=old_table.done,
                spacing=old_table.spacing,
            )
            table = select(is_there, measured, table)
        walker = walker._replace(
            x=x,
            score=score,
            differences=table,
            memory=select(forgets, cast_like(self.rule.init(x), walker.memory), walker.memory),
            has_gradient=self._is_exact(walker) | (table.missing <= 0),
            has_step=jnp.array(False),
            continued=jnp.array(True),
            failures=failures,
            doubts=doubts,
        )
        # A trial that failed this near to the end shows a wall, of NaN or of a constraint.
        at_wall = minima.are_near(space, x, x + line.wall_length * line.step) & (line.wall_length < jnp.inf)
        ends = (failures >= 3) | ~search.feasible(score)
        if self.exact and self.is_gauss_newton:  # its model is good enough to say that nothing is left
            ends |= (failures > 0) & (abs(line.slope) <= 100 * eps * score)
        return walker, Move(gain, ends, is_minimum=ends & search.feasible(score) & ~at_wall)

    def _is_exact(self, walker: Walker) -> Any:
        """Whether JAX's gradient serves. Before the first value, it is yet to be asked for."""
        return jnp.isfinite(walker.gradient).all() if self.exact else jnp.array(False)  # type: ignore[arg-type]

    def _is_complete(self, search: Evaluator, table: Differences) -> Array:
        """Near the end of the budget, a step along the axes that are measured is better than none."""
        is_ending = search.budget * (1 - search.progress) < jnp.minimum(search.space.dim, search.budget) / 10
        return (table.missing <= 0) | is_ending

    def _flatness(self) -> float | None:
        if not self.rule.searches_lines():
            return None
        if self.looks_ahead or self.trials > 1:
            return math.inf  # another batch would cost as much as a whole step
        return FLATNESS_WITH_GRADIENTS if self.exact else FLATNESS_WITH_DIFFERENCES


def relocated(walker: Walker, x: Array, score: Array) -> Walker:
    """The walker at another point, with the curvature that it has learnt."""
    no, table = jnp.zeros_like(walker.continued), walker.differences
    return walker._replace(
        x=x,
        score=score,
        gradient=None if walker.gradient is None else jnp.zeros_like(x),
        differences=table.started(score),
        line=walker.line._replace(going=no),
        continued=no,
        failures=jnp.zeros_like(walker.failures),
    )
