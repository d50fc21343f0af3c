import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.monkey import leaps
from jaxmonkey.methods.monkey.ma import Troop
from tests.worked import evaluator

X = np.array([[1.0, 2.0], [3.0, -2.0], [5.0, 6.0]])


def climb(method, fun, start, bounds=((-10, 10),), **options):
    search, rng = evaluator(fun, list(bounds), **options)

    def run():
        ready, monkeys = search.evaluate(jnp.array(start))
        after, troop = method.climb(ready, Troop(monkeys, jnp.zeros(())), rng)
        return troop.monkeys.x, after.tally.spent - len(start)

    return jax.jit(run)()


def test_a_climb_step_goes_downhill_by_the_step_length_for_two_evaluations():
    x, spent = climb(jm.MA(climb_steps=4, step_length=0.25), lambda x: x[0] ** 2, [[3.0], [-2.0]])
    assert (x.ravel().tolist(), spent) == ([2, -1], 16)


def test_a_climb_stops_early_and_keeps_to_the_feasible_region():
    method = jm.MA(climb_steps=500, step_length=1.0, climb_patience=3)
    x, spent = climb(method, lambda x: jnp.maximum(x[0], 0), [[2.0], [-9.0]])
    assert spent == 2 * (2 + 3) + 2 * 3
    x, _ = climb(method, lambda x: x[0], [[2.0]], constraints=lambda x: abs(x[0] - 2) - 0.5)
    assert x[0, 0] == 2


def test_each_monkey_probes_in_a_direction_of_its_own_at_each_step():
    x, _ = climb(jm.MA(climb_steps=2, step_length=1.0), jnp.sum, np.zeros((2, 400)), [(-10, 10)] * 400)
    assert np.mean(x == 0) == pytest.approx(0.5, abs=0.1)
    assert np.mean(x[0] == x[1]) == pytest.approx(3 / 8, abs=0.1)


def test_a_cycle_is_a_climb_a_jump_a_climb_and_a_somersault():
    search, rng = evaluator(lambda x: x[0], [(-10, 10)], max_evals=10**9)
    method = jm.MA(1, climb_steps=1, somersault_interval=(0.5, 0.5), pivot="origin", eyesight=0.0)
    troop = Troop(jm.Population(np.array([[9.0]]), np.array([9.0])), jnp.zeros(()))
    _, troop = jax.jit(lambda: method.step(search, troop, rng))()
    assert troop.monkeys.x[0, 0] == pytest.approx((9 - 2 - 2) / 2)  # a step is a tenth of the width at first


def test_a_schedule_sets_each_step():
    method = jm.MA(climb_steps=3, step_length=optax.exponential_decay(1.0, 1, 0.5))
    assert climb(method, lambda x: x[0], [[3.0]])[0][0, 0] == 3 - 1 - 0.5 - 0.25


def test_sgd_as_the_climb_rule_is_standard_spsa():
    method = jm.MA(climb_steps=2, step_length=0.01, climb_rule=optax.sgd(0.25))
    x, spent = climb(method, lambda x: x[0] ** 2, [[4.0]])
    assert (x[0, 0], spent) == (pytest.approx(1), 6)


def test_a_watch_jump_lands_on_a_better_point_in_sight():
    search, rng = evaluator(lambda x: (x**2).sum(), [(-10, 10)] * 2)
    start = np.vstack([X, [0, 0]])
    old = jm.Population(start, (start**2).sum(axis=1))
    after, new = jax.jit(lambda: leaps.watch_jump(search, old, 0.5, 30, rng))()
    assert (new.score[:3] < old.score[:3]).all()
    assert abs(new.x - start).max() <= 0.5
    assert new.x[3].tolist() == [0, 0]
    assert 33 <= after.tally.spent < 50  # the monkey at the optimum uses all its tries


def test_a_watch_jump_ends_at_the_first_point_that_ties():
    search, rng = evaluator(lambda x: 0 * x.sum(), [(-10, 10)] * 2)
    after, new = jax.jit(lambda: leaps.watch_jump(search, jm.Population(X, np.zeros(3)), 0.5, 30, rng))()
    assert (new.x != X).all()
    assert after.tally.spent == 3


@pytest.mark.parametrize(
    ("pivot", "form", "landing"),
    [
        ("barycentre", "toward", [[2, 2], [3, 0], [4, 4]]),
        ("origin", "toward", X / 2),
        ("others", "beyond", [[5.5, 2], [3, 7], [0.5, -3]]),
        ("others", "absolute", [[2.5, 2], [3, 1], [6.5, 9]]),
    ],
)
def test_somersaults_with_alpha_one_half(pivot, form, landing):
    search, rng = evaluator(jnp.sum, [(-10, 10)] * 2)
    old = jm.Population(X, X.sum(axis=1))
    _, new = jax.jit(lambda: leaps.somersault(search, old, (0.5, 0.5), pivot, form, 5, rng))()
    np.testing.assert_allclose(new.x, landing)


def test_a_somersault_is_uniform_over_the_landings_inside_the_box():
    search, rng = evaluator(jnp.sum, [(-10, 10)])
    old = jm.Population(np.full((2000, 1), 5.0), np.full(2000, 5.0))
    _, new = jax.jit(lambda: leaps.somersault(search, old, (-10, 30), "origin", "toward", 5, rng))()
    np.testing.assert_allclose(np.histogram(new.x, 4, (-10, 10))[0], 500, atol=80)
