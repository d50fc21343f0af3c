"""What a stepwise method is made of: a state, and pure functions that propose a batch and learn from it."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.execution import if_any, kept, only_if
from jaxmonkey.core.measure import Objective
from jaxmonkey.core.method import Method
from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Job, Reply, noise_keys, perform


class Proposal(NamedTuple):
    """Every row is worth evaluating, since a wide batch takes them all. The first `wanted` are needed."""

    points: Array
    wanted: Any  # 0 says that there is nothing left to try
    sloped: Any = False  # whether the gradient at the first row is wanted too
    luck: Any = None  # names the points that are compared with each other, where those span several batches
    bare: Any = False  # whether to evaluate the points as they are, without moving them onto equalities

    @classmethod
    def empty(cls, search: Evaluator, points: Array, drawn: Array) -> "Proposal":
        """One that wants none of its `points`."""
        luck = noise_keys(search, drawn[None])[0] if search.objective.shared else None
        return cls(points, jnp.int32(0), jnp.array(False), luck, jnp.array(False))

    def after(self, search: Evaluator, spare: "Proposal") -> "Proposal":
        """In the box, and with the luck of `spare` unless it needs its own."""
        luck = spare.luck if spare.luck is None or self.luck is None else self.luck
        return self._replace(points=search.space.clip(self.points), luck=luck)


class Part:
    """A search that never calls the objective. `search` gives it the box, the best point and the budget."""

    rows: int  # of every proposal

    @property
    def filled(self) -> bool:
        """Whether all rows of a proposal are evaluated, and not only the wanted ones."""
        return False

    def takes_gradients(self, search: Evaluator) -> bool:
        return False

    def slides(self) -> bool:
        """Whether it meets equalities by itself, and wants the constraints' Jacobian with a gradient."""
        return False

    def begin(self, search: Evaluator, x: Array) -> Any:
        """The first state, for a search that starts at `x`."""
        raise NotImplementedError

    def first_rows(self, search: Evaluator) -> int:
        """How many points are evaluated before the first iteration."""
        if search.known is not None:
            return 0
        return 1 if search.start is None else len(search.start)

    def first_points(self, search: Evaluator, used: Array, rng: Stream) -> Array:
        """A batch of those, from number `used` on: the rows of `x0`, and then uniform points."""
        points, places = search.space.sample(rng, self.rows), used + jnp.arange(self.rows)
        if search.start is None:
            return points
        return jnp.where((places < len(search.start))[:, None], search.start[places], points)

    def opened(self, search: Evaluator, state: Any, reply: Reply, rng: Stream) -> Any:
        """The state after the last of those batches."""
        return state if self.first_rows(search) <= 1 else self.recentred(search, state)

    def informed(self, search: Evaluator, state: Any, reply: Reply) -> Any:
        """The first state, given the known values of `x0`, which may have any number of rows."""
        return state

    def recentred(self, search: Evaluator, state: Any) -> Any:
        """The state from which it searches on, when several rows of `x0` have been evaluated."""
        return self.begin(search, search.best.x)

    def propose(self, search: Evaluator, state: Any, rng: Stream) -> tuple[Any, Proposal]:
        raise NotImplementedError

    def offer(
        self, search: Evaluator, state: Any, spare: Proposal, own: Array, rng: Stream
    ) -> tuple[Any, Proposal]:
        """`propose` if the next batch is its `own`. It is written once, over the `spare` one."""

        def propose(carry: tuple[Any, Proposal]) -> tuple[Any, Proposal]:
            state, proposal = self.propose(search, carry[0], rng)
            return state, proposal.after(search, carry[1])

        return only_if(own, propose, (state, spare))

    def learn(self, search: Evaluator, state: Any, reply: Reply, rng: Stream) -> Any:
        """Note the values. `rng` is the one that `propose` had.

        Under `vmap`, whatever this changes is copied on every batch: leave large arrays to `adapt`.
        """
        raise NotImplementedError

    def adapt(self, search: Evaluator, state: Any, rng: Stream) -> Any:
        """The costly work that `learn` has made due, under `only_if`. With none due, it changes nothing."""
        return state

    def absorb(self, search: Evaluator, state: Any, reply: Reply, own: Array, rng: Stream) -> Any:
        """The state after any batch: the part's `own`, another part's, or the rows of `x0`."""

        def learn(state: Any) -> Any:
            return self.adapt(search, kept(own, self.learn(search, state, reply, rng), state), rng)

        return if_any(own, learn, state)

    def rests(self, search: Evaluator, state: Any, used: Array) -> Array:
        """Whether an iteration that has made `used` evaluations ends here."""
        raise NotImplementedError

    def claim(self, search: Evaluator, state: Any) -> Any:
        """In a portfolio, the share of its usual budget that it can use now."""
        return 1.0

    def groups(self, state: Any) -> Array | None:
        """For a part that knows groups of variables, `Tally.groups`."""
        return None

    def favourite(self, search: Evaluator, state: Any) -> Array:
        """Under noise, the point that it offers as the answer."""
        return search.best.x

    def job(self, search: Evaluator, proposal: Proposal, drawn: Array) -> Job:
        """The rows that the budget covers. `drawn` counts the noise keys that this iteration has used."""
        numbers = jnp.arange(self.rows, dtype=jnp.int32)
        wanted = jnp.where(self.filled & (proposal.wanted > 0), self.rows, proposal.wanted)
        keys = noise_keys(search, drawn + numbers) if search.objective.noisy else None
        if keys is not None and search.objective.shared:
            keys = jnp.broadcast_to(proposal.luck, keys.shape)
        sloped = jnp.asarray(proposal.sloped, bool) if self.takes_gradients(search) else None
        job = Job(proposal.points, numbers < jnp.minimum(wanted, search.room), keys, sloped)
        if not (self.slides() and search.constrained):
            return job
        objective, bare = search.objective, jnp.asarray(proposal.bare, bool)
        traced = len(objective.hosted) < len(objective.constraints)
        return job._replace(
            linearised=bare & proposal.sloped if traced else None,
            bare=bare | any(layout.errors for layout in objective.hosted),  # each call would count
        )


class Stepwise(Method):
    """A method that is one `Part`. Alone it runs on the machine; `init` and `step` serve `Chain`."""

    # Whether it can do without the score of its first point, which fills no batch of `AskTell`.
    _starts_blind: ClassVar[bool] = False

    def part(self, search: Evaluator) -> Part:
        raise NotImplementedError

    def fitted(self, objective: Objective, space: Space, budget: int, batch: int | None) -> "Stepwise":
        """With the settings that it chooses before compiling. A host function may ask for a `batch`."""
        return self

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Any]:
        search, first = search.populate(rng, 1)
        return search, self.part(search).begin(search, first.x[0])

    def _points(self, search: Evaluator, state: Any) -> Any:
        return self.part(search).favourite(search, state)[None]

    def step(self, search: Evaluator, state: Any, rng: Stream) -> tuple[Evaluator, Any]:
        part, began = self.part(search), search.tally.spent

        def batch(search: Evaluator, carry: tuple[Any, Array], k: Array) -> tuple[Evaluator, Any]:
            stream, points = (
                batch_stream(rng, k),
                jnp.zeros((part.rows, search.space.dim), search.space.dtype),
            )
            spare = Proposal.empty(search, points, search.tally.spent)
            state, proposal = part.offer(search, carry[0], spare, jnp.array(True), stream)
            job = part.job(search, proposal, search.tally.spent)
            reply = perform(search.objective, search.space, search.execution, job)
            search = replace(search, tally=reply.added_to(search.tally, search.execution)).recorded()
            state = part.absorb(search, state, reply, job.live[0], stream)
            return search, (state, job.live[0] & ~part.rests(search, state, search.tally.spent - began))

        search, (state, _) = search.repeat(batch, (state, jnp.array(True)), 2**30, lambda carry: carry[1])
        return search, state


def batch_stream(rng: Stream, batch: Array) -> Stream:
    """The random numbers of an iteration's batch. The first has the iteration's own."""
    key = (
        jnp.where(batch == 0, own, folded) for own, folded in zip(rng.key, rng.fold(batch).key, strict=True)
    )
    return replace(rng, key=tuple(key))  # type: ignore[arg-type]
