"""What a stepwise method is made of: a state, and pure functions that propose a batch and learn from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.stepwise.job import Job, Reply, noise_keys
from jaxmonkey.core.xla.control_flow import if_any, kept, only_if
from jaxmonkey.core.xla.kernels import running_count


class Proposal(NamedTuple):
    """The points of a batch. A part may give any later field for all rows at once."""

    points: Array
    wanted: Any  # a mask of the rows to evaluate, or a number of first rows. Wanting none ends the run
    with_gradient: Any = False  # whether a row's gradient is wanted too
    noise_key: Any = None  # common random numbers, for points that are compared across several batches
    unprojected: Any = False  # whether to evaluate a row as it is, off any equalities

    @classmethod
    def empty(cls, search: Evaluator, points: Array, keys_used: Array) -> "Proposal":
        """One that wants none of its `points`."""
        no_rows, keys = jnp.zeros(len(points), bool), None
        if search.objective.shared:
            keys = jnp.broadcast_to(noise_keys(search, keys_used[None]), (len(points), 2))
        return cls(points, wanted=no_rows, with_gradient=no_rows, noise_key=keys, unprojected=no_rows)

    def completed(self, search: Evaluator, batch_keys: Array | None) -> "Proposal":
        """Inside the box, and with an entry for each row in every field. Its key may be the batch's."""
        rows, wanted = len(self.points), jnp.asarray(self.wanted)
        keys = None
        if batch_keys is not None:
            keys = jnp.broadcast_to(batch_keys[0] if self.noise_key is None else self.noise_key, (rows, 2))
        return Proposal(
            points=search.space.clip(self.points),
            wanted=wanted if wanted.ndim else jnp.arange(rows) < wanted,
            with_gradient=jnp.broadcast_to(self.with_gradient, (rows,)),
            noise_key=keys,
            unprojected=jnp.broadcast_to(self.unprojected, (rows,)),
        )


class Needs(NamedTuple):
    """What a part asks of the loop, besides values. It is fixed when compiling."""

    gradients: int = 0  # the first rows, at which it may want them
    jacobian: bool = False  # of the constraints. Such a part also meets equalities by itself
    distinct_points: bool = False  # a filled batch leaves out the rows that repeat an earlier one


class Part:
    """A search that never calls the objective. `search` gives it the box, the best point and the budget.

    A part defines `init`, `propose` and `learn`, and `iteration_ends` if it can run alone.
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
        """The state after any number of points that it did not propose: those of `x0`, or another part's."""
        return state

    def recentred(self, search: Evaluator, state: Any) -> Any:
        """The state from which it searches on, once several rows of `x0` have been evaluated."""
        return self.init(search, search.best.x)

    def warm_started(self, search: Evaluator, state: Any, x: Array) -> Any:
        """A first state at `x`, with whatever it has learnt in `state` that holds for a similar function."""
        return self.init(search, x)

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

    def step(self, search: Evaluator, state: Any, reply: Reply, own: Array, rng: Stream) -> Any:
        """`learn` and `adapt`. Under `vmap`, the runs whose `own` batch this was not stay as they are."""
        return self.adapt(search, kept(own, self.learn(search, state, reply, rng), state), rng)

    def ask(
        self, search: Evaluator, state: Any, default: Proposal, own: Array, rng: Stream
    ) -> tuple[Any, Proposal]:
        """Its proposal if the next batch is its `own`, and otherwise `default`, whose memory it reuses."""

        def propose(carry: tuple[Any, Proposal]) -> tuple[Any, Proposal]:
            state, proposal = self.propose(search, carry[0], rng)
            return state, proposal.completed(search, carry[1].noise_key)

        return only_if(own, propose, (state, default))

    def tell(self, search: Evaluator, state: Any, reply: Reply, own: Array, rng: Stream) -> Any:
        """The state after any batch: the part's `own`, the rows of `x0`, or a resampling."""
        return if_any(own, lambda state: self.step(search, state, reply, own, rng), state)

    def iteration_ends(self, search: Evaluator, state: Any, used: Array) -> Array:
        """Whether an iteration that has made `used` evaluations ends here."""
        raise NotImplementedError

    def attempts(self, state: Any) -> Any:
        """The descents, sweeps or populations that it has seen through to their end."""
        return 0

    def is_independent(self, state: Any) -> Any:
        """Whether its proposal, or each row of it, owes nothing to the best point that another part found."""
        return False

    def scope(self, search: Evaluator, state: Any) -> Any:
        """How much of the problem it can work on now, or 0 for none. That scales its share of a portfolio."""
        return 1.0

    def groups(self, state: Any) -> Array | None:
        """For a part that knows groups of interacting variables, `Tally.groups`."""
        return None

    def minima(self, state: Any) -> Population | None:
        """For a part that makes local descents, where any has just converged. The others score infinity."""
        return None

    def evidence(self, state: Any) -> Array | None:
        """For a part that counts the descents that reach the best point, `Tally.evidence`."""
        return None

    def front(self, state: Any) -> Any:
        """For several objectives, `Tally.front`."""
        return None

    def recommendation(self, search: Evaluator, state: Any) -> Array:
        """Under noise, the point that it offers as the answer, such as the mean of its distribution."""
        return search.best.x


def as_job(part: Part, search: Evaluator, proposal: Proposal, keys_used: Array) -> Job:
    """The rows of a proposal that the budget covers. `keys_used` counts this iteration's noise keys."""
    objective, needs, wanted = search.objective, part.needs(search), proposal.wanted
    if part.filled:
        fillers = ~_repeats(search, proposal.points) if needs.distinct_points else True
        wanted |= wanted.any() & fillers
    numbers = running_count(wanted) - 1

    keys = proposal.noise_key
    if objective.noisy and not objective.shared:
        keys = noise_keys(search, keys_used + numbers)
    with_gradient = proposal.with_gradient[: needs.gradients] if needs.gradients else None
    job = Job(proposal.points, wanted & (numbers < search.room), keys, with_gradient)
    if not (needs.jacobian and search.constrained):
        return job

    has_jax_constraints = len(objective.hosted) < len(objective.constraints)
    # Projecting onto a host function's equality would take calls that are better spent on the search.
    has_host_equalities = any(layout.errors for layout in objective.hosted)
    return job._replace(
        with_jacobian=proposal.unprojected & proposal.with_gradient if has_jax_constraints else None,
        unprojected=proposal.unprojected | has_host_equalities,
    )


def _repeats(search: Evaluator, points: Array) -> Array:
    """A mask of the rows that the objective could not tell from an earlier one."""
    seen = search.space.as_seen(points)
    return ((seen[:, None] == seen).all(axis=2) & jnp.tri(len(points), k=-1, dtype=bool)).any(axis=1)
