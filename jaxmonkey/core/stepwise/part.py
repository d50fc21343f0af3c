"""What a stepwise method is made of: a state, and pure functions that propose a batch and learn from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Job, Reply, noise_keys
from jaxmonkey.core.xla.control_flow import if_any, kept, only_if


class Proposal(NamedTuple):
    """The points of a batch. The first `wanted` are needed; a filled batch evaluates the others too."""

    points: Array
    wanted: Any  # 0 says that there is nothing left to try
    with_gradient: Any = False  # whether the gradients are wanted too
    noise_key: Any = None  # common random numbers, for points that are compared across several batches
    unprojected: Any = False  # whether to evaluate the points as they are, and not move them onto equalities

    @classmethod
    def empty(cls, search: Evaluator, points: Array, keys_used: Array) -> "Proposal":
        """One that wants none of its `points`."""
        noise_key = noise_keys(search, keys_used[None])[0] if search.objective.shared else None
        return cls(points, jnp.int32(0), jnp.array(False), noise_key, jnp.array(False))

    def completed(self, search: Evaluator, default: "Proposal") -> "Proposal":
        """Clip the points to the box, and use the batch's noise key unless the proposal has one."""
        uses_own = default.noise_key is not None and self.noise_key is not None
        noise_key = self.noise_key if uses_own else default.noise_key
        return self._replace(points=search.space.clip(self.points), noise_key=noise_key)


class Needs(NamedTuple):
    """What a part asks of the loop, besides values. It is fixed when compiling."""

    gradients: bool = False
    jacobian: bool = False  # of the constraints. Such a part also meets equalities by itself
    distinct_points: bool = False  # a filled batch leaves out the rows that repeat an earlier one


class Part:
    """A search that never calls the objective. `search` gives it the box, the best point and the budget.

    A part defines `init`, `propose` and `learn`, and `iteration_ends` if it can run alone. The loop calls
    `ask` and `tell`, which a part overrides if it must also see the batches of other parts.
    """

    rows: int  # of every proposal

    @property
    def filled(self) -> bool:
        """Whether all rows of a proposal are evaluated, and not only the wanted ones."""
        return False

    def needs(self, search: Evaluator) -> Needs:
        return Needs()

    def init(self, search: Evaluator, x: Array) -> Any:
        """The first state, for a search that starts at `x`."""
        raise NotImplementedError

    def informed(self, search: Evaluator, state: Any, reply: Reply) -> Any:
        """The first state, given `fun0`: the values at any number of rows of `x0`."""
        return state

    def recentred(self, search: Evaluator, state: Any) -> Any:
        """The state from which it searches on, once several rows of `x0` have been evaluated."""
        return self.init(search, search.best.x)

    def propose(self, search: Evaluator, state: Any, rng: Stream) -> tuple[Any, Proposal]:
        raise NotImplementedError

    def learn(self, search: Evaluator, state: Any, reply: Reply, rng: Stream) -> Any:
        """Note the values of its own batch. `rng` is the one that `propose` had.

        Under `vmap`, whatever this changes is copied on every batch: leave large arrays to `adapt`.
        """
        raise NotImplementedError

    def adapt(self, search: Evaluator, state: Any, rng: Stream) -> Any:
        """The costly work that `learn` has made due, under `only_if`. With none due, it changes nothing."""
        return state

    def ask(
        self, search: Evaluator, state: Any, default: Proposal, own: Array, rng: Stream
    ) -> tuple[Any, Proposal]:
        """Its proposal if the next batch is its `own`, and otherwise `default`, whose memory it reuses."""

        def propose(carry: tuple[Any, Proposal]) -> tuple[Any, Proposal]:
            state, proposal = self.propose(search, carry[0], rng)
            return state, proposal.completed(search, carry[1])

        return only_if(own, propose, (state, default))

    def tell(self, search: Evaluator, state: Any, reply: Reply, own: Array, rng: Stream) -> Any:
        """The state after any batch: the part's `own`, another part's, or the rows of `x0`."""

        def learn(state: Any) -> Any:
            return self.adapt(search, kept(own, self.learn(search, state, reply, rng), state), rng)

        return if_any(own, learn, state)

    def iteration_ends(self, search: Evaluator, state: Any, used: Array) -> Array:
        """Whether an iteration that has made `used` evaluations ends here."""
        raise NotImplementedError

    def demand(self, search: Evaluator, state: Any) -> Any:
        """In a portfolio, the multiple of its usual share of the budget that it can use now."""
        return 1.0

    def passes(self, state: Any) -> Any:
        """The descents or sweeps that it has finished. In a portfolio, finishing one ends its turn."""
        return 0

    def groups(self, state: Any) -> Array | None:
        """For a part that knows groups of interacting variables, `Tally.groups`."""
        return None

    def minima(self, state: Any) -> Population | None:
        """For a part that makes local descents, where any has just converged. The others score infinity."""
        return None

    def is_unconfirmed(self, state: Any) -> Array | None:
        """For a part that counts them, whether too few descents have reached the best point."""
        return None

    def recommendation(self, search: Evaluator, state: Any) -> Array:
        """Under noise, the point that it offers as the answer, such as the mean of its distribution."""
        return search.best.x


def as_job(part: Part, search: Evaluator, proposal: Proposal, keys_used: Array) -> Job:
    """The rows of a proposal that the budget covers. `keys_used` counts this iteration's noise keys."""
    objective, needs = search.objective, part.needs(search)
    rows = jnp.arange(part.rows, dtype=jnp.int32)
    wanted = jnp.where(part.filled & (proposal.wanted > 0), part.rows, proposal.wanted)
    live = rows < jnp.minimum(wanted, search.room)
    if needs.distinct_points:
        points = search.space.as_seen(proposal.points)
        same = (points[:, None] == points).all(axis=2)
        repeats = (same & (rows < rows[:, None])).any(axis=1)
        live &= (rows < proposal.wanted) | ~repeats

    keys = noise_keys(search, keys_used + rows) if objective.noisy else None
    if keys is not None and objective.shared:
        keys = jnp.broadcast_to(proposal.noise_key, keys.shape)
    with_gradient = jnp.asarray(proposal.with_gradient, bool) if needs.gradients else None
    job = Job(proposal.points, live, keys, with_gradient)
    if not (needs.jacobian and search.constrained):
        return job

    unprojected = jnp.asarray(proposal.unprojected, bool)
    has_jax_constraints = len(objective.hosted) < len(objective.constraints)
    # Projecting onto a host function's equality would take calls that are better spent on the search.
    has_host_equalities = any(layout.errors for layout in objective.hosted)
    return job._replace(
        with_jacobian=unprojected & proposal.with_gradient if has_jax_constraints else None,
        unprojected=unprojected | has_host_equalities,
    )
