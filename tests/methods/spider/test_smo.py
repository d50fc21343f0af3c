import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.methods.shared.fitness import fitness
from jaxmonkey.methods.spider.smo import SMO, Swarm, elect, partners, toward, trial_chances, within_quota
from tests.worked import evaluator


def three_groups(scores):
    monkeys = Population(jnp.arange(7.0)[:, None], jnp.array(scores))
    return Swarm(monkeys, jnp.int32(3), None, None, None, jnp.zeros(4, jnp.int32))


def test_fitness_falls_as_the_value_rises():
    assert jax.jit(fitness)(np.array([-3.0, -1, 0, 1, 3])).tolist() == [4, 2, 1, 0.5, 0.25]


def test_partners_are_the_other_members_of_a_group():
    rng = Stream((jnp.uint32(1), jnp.uint32(2)), jnp.float64)
    draws = jax.jit(jax.vmap(lambda k: partners(*three_groups([0.0] * 7).extent(), rng.fold(k))))(
        np.arange(50)
    )
    assert [set(column) for column in np.array(draws).T] == [{1, 2}, {0, 2}, {0, 1}, {4}, {3}, {6}, {5}]


def test_each_group_elects_a_member_even_if_all_failed():
    leaders = jax.jit(lambda: elect(three_groups([3, 1, 2, np.inf, np.inf, 5, 4])))()
    assert np.array(leaders.x)[:3, 0].tolist() == [1, 3, 6]


def test_chances_are_relative_to_the_groups_fittest():
    values = np.array([0.0, 1, 3, 4, 9, -1, 0])
    chances = jax.jit(lambda: trial_chances(three_groups(values), values))()
    np.testing.assert_allclose(chances, [1, 0.55, 0.325, 1, 0.55, 1, 0.55])


def test_a_lap_stops_at_each_groups_quota():
    willing = np.array([1, 1, 1, 0, 1, 1, 1], bool)
    first, count = np.array([0, 0, 0, 3, 3, 5, 5]), np.array([3, 3, 3, 2, 2, 2, 2])
    chosen, left = jax.jit(within_quota)(willing, first, count, np.array([2, 2, 2, 2, 2, 0, 0]))
    assert np.flatnonzero(chosen).tolist() == [0, 1, 4]
    assert (np.array(left) > 0).tolist() == [False] * 3 + [True] * 2 + [False] * 2


def test_a_trial_goes_toward_the_leader_and_toward_or_away_from_the_partner():
    assert toward(1.0, 5.0, 3.0, np.array([0.5, 0.5]), np.array([0.0, 0.75])).tolist() == [1, 4]


def huddle(score, stalls):
    """Six monkeys at the origin, with their own leader at 1 and the swarm's at 3 in every coordinate."""
    monkeys, leaders = Population(jnp.zeros((6, 400)), jnp.full(6, score)), jnp.ones((1, 400))
    best = Population(3 * leaders[0], jnp.zeros(()))
    return Swarm(monkeys, jnp.int32(1), best, 0, Population(leaders, jnp.zeros(1)), jnp.full(1, stalls))


def test_the_local_phase_spares_coordinates_at_the_rate_and_keeps_only_what_is_better():
    search, rng = evaluator(lambda x: 0 * x.sum(), jm.Box(-9, 9, shape=400))
    phase = jax.jit(lambda score: SMO(6).local_leader_phase(search, huddle(score, 0), 0.25, rng)[1].monkeys.x)
    x = np.asarray(phase(1.0))
    assert (x == 0).mean() == pytest.approx(0.25, abs=0.04)
    np.testing.assert_allclose(np.quantile(x[x != 0], [0, 0.5, 1]), [0, 0.5, 1], atol=0.05)
    assert not phase(0.0).any()


def test_a_scattered_monkey_goes_toward_the_global_leader_and_away_from_its_own():
    search, rng = evaluator(jnp.sum, jm.Box(-9, 9, shape=400))
    _, swarm = jax.jit(lambda: SMO(6).local_leader_decision(search, huddle(-1e9, 10**6), 1.0, rng))()
    np.testing.assert_allclose(np.quantile(swarm.monkeys.x, [0, 0.5, 1]), [-1, 1, 3], atol=0.2)


@pytest.mark.parametrize(("counts", "endured"), [("iterations", 20), ("trials", 3)])
def test_the_local_limit_counts_iterations_or_the_swarms_trials(counts, endured):
    search, rng = evaluator(jnp.sum, jm.Box(-9, 9, shape=400))
    smo = SMO(6, local_leader_limit=20, local_limit_counts=counts)
    decide = jax.jit(lambda stalls: smo.local_leader_decision(search, huddle(0.0, stalls), 1.0, rng)[1])
    assert [bool(decide(jnp.int32(k)).monkeys.x.any()) for k in (endured, endured + 1)] == [False, True]


def test_a_stalled_swarm_splits_scatters_and_reunites():
    smo, points = SMO(6, max_groups=3, global_leader_limit=1, local_leader_limit=3), []
    flat = jm.host(lambda x: points.append(x) or 0.0)
    box = jm.Box(0, 1, shape=4)
    counts = [int(jm.minimize(flat, box, method=smo, max_iters=k).nfev) for k in range(1, 8)]
    groups, scattered = np.array([1, 1, 2, 2, 3, 3, 1]), np.array([0, 0, 0, 3, 0, 2, 0])
    np.testing.assert_array_equal(np.diff([6, *counts]), 6 + (6 - groups) + scattered)
    monkeys, global_trials = np.array(points[:6]), np.array(points[12:17])
    assert (global_trials[:, None] != monkeys).sum(axis=2).min(axis=1).tolist() == [1] * 5


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"population_size": 9, "max_groups": 5}, "at least 10"), ({"perturbation_rate": 2}, "from 0 to 1")],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        SMO(**fields)
