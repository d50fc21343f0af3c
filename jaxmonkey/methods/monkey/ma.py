"""The Monkey Algorithm: Zhao and Tang (2008). Section numbers are the paper's."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import Method, choice, interval, real, setting, size
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.methods.monkey.leaps import feasible_move, somersault, until_found, watch_jump
from jaxmonkey.methods.shared.optimizers import transformation
from jaxmonkey.objective.checks import real_number

FEASIBLE_START_TRIES = 1000


def _length_or_schedule(name: str, value: Any) -> Any:
    if callable(value):  # a pytree without leaves, so that it is compiled in
        return value if isinstance(value, jax.tree_util.Partial) else jax.tree_util.Partial(value)
    return real_number(name, value, low=0)


class Troop(NamedTuple):
    monkeys: Population
    steps: Array  # climb steps so far, which a schedule reads


class Climb(NamedTuple):
    troop: Troop
    climbing: Array  # per monkey
    calm: Array  # consecutive steps that changed a monkey's value little
    rule: Any  # the state of `climb_rule`, per monkey


class MA(Method):
    """Monkeys climb by simultaneous perturbation, jump to better points in sight, and somersault away.

    Args:
        population_size: M, the size of the population.
        climb_steps: Nc, the most steps of one climb.
        step_length: A; or an optax schedule of the climb steps made so far. By default a step is a tenth of
            the box's width long at first, and falls 100,000-fold over the budget.
        eyesight: b; by default it falls from a quarter of the width, a hundredfold.
        somersault_interval: [c, d].
        pivot: "barycentre" as in the text, "others" (Remark 5), or "origin", which the paper's results need.
        somersault_form: "toward" the pivot (eq. 3), "beyond" it (eq. 4), or "absolute" (eq. 5).
        climb_rule: An optax transformation of the pseudo-gradient, in place of its sign.
        climb_tolerance: A step stalls if it changes the value by no more than this share of it.
        climb_patience: A climb ends after this many stalled steps in a row.
        tries: The most attempts at a watch-jump, or at a feasible somersault.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.MA(climb_steps=10)
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=method, max_evals=3000)
        >>> bool(result.fun < 0.1)
        True

    References:
        Zhao and Tang, "Monkey Algorithm for Global Numerical Optimization", 2008.
    """

    population_size: int = size(5)
    climb_steps: int = size(30, minimum=0)
    step_length: Any = setting(None, _length_or_schedule, traced=True)
    eyesight: float | None = real(None)
    somersault_interval: tuple[float, float] = interval((-1.0, 1.0))
    pivot: str = choice("barycentre", "others", "origin")
    somersault_form: str = choice("toward", "beyond", "absolute")
    climb_rule: Any = transformation()
    climb_tolerance: float = real(1e-12)
    climb_patience: int = size(10)
    tries: int = size(10)

    _moves_only = True  # a climb step is counted only while the run goes on

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Troop]:
        """Section 3.2. A monkey that finds no feasible point starts at its least infeasible one."""
        placing, redrawing = rng.split(2)
        search, monkeys = search.populate(placing, self.population_size)
        if search.constrained:
            space, feasible = search.space, search.feasible
            search, monkeys = until_found(
                search,
                monkeys,
                ~feasible(monkeys.score),
                jnp.minimum(FEASIBLE_START_TRIES, search.budget / (10 * monkeys.size)),
                propose=lambda turn, i, x: space.sample(redrawing.fold(turn).fold(i)),
                accept=operator.lt,
                found=lambda new, old: feasible(new.score),
            )
        return search, Troop(monkeys, jnp.zeros((), search.space.dtype))

    def step(self, search: Evaluator, troop: Troop, rng: Stream) -> tuple[Evaluator, Troop]:
        """One cycle (Figure 4)."""
        first_climb, watching, second_climb, leaping = rng.split(4)
        eyesight = search.space.width / 4 * 1e-2**search.progress if self.eyesight is None else self.eyesight
        search, troop = self.climb(search, troop, first_climb)
        search, monkeys = watch_jump(search, troop.monkeys, eyesight, self.tries, watching)
        search, troop = self.climb(search.recorded(), troop._replace(monkeys=monkeys), second_climb)
        search, monkeys = somersault(
            search,
            troop.monkeys,
            self.somersault_interval,
            self.pivot,
            self.somersault_form,
            self.tries,
            leaping,
        )
        return search, troop._replace(monkeys=monkeys)

    def climb(self, search: Evaluator, troop: Troop, rng: Stream) -> tuple[Evaluator, Troop]:
        """Section 3.3."""

        def climb_step(search: Evaluator, climb: Climb, k: Array) -> tuple[Evaluator, Climb]:
            (monkeys, steps), length = climb.troop, self.length(search, climb.troop.steps)
            steps += (search.room > 0) & climb.climbing.any()

            def probes(i: Array, x: Array) -> Array:
                delta = length * rng.fold(k).fold(i).signs(len(x))
                return x + jnp.array([[1], [-1]], x.dtype) * delta

            if self.climb_rule is None:  # x - a sign(pseudo-gradient) is the better of the two probes
                search, moved = search.move(
                    monkeys, probes, choices=2, where=climb.climbing, accept=feasible_move(search)
                )
                rule = None
            else:
                search, moved, rule = self.follow_rule(search, climb, probes)
            little = abs(moved.score - monkeys.score) <= self.climb_tolerance * abs(monkeys.score)
            calm = jnp.where(little, climb.calm + 1, 0)
            return search, Climb(Troop(moved, steps), calm < self.climb_patience, calm, rule)

        count = troop.monkeys.size
        rule = None if self.climb_rule is None else jax.vmap(self.climb_rule.init)(troop.monkeys.x)
        start = Climb(troop, jnp.ones(count, bool), jnp.zeros(count, jnp.int32), rule)
        search, end = search.iterate(
            climb_step, start, self.climb_steps, going=lambda climb: climb.climbing.any()
        )
        return search, end.troop

    def follow_rule(self, search: Evaluator, climb: Climb, probes: Any) -> tuple[Evaluator, Population, Any]:
        """Remark 1. The step lands on a new point, which takes a third evaluation."""
        monkeys = climb.troop.monkeys
        pairs = jax.vmap(probes)(jnp.arange(monkeys.size), monkeys.x).reshape(2 * monkeys.size, -1)
        search, tried = search.evaluate(pairs, jnp.repeat(climb.climbing, 2))
        ahead, behind = tried.take(slice(0, None, 2)), tried.take(slice(1, None, 2))
        run = ahead.x - behind.x
        usable = (search.feasible(ahead.score) & search.feasible(behind.score))[:, None] & (run != 0)
        slope = jnp.where(usable, (ahead.score - behind.score)[:, None] / run, 0)
        updates, rule = jax.vmap(self.climb_rule.update)(slope, climb.rule, monkeys.x)
        # Without a slope, as at the edge of the feasible region, the better probe is the next point.
        fallback = ahead.where(ahead.score <= behind.score, behind).x
        landing = jnp.where(usable.any(axis=1, keepdims=True), monkeys.x + updates, fallback)
        search, moved = search.move(
            monkeys, lambda i, x: landing[i], where=climb.climbing, accept=feasible_move(search)
        )
        return search, moved, rule

    def length(self, search: Evaluator, steps: Array) -> Array:
        if self.step_length is None:
            return search.space.width / (10 * search.space.dim**0.5) * 1e-5 ** (search.progress**2)
        if callable(self.step_length):
            return jnp.asarray(self.step_length(steps), search.space.dtype)
        return self.step_length
