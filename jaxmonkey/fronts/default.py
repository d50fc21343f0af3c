"""The default for several objectives: one population, selected by hypervolume and fed in several ways.

NSGA-II's operators and steps along one axis serve problems that are separable. Differences between members
follow a front that is rotated. Descents on weighted sums solve those that are ill-conditioned or constrained.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Context, Method, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.stepwise.part import Needs, Part, Proposal
from jaxmonkey.core.xla.control_flow import if_any, kept
from jaxmonkey.core.xla.kernels import row
from jaxmonkey.fronts import selection
from jaxmonkey.fronts.descents import Descents
from jaxmonkey.fronts.members import Members
from jaxmonkey.fronts.population import FrontMethod, Generational, tournament
from jaxmonkey.fronts.selection import Scale
from jaxmonkey.fronts.variation import crossed, mutated, stepped
from jaxmonkey.methods.constrained.sqp import SQP
from jaxmonkey.methods.local.curvature import QuasiNewton
from jaxmonkey.methods.local.descent import Descent
from jaxmonkey.methods.local.hops import Hops
from jaxmonkey.methods.local.lockstep import Lockstep
from jaxmonkey.methods.local.refit import Refit
from jaxmonkey.run.request import default_budget

LEAST_POPULATION = 50
GENERATIONS = 400  # that the budget should hold, which sets the children of each
FEWEST_CHILDREN, MOST_CHILDREN = 8, 512
DESCENT_DIM = 100  # up to here, a gradient by differences fits in a batch
DESCENT_BUDGET = 50  # evaluations for each dimension and descent, from which they can achieve much
TRIALS = 3  # of a line search, at a time
# A descent ends after this many steps that gain under this share of its whole gain.
PATIENCE, LEAST_GAIN = 3, 1e-4
DECADES = 2.5  # over which the steps along an axis are spread
MATES = 10  # a near mate is the nearest of this many members


class Default(FrontMethod):
    population_size: int = size(100, minimum=2)
    children: int | None = size(None)
    descends: bool = False

    _name = "pareto"

    def _planned(self, context: Context) -> Method:
        space, is_counted = context.space, context.budget not in (None, count.UNLIMITED)
        budget: Any = context.budget if is_counted else default_budget(space.dim)
        # A power of two, so that most changes of the budget compile nothing.
        doublings = math.floor(math.log2(budget / GENERATIONS))
        children = int(np.clip(2.0**doublings, FEWEST_CHILDREN, MOST_CHILDREN))
        children = context.batch or context.workers * math.ceil(children / context.workers)
        has_reals = space.integers is None or not np.all(space.integers)
        can_afford = budget >= DESCENT_BUDGET * space.dim * (context.objective.objectives + 1)
        descends = has_reals and space.dim <= DESCENT_DIM and can_afford
        return Default(max(self.population_size, LEAST_POPULATION), children, bool(descends))

    def part(self, search: Evaluator) -> Part:
        assert self.children is not None
        return Evolution(self.population_size, self.children, _descents(search) if self.descends else None)


def _descents(search: Evaluator) -> Descents:
    dim = search.space.dim
    descent: Part = SQP(dim + 1)
    if not search.constrained:
        rule = QuasiNewton(search.space, None)
        steps = Descent(
            rule, exact=False, detects_noise=True, rows=dim + TRIALS, trials=TRIALS, looks_ahead=True
        )
        descent = Lockstep(1, steps, Hops())
    return Descents(
        search.objective.objectives + 1,
        Refit(None, descent, patience=PATIENCE * (dim + TRIALS), leading=LEAST_GAIN),
    )


class EvolutionState(NamedTuple):
    members: Members
    dominators: Array  # how many dominate each
    scale: Scale
    walkers: Any


@dataclasses.dataclass(frozen=True)
class Evolution(Generational):
    """The children come first in a batch, and then the rows of the descents."""

    size: int
    children: int
    descents: Descents | None

    @property
    def rows(self) -> int:  # type: ignore[override]
        return self.children + (0 if self.descents is None else self.descents.rows)

    def needs(self, search: Evaluator) -> Needs:
        # No Jacobian is taken, but SQP's points must stay off the equalities.
        return Needs(jacobian=search.constrained and self.descents is not None)

    def init(self, search: Evaluator, x: Array) -> EvolutionState:
        members = Members.none(x, self.size, search.objective.objectives)
        return EvolutionState(
            members=members,
            dominators=jnp.zeros(self.size, jnp.int32),
            scale=Scale.of(members, members.is_valid),
            walkers=self.descents and self.descents.init(search, x),
        )

    def propose(
        self, search: Evaluator, state: EvolutionState, rng: Stream
    ) -> tuple[EvolutionState, Proposal]:
        breeding, descending = rng.split(2)
        children = _children(search.space, state, self.children, breeding)
        proposal = Proposal(children, self.children).completed(search, None)
        if self.descents is None:
            return state, proposal
        walkers, steps = self.descents.propose(search, state.walkers, descending)
        proposal = jax.tree.map(lambda *fields: jnp.concatenate(fields), proposal, steps)
        return state._replace(walkers=walkers), proposal._replace(with_gradient=False)

    def tell(
        self, search: Evaluator, state: EvolutionState, reply: Reply, own: Array, rng: Stream
    ) -> EvolutionState:
        is_active = reply.done.any()
        return if_any(
            is_active, lambda old: kept(is_active, self._told(search, old, reply, own, rng), old), state
        )

    def front(self, state: EvolutionState) -> Members:
        return state.members if self.descents is None else state.members.join(state.walkers.best)

    def _told(
        self, search: Evaluator, state: EvolutionState, reply: Reply, own: Array, rng: Stream
    ) -> EvolutionState:
        # The rows of `x0` may fill a whole batch.
        found = Members.of(reply if search.start is not None else reply.taken(slice(self.children)))
        found = found.only(~own | (np.arange(len(found.x)) < self.children))
        walkers, (_, stepping, restarting) = state.walkers, rng.split(3)
        if self.descents is not None:
            steps = reply.without(~own).taken(slice(self.children, None))
            walkers, minima = self.descents.step(search, walkers, steps, stepping)
            found = found.join(minima)
        members, dominators, scale = selection.survivors(
            state.members.join(found), self.size, selection.ROUNDS
        )
        if self.descents is not None:
            walkers = self.descents.restarted(search, walkers, members, scale, restarting)
        return EvolutionState(members, dominators, scale, walkers)


def _children(space: Space, state: EvolutionState, count: int, rng: Stream) -> Array:
    """Each comes from one of four operators. While the population has room, they are drawn anywhere."""
    selecting, mating, choosing, crossing, mutating, sizing, picking, placing = rng.split(8)
    members = state.members
    numbers = tournament(state.dominators, 2 * count, selecting)
    parents, mates = row(members.x, numbers[:count]), row(members.x, numbers[count:])
    near, other = _near_mates(state, numbers[:count], mating)
    weights, decades, signs = (draws[:, None] for draws in sizing.uniforms(3, count))
    on_axis = np.arange(space.dim) == picking.integers(space.dim, (count, 1))
    difference = near - other

    axis_step = jnp.where(signs < 0.5, -1, 1) * 10 ** (-DECADES * decades) * space.width
    axis_step = jnp.where(weights < 0.5, axis_step, row(members.x, numbers[::-1][:count]) - other)
    # With their shares. More of the last two, which stay among the members, would empty rugged problems of
    # variety before they are solved.
    operators = [
        (0.75, mutated(space, crossed(space, parents, mates, crossing)[0], mutating)),
        (0.12, jnp.where(on_axis, stepped(space, parents, axis_step, placing.fold(1)), parents)),
        (0.07, jnp.where(space.is_choice, parents, parents + (0.1 + 0.7 * weights) * difference)),
        (0.06, jnp.where(space.is_choice, parents, parents + (1.5 * weights - 0.75) * (near - parents))),
    ]
    shares, points = zip(*operators, strict=True)
    chosen = (choosing.uniform((count, 1)) > np.cumsum(shares)[:-1]).sum(axis=1)
    children = jnp.stack(points)[chosen, np.arange(count)]
    return jnp.where(members.is_valid.all(), children, space.sample(placing, count))


def _near_mates(state: EvolutionState, parents: Array, rng: Stream) -> Array:
    """Two points for each parent, each the nearest by its objectives among some random members."""
    points = state.scale.applied(state.members.objectives)
    entrants = (parents[:, None] + 1 + rng.integers(len(points) - 1, (2, len(parents), MATES))) % len(points)
    distances = ((row(points, entrants) - row(points, parents)[:, None]) ** 2).sum(axis=-1)
    winners = jnp.take_along_axis(entrants, jnp.argmin(distances, axis=2, keepdims=True), axis=2)
    return row(state.members.x, winners[..., 0])
