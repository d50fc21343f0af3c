from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.methods.krill import krill_herd
from jaxmonkey.methods.krill.krill_herd import KrillHerd, induced_direction, may_sense
from jaxmonkey.methods.krill.motion import Herd, Survey, food_weights, forage, survey
from tests.worked import evaluator


@pytest.mark.parametrize("scale", [1, 1e-30])
def test_induced_motion_equals_the_sum_over_neighbours(scale):
    rng = np.random.default_rng(0)
    x = scale * (np.repeat(rng.normal(size=(3, 4)), 3, axis=0) + 0.01 * rng.normal(size=(9, 4)))
    lag, eagerness = rng.random((2, 9))
    x[8], lag[8] = x[7], lag[7]  # twins
    expected = -(eagerness * lag / np.linalg.norm(x, axis=1))[:, None] * x
    pairs = 0
    for i in range(9):
        distance = np.linalg.norm(x - x[i], axis=1)
        for j in np.flatnonzero((distance > 0) & (distance < distance.sum() / (5 * 9))):
            expected[i] += (lag[i] - lag[j]) * (x[j] - x[i]) / distance[j]
            pairs += 1
    assert pairs == 16
    np.testing.assert_allclose(jax.jit(induced_direction)(x, lag, eagerness), expected, atol=1e-9)


@pytest.mark.parametrize("gap", [0, 0.1, 1])
def test_skipping_the_neighbours_in_many_dimensions_changes_no_motion(gap, monkeypatch):
    dim, random = krill_herd.SPARSE_DIM, np.random.default_rng(0)
    search, rng = evaluator(lambda x: x.sum(), jm.Box(-9, 9, shape=dim))
    x, memory, old, (best, food, *_) = random.normal(size=(4, 8, dim))
    x[1] = x[0] + gap * (x[1] - x[0])
    herd = Herd(Population(x, None), Population(memory, None), old)
    seen = Survey(best, 0.1 * food, *random.random((3, 8)))
    offsets = seen.food - x
    assert jax.jit(may_sense)(offsets, (offsets**2).sum(axis=1)) == (gap < 1)

    sparse = jax.jit(lambda: KrillHerd().motion(search, herd, seen, rng))()
    monkeypatch.setattr(krill_herd, "SPARSE_DIM", dim + 1)
    dense = jax.jit(lambda: KrillHerd().motion(search, herd, seen, rng))()
    np.testing.assert_allclose(sparse, dense, atol=1e-12)


def test_no_sensed_neighbour_is_missed():
    # The herds differ only in the tested coordinates, where the lower bound is tight.
    x = np.zeros((300, 5, 12))
    x[..., :2] = np.random.default_rng(0).normal(size=(300, 5, 2))
    distances = np.linalg.norm(x[:, :, None] - x[:, None], axis=-1)
    senses = (distances < distances.mean(axis=2, keepdims=True) / 5).sum(axis=(1, 2)) > 5
    flagged = np.asarray(jax.jit(jax.vmap(may_sense))(x, (x**2).sum(axis=2)))
    assert senses.any()
    assert flagged[senses].all()
    assert not flagged.all()


@pytest.mark.parametrize(
    ("values", "shares"),
    [
        ([1, 2, 4], [4, 2, 1]),
        ([-1, 0, 2], [4, 2, 1]),
        ([0, 0, 0], [1, 1, 1]),
        ([1e-300, 1e9, 1e9], [1, 0, 0]),
    ],
)
def test_the_food_lies_toward_low_values_of_any_sign(values, shares):
    weights = jax.jit(food_weights)(np.array(values, float))
    np.testing.assert_allclose(weights, np.array(shares) / sum(shares), atol=1e-15)


def test_foraging_pulls_toward_the_food_and_an_agents_own_best():
    search = SimpleNamespace(space=Space.of(jm.Box(0, 10, shape=2)), progress=0.75)
    x, memory = np.array([[0.0, 0], [3, 4]]), np.array([[0.0, 9], [3, 4]])
    herd = Herd(Population(x, None), Population(memory, None), None)
    seen = Survey(None, x[1], None, food_lag=np.array([1.0, 0]), memory_lag=np.array([0.25, 0]))
    np.testing.assert_allclose(jax.jit(lambda: forage(search, herd, seen))(), [[0.3, 0.65], [0, 0]])


def test_lags_are_shares_of_the_gap_from_the_best_so_far_to_the_worst_krill():
    search, _ = evaluator(lambda x: x[0], [(0, 10)])
    agents, memory = (Population(np.array(x)[:, None], np.array(x)) for x in ([2.0, 3, 6], [2.0, 1, 6]))
    _, seen = jax.jit(lambda: survey(search, Herd(agents, memory, None)))()
    expected = Survey([1], [3], [0.2, 0.4, 1], food_lag=[-0.2, 0, 0.6], memory_lag=[0, 0.4, 0])
    np.testing.assert_allclose(np.concatenate(seen), np.concatenate(expected), atol=1e-12)


def test_a_krill_swims_by_inertia_the_best_points_pull_and_diffusion_and_remembers_its_best():
    search, rng = evaluator(lambda x: x.sum(), jm.Box(0, 10, shape=100), max_evals=10**9)
    x = np.repeat([[4.0], [5], [6]], 100, axis=1)
    krill = Population(x, x.sum(axis=1))
    herd = Herd(krill, krill, np.full_like(x, 0.05))

    @jax.jit
    def step(pull, diffusion):
        return KrillHerd("I", 3, pull, 0, diffusion).step(search, herd, rng)[1]

    drifted = step(0.0, 0.0)
    np.testing.assert_allclose(drifted.agents.x, x + 0.5 * 10 * 0.8 * 0.05)
    np.testing.assert_array_equal(drifted.memory.x, x)
    pulled = step(10.0, 0.0)
    assert (pulled.agents.x[1:] < x[1:]).all()
    np.testing.assert_array_equal(pulled.memory.x[1:], pulled.agents.x[1:])
    jitter = step(0.0, 0.1).agents.x - drifted.agents.x
    np.testing.assert_allclose([jitter.min(), jitter.max()], [-0.5, 0.5], atol=0.02)


def genetic_step(variant):
    """The krill, best first, before and after an iteration in which nothing swims."""
    points, still = [], {"induced_speed": 0, "foraging_speed": 0, "diffusion_speed": 0}
    herd = KrillHerd(variant, 3, crossover_rate=1, mutation_rate=1, **still)
    start = np.array([0.0, 0.1, 0.3])[:, None] + np.linspace(0, 0.01, 8)
    spy = jm.host(lambda x: points.append(x) or x.sum())
    jm.minimize(spy, jm.Box(-1, 1, shape=8), method=herd, x0=start, max_iters=1)
    return start, np.array(points[4:])


def test_crossover_copies_from_one_other_krill_and_spares_the_best():
    before, after = genetic_step("II")
    np.testing.assert_array_equal(after[0], before[0])
    assert (after[2] == before[:2]).all(axis=1).any()


def test_mutation_lands_a_part_of_a_difference_from_the_best():
    before, after = genetic_step("III")
    np.testing.assert_array_equal(after[0], before[0])
    share = (after[2] - before[0]) / (before[1] - before[0])
    np.testing.assert_allclose(share, share[0])
    assert 0 < abs(share[0]) < 1
