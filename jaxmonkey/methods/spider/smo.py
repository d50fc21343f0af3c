"""Spider Monkey Optimization: Bansal, Sharma, Jadon and Clerc (2014). Algorithm numbers are the paper's."""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, added, choice, interval, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.xla.kernels import row, running_count
from jaxmonkey.methods.shared.fitness import fitness
from jaxmonkey.methods.shared.sweep import sweep


class Swarm(NamedTuple):
    monkeys: Population
    groups: Array  # how many there are now
    global_leader: Population
    global_stalls: Array  # GlobalLimitCount
    local_leaders: Population  # one for each group that there may be
    local_stalls: Array  # LocalLimitCount

    @property
    def group(self) -> Array:
        """Each monkey's group. Groups are runs of neighbours, equal in size to within one."""
        size = jnp.int32(self.monkeys.size)
        return lax.div(jnp.arange(self.monkeys.size, dtype=jnp.int32) * self.groups, size)

    @property
    def members(self) -> Array:
        """A mask of the monkeys for each possible group."""
        return self.group == jnp.arange(len(self.local_stalls))[:, None]

    def extent(self) -> tuple[Array, Array]:
        """For each monkey, the first member of its group and the number of members."""
        first, end = (
            lax.div(k * self.monkeys.size + self.groups - 1, self.groups)
            for k in (self.group, self.group + 1)
        )
        return first, end - first


class SMO(Method):
    """Monkeys follow their group's leader, then the swarm's. A stalled swarm splits, and at last reunites.

    Args:
        population_size: N, the size of the population.
        max_groups: MG; by default N / 10.
        global_leader_limit: Iterations without progress before the swarm regroups; by default N.
        local_leader_limit: Iterations without progress before a group scatters; by default D N.
        perturbation_rate: pr at the start and at the end of the budget, or one number for both. As in the
            paper, it is the chance that the local leader phase leaves a coordinate alone.
        block_size: Monkeys that move at once in the local leader phase. The paper's is 1; by default 10,
            which vectorises.
        local_limit_counts: What `local_leader_limit` counts: "iterations", as the paper's text says, or the
            swarm's "trials", N an iteration, which comes closer to its table.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.SMO(population_size=20)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Bansal, Sharma, Jadon and Clerc, "Spider Monkey Optimization Algorithm for Numerical Optimization",
            2014.
    """

    population_size: int = size(50, minimum=2)
    max_groups: int | None = size(None)
    global_leader_limit: int | None = size(None)
    local_leader_limit: int | None = size(None)
    perturbation_rate: tuple[float, float] = interval((0.1, 0.4), low=0, ordered=False)
    block_size: int | None = size(None)
    local_limit_counts: str = added(choice("iterations", "trials"))

    _moves_only = ("monkeys",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_groups is not None and self.population_size < 2 * self.max_groups:
            raise ValueError(
                f"SMO's population_size must be at least {2 * self.max_groups} for max_groups="
                f"{self.max_groups}, so that each monkey has a partner; got {self.population_size}."
            )
        if any(isinstance(rate, float) and rate > 1 for rate in self.perturbation_rate):
            raise ValueError(f"SMO's perturbation_rate must be from 0 to 1, got {self.perturbation_rate}.")

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Swarm]:
        search, monkeys = search.populate(rng, self.population_size)
        stalls = jnp.zeros(self.max_groups or max(1, self.population_size // 10), jnp.int32)
        best = jnp.argmin(monkeys.score)
        leaders = monkeys.take(jnp.full(len(stalls), best))
        return search, Swarm(monkeys, jnp.int32(1), monkeys.take(best), jnp.int32(0), leaders, stalls)

    def step(self, search: Evaluator, swarm: Swarm, rng: Stream) -> tuple[Evaluator, Swarm]:
        """Algorithm 5."""
        locally, globally, scattering = rng.split(3)
        first, last = self.perturbation_rate
        rate = first + (last - first) * search.progress
        search, swarm = self.local_leader_phase(search, swarm, rate, locally)
        search, swarm = global_leader_phase(search, swarm, globally)
        swarm = local_leader_learning(global_leader_learning(swarm))
        search, swarm = self.local_leader_decision(search, swarm, rate, scattering)
        return search, self.global_leader_decision(swarm)

    def local_leader_phase(
        self, search: Evaluator, swarm: Swarm, rate: Array, rng: Stream
    ) -> tuple[Evaluator, Swarm]:
        """Algorithm 1."""
        pairing, drawing = rng.split(2)
        group, partner_of = swarm.group, partners(*swarm.extent(), pairing)

        def follow(search: Evaluator, monkeys: Population, block: Array, present: Array | None) -> tuple:
            others = row(monkeys.x, row(partner_of, block))  # as they were before any of the block moved

            def trial(i: Array, x: Array) -> Array:
                leader, partner = row(swarm.local_leaders.x, row(group, i)), row(others, i - block[0])
                changing, pull, push = drawing.fold(i).uniforms(3, len(x))
                return jnp.where(changing >= rate, toward(x, leader, partner, pull, push), x)

            return search.move(monkeys, trial, agents=block, where=present, accept=operator.lt)

        search, monkeys = sweep(search, swarm.monkeys, self.population_size, self.block_size, follow)
        return search, swarm._replace(monkeys=monkeys)

    def local_leader_decision(
        self, search: Evaluator, swarm: Swarm, rate: Array, rng: Stream
    ) -> tuple[Evaluator, Swarm]:
        """Algorithm 3: the members of a stalled group scatter, for better or worse."""
        limit = self.local_leader_limit or self.population_size * search.space.dim
        if self.local_limit_counts == "trials":
            limit //= self.population_size  # the state counts iterations
        stalled = swarm.local_stalls > limit

        def scattered(i: Array, x: Array) -> Array:
            redrawing, pull, push = rng.fold(i).uniforms(3, len(x))
            leader = row(swarm.local_leaders.x, row(swarm.group, i))
            redirected = x + pull * (swarm.global_leader.x - x) + push * (x - leader)  # eq. 5
            return jnp.where(redrawing >= rate, search.space.from_unit(pull), redirected)

        search, monkeys = search.move(swarm.monkeys, scattered, where=row(stalled, swarm.group), rare=True)
        return search, swarm._replace(monkeys=monkeys, local_stalls=jnp.where(stalled, 0, swarm.local_stalls))

    def global_leader_decision(self, swarm: Swarm) -> Swarm:
        """Algorithm 4: fission into one more group, or fusion when there are the most."""
        stalled = swarm.global_stalls > (self.global_leader_limit or self.population_size)
        swarm = swarm._replace(
            groups=jnp.where(stalled, swarm.groups % len(swarm.local_stalls) + 1, swarm.groups),
            global_stalls=jnp.where(stalled, 0, swarm.global_stalls),
        )
        return swarm._replace(local_leaders=elect(swarm).where(stalled, swarm.local_leaders))


def partners(first: Array, count: Array, rng: Stream) -> Array:
    """For each monkey, another member of its group, given the group's extent."""
    return first + rng.distinct(1, count, but=jnp.arange(len(first), dtype=jnp.int32) - first)[0]


def toward(x: Array, leader: Array, partner: Array, pull: Array, push: Array) -> Array:
    """Eq. 2 and 3, from two uniform draws on [0, 1)."""
    return x + pull * (leader - x) + (2 * push - 1) * (partner - x)


def global_leader_phase(search: Evaluator, swarm: Swarm, rng: Stream) -> tuple[Evaluator, Swarm]:
    """Algorithm 2: lap after lap, fit monkeys try one new coordinate, until their group's quota is used."""
    (first, count), chances = swarm.extent(), trial_chances(swarm, search.tamed(swarm.monkeys.score))
    everyone = jnp.arange(swarm.monkeys.size, dtype=jnp.int32)

    def lap(search: Evaluator, state: tuple[Population, Array], k: Array) -> tuple:
        monkeys, trials_left = state
        drawing, picking, pairing = rng.fold(k).split(3)
        luck, pull, push = drawing.uniforms(3, monkeys.size)
        chosen, trials_left = within_quota(luck < chances, first, count, trials_left)
        j = picking.integers(search.space.dim, monkeys.size)
        own, partner = row(monkeys.x, (everyone, j)), row(monkeys.x, (partners(first, count, pairing), j))
        new = toward(own, row(swarm.global_leader.x, j), partner, pull, push)

        def trial(i: Array, x: Array) -> Array:
            return jnp.where(jnp.arange(len(x), dtype=jnp.int32) == row(j, i), row(new, i), x)

        search, monkeys = search.move(monkeys, trial, where=chosen, accept=operator.lt, rare=True)
        return search, (monkeys, trials_left)

    # A group's fittest monkey is chosen on every lap, so there are fewer laps than monkeys.
    search, (monkeys, _) = search.iterate(
        lap, (swarm.monkeys, count - 1), swarm.monkeys.size, going=lambda state: (state[1] > 0).any()
    )
    return search, swarm._replace(monkeys=monkeys)


def trial_chances(swarm: Swarm, values: Array) -> Array:
    """Eq. 4."""
    fit = fitness(values)
    return 0.9 * fit / row(jnp.where(swarm.members, fit, 0).max(axis=1), swarm.group) + 0.1


def within_quota(willing: Array, first: Array, count: Array, quota: Array) -> tuple[Array, Array]:
    """The first `quota` willing monkeys of each group, and what is left of the quota, both by monkey."""
    passed = running_count(willing)
    earlier = row(passed - willing, first)
    return willing & (passed - earlier <= quota), quota - (row(passed, first + count - 1) - earlier)


def global_leader_learning(swarm: Swarm) -> Swarm:
    """Section 3.1.4."""
    best = swarm.monkeys.fittest()
    improved = best.score < swarm.global_leader.score
    return swarm._replace(
        global_leader=best.where(improved, swarm.global_leader),
        global_stalls=jnp.where(improved, 0, swarm.global_stalls + 1),
    )


def local_leader_learning(swarm: Swarm) -> Swarm:
    """Section 3.1.5."""
    leaders = elect(swarm)
    stalls = jnp.where(leaders.score < swarm.local_leaders.score, 0, swarm.local_stalls + 1)
    exists = jnp.arange(leaders.size) < swarm.groups
    return swarm._replace(local_leaders=leaders, local_stalls=jnp.where(exists, stalls, swarm.local_stalls))


def elect(swarm: Swarm) -> Population:
    """The best member of each group."""
    score = swarm.monkeys.score
    finite = jnp.minimum(score, jnp.finfo(score.dtype).max)  # so that any member beats an outsider
    return swarm.monkeys.take(jnp.argmin(jnp.where(swarm.members, finite, jnp.inf), axis=1))
