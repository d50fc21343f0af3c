"""The default's quasi-Newton descent, a batch at a time."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import only_if, select
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.methods.local import slopes
from jaxmonkey.methods.local.descent import MOST_TRIALS, Descender, Descent, LineSearch

FAITHFUL = 0.1  # a step should gain at least this share of what the gradient promised


class Following(NamedTuple):
    descent: Descent
    line: LineSearch  # while it is going, its trials are proposed; otherwise the gradient's points
    trials: Array
    slope: Array | None  # the true gradient
    measured: Array  # the gradient is complete, and the line is yet to be chosen
    landed: Array  # the line search is over, and the descent is yet to move
    score: Array  # of the descent's point; infinite while unknown
    leading: Array  # whether this descent has held the best point
    doubts: Array  # steps in a row that belied the gradient

    def invalidated(self, changed: Array) -> "Following":
        return self._replace(score=jnp.where(changed, jnp.inf, self.score))


@dataclasses.dataclass(frozen=True)
class FollowingDescent(Part):
    """Between gradients it moves to any better point that another part has found, keeping its curvature."""

    rows: int
    descender: Descender
    filled: bool = False
    detects_noise: bool = False

    def needs(self, search: Evaluator) -> Needs:
        return Needs(gradients=self.descender.exact(search))

    def passes(self, state: Following) -> Array:
        return state.descent.laps

    def init(self, search: Evaluator, x: Array) -> Following:
        descent, here, no = self.descender.begin(search, x), Population(x, jnp.zeros(())), jnp.array(False)
        line = LineSearch(here, jnp.zeros_like(x), here.score, here.score, here, no)
        slope = jnp.zeros_like(x) if descent.differences is None else None
        score = jnp.where((x == search.best.x).all(), search.best.score, jnp.inf)
        return Following(descent, line, jnp.int32(0), slope, no, no, score, jnp.array(True), jnp.int32(0))

    def propose(self, search: Evaluator, state: Following, rng: Stream) -> tuple[Following, Proposal]:
        descent, line, table, space = state.descent, state.line, state.descent.differences, search.space
        jumps = (
            (search.best.score < descent.record) & ~line.going & (True if table is None else table.done == 0)
        )
        descent = descent._replace(
            x=jnp.where(jumps, search.best.x, descent.x),
            continued=descent.continued & ~jumps,
            failures=jnp.where(jumps, 0, descent.failures),
            record=jnp.where(jumps, search.best.score, descent.record),
        )
        score = jnp.where(jumps, search.best.score, state.score)
        points, wanted = descent.x[None], jnp.int32(1)
        if table is not None:
            table = table.knowing(jnp.where(line.going, jnp.inf, score))
            if self.filled and self.rows > 2 * space.dim:  # the opposite neighbours come free
                table = table._replace(central=jnp.array(True))
            descent = descent._replace(differences=table)
            places = table.done + jnp.arange(self.rows, dtype=jnp.int32)
            axes, values = slopes.changes(descent.x, space, table, places)
            points = jnp.where(
                axes[:, None] == jnp.arange(space.dim, dtype=jnp.int32), values[:, None], descent.x
            )
            wanted = table.needed - table.done
        if self.filled:  # the other rows look around, near and far
            sizing, drawing = rng.split(2)
            radii = 10 ** sizing.uniform((self.rows, 1), -4, -0.5) * space.width
            around = descent.x + radii * drawing.normal((self.rows, space.dim))
            points = jnp.where((jnp.arange(self.rows) < wanted)[:, None], points, around)
        trials = line.start.x + (line.length * self.ladder(space.dtype))[:, None] * line.step
        proposal = Proposal(
            jnp.where(line.going, trials, points), jnp.where(line.going, 1, wanted), ~line.going
        )
        return state._replace(descent=descent, score=score, leading=state.leading | jumps), proposal

    def ladder(self, dtype: np.dtype) -> Array:
        """Multiples of a trial's length: 1, and then ever farther above and below it."""
        rungs = (np.arange(self.rows) + 1) // 2 * (-1) ** np.arange(self.rows)
        return jnp.asarray(min(2, 1000 ** (2 / self.rows)) ** rungs.astype(float), dtype)

    def learn(self, search: Evaluator, state: Following, reply: Reply, rng: Stream) -> Following:
        descent, line, table = state.descent, state.line, state.descent.differences
        searching, dtype = line.going, search.space.dtype
        chosen = jnp.argmin(reply.score) if self.filled else 0
        length = line.length * row(self.ladder(dtype), chosen)
        point = Population(search.space.clip(line.start.x + length * line.step), row(reply.score, chosen))
        line = line._replace(length=length).after(search, point, careful=True)
        going = searching & line.going & (state.trials + 1 < MOST_TRIALS)
        measured = ~searching
        if table is None:  # the line starts afresh, so its start can hold the score
            line = line._replace(
                start=line.start._replace(score=jnp.where(searching, line.start.score, reply.score[0]))
            )
        else:
            table = table.noted(reply.score, ~searching)
            measured &= table.done == 0
        leads = reply.score.min() <= search.best.score
        record = jnp.where(leads, search.best.score, descent.record)
        descent = descent._replace(differences=table, record=record)
        slope = None if table is not None else reply.gradient
        line = line._replace(going=going, length=jnp.where(going, line.length, 0))
        progress = state.trials + 1, slope, measured, searching & ~going
        return Following(descent, line, *progress, state.score, state.leading | leads, state.doubts)

    def adapt(self, search: Evaluator, state: Following, rng: Stream) -> Following:
        def aim(state: Following) -> Following:
            descent, table = state.descent, state.descent.differences
            score = state.line.start.score if table is None else table.scores[0]
            slope = state.slope if table is None else slopes.slope(search, descent.x, table)
            descent, line, _ = self.descender.aim(search, descent, score, slope)  # type: ignore[arg-type]
            return state._replace(
                descent=descent, line=line, trials=jnp.int32(0), measured=jnp.array(False), landed=~line.going
            )

        state = only_if(state.measured, aim, state)
        return only_if(state.landed, lambda state: self.land(search, state, rng), state)

    def land(self, search: Evaluator, state: Following, rng: Stream) -> Following:
        old, line, unit = state.descent, state.line, search.space.to_unit
        # Under noise a lucky neighbour holds the record, which is no reason to give up.
        descent, doubts = self.descender.land(search, old, line, ~state.leading, rng), state.doubts
        # In many dimensions, a long step belies its gradient too often for that to be a sign of noise.
        if self.detects_noise and old.differences is not None and descent.differences is not None:
            stride, planned = (abs(unit(x) - unit(old.x)).max() for x in (line.best.x, old.x + line.step))
            kept = (line.start.score - line.best.score) * planned > -FAITHFUL * line.rate * stride
            doubts = jnp.where(kept | ~descent.continued, 0, doubts + 1)
            blind = doubts == 2
            table = descent.differences.coarser(old.differences, stride, blind)
            descent = descent._replace(
                differences=select(descent.continued, table, descent.differences),
                memory=select(blind, self.descender.begin(search, descent.x).memory, descent.memory),
            )
        return state._replace(
            descent=descent,
            landed=jnp.array(False),
            score=jnp.where(descent.continued, line.best.score, jnp.inf),
            leading=state.leading & descent.continued,
            doubts=doubts,
        )
