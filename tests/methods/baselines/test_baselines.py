"""The baselines' operators, against worked examples and their stated probabilities."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmonkey as jm
from jaxmonkey.core.space import Space
from jaxmonkey.methods.baselines.abc import ABC, roulette
from jaxmonkey.methods.baselines.bat import Bat, Bats
from jaxmonkey.methods.baselines.boundary import confined
from jaxmonkey.methods.baselines.de import DE
from jaxmonkey.methods.baselines.fep import FEP
from jaxmonkey.methods.baselines.pso import PSO, Swarm
from jaxmonkey.methods.genetic.aea import AEA
from jaxmonkey.methods.genetic.bga import BGA, sparse_fractions
from jaxmonkey.methods.genetic.ogaq import MOST_LEVELS, OGAQ, first_prime, orthogonal_row

RNG = jm.Stream((np.uint32(1), np.uint32(2)), np.dtype("float64"))


def box(lower, upper, dim):
    return Space(np.asarray(lower, float), np.asarray(upper, float), None, dim)


def once(operator):
    """One compilation, where running step by step would make dozens."""
    return jax.tree.map(np.asarray, jax.jit(operator)())


def draws(operator, count=4000):
    return once(lambda: jax.vmap(lambda i: operator(RNG.fold(i)))(jnp.arange(count)))


def test_random_search_is_uniform_whatever_it_has_found():
    seen = []
    fun = jm.host(lambda x: seen.append(x) or x.sum(axis=1), vectorized=True)
    jm.minimize(fun, [(0, 1), (10, 20)], method="random", max_evals=4000)
    points = np.concatenate(seen)
    assert len(np.unique(points, axis=0)) == 4000
    counts, *_ = np.histogram2d(*points[2000:].T, bins=2, range=[(0, 1), (10, 20)])
    assert_allclose(counts, 500, atol=60)  # three standard deviations


def test_boundary_rules():
    old, new = np.full(3, 4.0), np.array([-2.0, 7.0, 13.0])
    rules = ("clip", "midpoint", "reflect", "redraw")
    *fixed, redrawn = draws(lambda rng: [confined(rule, box(0, 10, 3), old, new, rng) for rule in rules])
    assert [points[0].tolist() for points in fixed] == [[0, 7, 10], [2, 7, 7], [2, 7, 7]]
    assert_allclose(redrawn.mean(axis=0), [5, 7, 5], atol=0.2)
    assert_allclose(redrawn.std(axis=0), [10 / 12**0.5, 0, 10 / 12**0.5], atol=0.1)
    apart = once(lambda: [confined(rule, box(0, 10, 1), old[:1], new[:1] + 1, RNG) for rule in rules[1:3]])
    assert np.ravel(apart).tolist() == [2, 1]


def test_de_mutants():
    agents = jm.Population(np.array([[1.0], [2], [4], [8], [16], [32], [64]]), np.arange(7.0)[::-1])
    expected = {"rand/1": 7, "rand/2": 27, "best/1": 63, "best/2": 59, "current-to-best/1": 31.5}
    methods = [DE(strategy=f"{name}/bin") for name in expected]
    found = once(
        lambda: [de.mutant(agents, agents.x[0], range(1, de.donor_count + 1), 0.5) for de in methods]
    )
    assert np.ravel(found).tolist() == list(expected.values())


def test_de_crossovers_take_the_forced_coordinate_and_others_at_their_rate():
    methods = [
        DE(crossover_rate=cr, strategy=f"rand/1/{end}") for end in ("bin", "exp") for cr in (0, 0.5, 1)
    ]
    masks = draws(lambda rng: [de.crossed(4, 2, rng) for de in methods])
    only, every = [0, 0, 1, 0], [1, 1, 1, 1]
    expected = [only, [0.5, 0.5, 1, 0.5], every, only, [0.25, 0.125, 1, 0.5], every]
    assert_allclose(np.mean(masks, axis=1), expected, atol=0.03)


def test_de_names_the_population_that_its_strategy_needs():
    with pytest.raises(ValueError, match="at least 6 for the strategy 'rand/2/bin', got 5"):
        DE(population_size=5, strategy="rand/2/bin")


def test_pso_velocity_has_falling_inertia_a_draw_per_coordinate_and_a_limit():
    search = SimpleNamespace(space=box(-50, 50, 4000), progress=0.5)
    ones = np.ones((2, 4000))
    swarm = Swarm(0 * ones, 10 * ones, jm.Population(ones * [[1], [-3]], np.array([0.0, 1.0])))
    methods = [PSO(inertia=(1, 0.2), cognitive=1, social=2, velocity_limit=limit) for limit in (None, 5)]
    free, limited = once(lambda: [pso.velocity(search, swarm, RNG) for pso in methods])
    assert_allclose(free.mean(axis=1), [6 + 0.5 + 1, 6 - 1.5 + 1], atol=0.06)
    assert_allclose(free.var(axis=1), [(1 + 4) / 12, (9 + 4) / 12], rtol=0.1)
    assert_allclose(limited, np.minimum(free, 5))


def test_abc_onlookers_follow_the_weights():
    visits = draws(lambda rng: roulette(jnp.array([1.0, 0, 3, 4]), rng))
    assert (visits.sum(axis=1) == 4).all()
    assert_allclose(visits.mean(axis=0), [0.5, 0, 1.5, 2], atol=0.06)


def test_abc_sends_one_scout_a_cycle_and_only_past_the_limit():
    def evaluations(limit):
        return jm.minimize(lambda x: 0 * x.sum(), [(0, 1)] * 2, method=ABC(5, limit), max_iters=3).nfev

    assert jax.vmap(evaluations)(jnp.array([100.0, 0.0])).tolist() == [5 + 3 * 10, 5 + 3 * 11]


def bats(count, pulse_rate):
    agents = jm.Population(np.full((count, 1), 3.0), np.ones(count))
    return Bats(agents, np.ones((count, 1)), np.full(count, 0.8), np.asarray(pulse_rate, float))


def test_a_bat_flies_toward_the_best_or_walks_around_it():
    flock = bats(2, pulse_rate=[1, 0])
    moved, points = draws(
        lambda rng: Bat(frequency=(0.5, 0.5)).fly_or_walk(flock, np.array([9.0]), 0.25, rng)
    )
    assert (moved.velocity == 1 + 0.5 * (9 - 3)).all()
    assert (points[:, 0] == 7).all()
    assert_allclose([points[:, 1].min(), points[:, 1].max()], [8.75, 9.25], atol=0.01)


@pytest.mark.parametrize("fading", ["success", "generation"])
def test_a_bat_accepts_a_point_no_worse_as_often_as_it_is_loud(fading):
    tried = jm.Population(np.zeros((3, 1)), np.array([0.0, 1, 2]))
    bat = Bat(loudness_decay=0.5, fading=fading)
    settled = draws(lambda rng: bat.settle(bats(3, [0, 0, 0]), tried, 2.0, rng))
    accepted = settled.agents.x[..., 0] == 0
    assert_allclose(accepted.mean(axis=0), [0.8, 0.8, 0], atol=0.03)
    faded = accepted | (fading == "generation")
    assert_allclose(settled.loudness, np.where(faded, 0.4, 0.8))
    assert_allclose(settled.pulse_rate, np.where(faded, 0.8 * (1 - np.exp(-1.8)), 0))


def test_fep_steps_are_log_normal_above_a_floor():
    methods = [FEP(minimum_step=floor) for floor in (0, 1)]
    free, floored = once(lambda: [fep.adapted(box(0, 1e6, 4), jnp.ones((8000, 4)), RNG) for fep in methods])
    assert_allclose(np.cov(np.log(free).T), 1 / 8 + np.eye(4) / 4, atol=0.02)
    assert_allclose(floored, np.maximum(free, 1))


def test_fep_tournaments_always_keep_the_best_and_sometimes_a_poor_one():
    kept = draws(lambda rng: FEP(3, opponents=2).tournament(jnp.array([5.0, 1, 4, 0, 3, 2]), rng))
    share = np.bincount(kept.ravel(), minlength=6)[[3, 1, 5, 4, 2, 0]] / len(kept)
    assert share[0] == 1
    assert (np.diff(share) < 0).all()
    assert share[-1] > 0


def test_the_whole_start_of_ogaq_is_an_orthogonal_array_in_each_slab():
    space, shuffle = box(0, [4, 8, 4, 4, 4, 4], 6), np.array([3, 0, 4, 1, 2], np.int32)
    points = once(lambda: jax.vmap(lambda k: OGAQ(slabs=2).start_point(space, k, shuffle))(jnp.arange(50)))
    for slab in range(2):
        levels = points[slab::2] - [0, 4 * slab, 0, 0, 0, 0]
        for pair in itertools.combinations(range(6), 2):
            assert sorted(map(tuple, levels[:, pair])) == list(itertools.product(range(5), repeat=2))


def test_the_largest_orthogonal_array_does_not_overflow():
    last = MOST_LEVELS - 1
    found = once(lambda: orthogonal_row(jnp.int32(last), jnp.int32(last), MOST_LEVELS, MOST_LEVELS + 1))
    assert_array_equal(found[1:], (np.arange(MOST_LEVELS) * last + last) % MOST_LEVELS)
    assert [first_prime(n) for n in (29, 99, MOST_LEVELS)] == [29, 101, MOST_LEVELS]


def test_ogaq_thins_its_start_to_a_share_of_the_budget():
    def start(budget):
        solver = jm.Solver(jnp.sum, jm.Box(0, 1, shape=30), OGAQ(), max_evals=budget)
        return solver.result(solver.init(0)).nfev

    assert [start(5000), start(1e6)] == [200 + 1000, 200 + 10 * 29**2]


def test_bga_mates_two_different_agents_from_the_top():
    mothers, fathers = draws(lambda rng: BGA(truncation=0.3).mates(jnp.arange(10)[::-1], rng), 50)
    assert set(zip(mothers.flat, fathers.flat, strict=True)) == set(itertools.permutations([7, 8, 9], 2))


def test_bga_mutates_one_coordinate_in_n_by_sparse_powers_of_two():
    bits = (once(lambda: sparse_fractions(20_000, RNG)) * 2**15).astype(int)[:, None] >> np.arange(17) & 1
    assert_allclose(bits.mean(axis=0), [1 / 16] * 16 + [0], atol=0.007)
    changes = draws(lambda rng: BGA().mutated(box(-50, 50, 20), jnp.zeros(20), rng), 40_000)
    assert_allclose((changes != 0).mean(axis=0), (1 - (15 / 16) ** 16) / 20, rtol=0.12)
    assert_allclose(abs(changes).sum(axis=1).mean(), 10 * 2 / 16, rtol=0.05)
    assert abs(changes.sum(axis=1).mean()) < 0.06


def test_aea_inverts_in_unit_coordinates():
    search = SimpleNamespace(space=box(0, [1, 100], 2), either=lambda flag, a, b: jnp.where(flag, a(), b()))
    agents = jm.Population(np.array([[0.25, 50]]), np.zeros(1))
    parents = draws(lambda rng: AEA(inversion_rate=0.3).parent(search, agents, 0, rng))
    points, counts = np.unique(parents, axis=0, return_counts=True)
    assert points.tolist() == [[0.25, 50], [0.5, 25]]
    assert_allclose(counts / len(parents), [0.7, 0.3], atol=0.03)
