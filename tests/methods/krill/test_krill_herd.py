from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.methods.krill.krill_herd import KrillHerd, induced_direction
from jaxmonkey.methods.krill.motion import Herd, Survey, food_weights, forage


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
