import jax
import numpy as np

import jaxmonkey as jm
from jaxmonkey.core.space import Space
from jaxmonkey.methods.guiding.gea import GEA, mutate
from tests.worked import evaluator


def cost(x):
    return ((x - 0.3) ** 2).sum(axis=-1)


def evaluated(**fields):
    points = []
    gea = GEA(population_size=7, block_size=3, **fields)
    jm.minimize(jm.host(lambda x: points.append(x) or cost(x)), [(-1, 1)] * 3, method=gea, max_iters=4)
    return np.array(points).reshape(5, 7, 3)


def replay(generations):
    """Each child, with its parent and the guide that its block must have seen."""
    parents = generations[0].copy()
    for generation, children in enumerate(generations[1:]):
        for i, child in enumerate(children):
            if i % 3 == 0:
                guide = parents[cost(parents).argmin()].copy()
            yield generation, child, parents[i], guide
            if cost(child) < cost(parents[i]):
                parents[i] = child


def test_each_block_crosses_with_the_latest_guide():
    for _, child, parent, guide in replay(evaluated(step_interval=(0.7, 0.7), mutation_limit=0)):
        np.testing.assert_allclose(child, parent + 0.7 * (guide - parent), atol=1e-14)


def test_local_search_overrides_mutation_and_stays_near_the_guide():
    trials = replay(evaluated(mutation_limit=100, local_scope=0.01))
    reach = [abs(child - guide).max() for generation, child, _, guide in trials if generation > 0]
    assert 0.015 < max(reach) <= 0.02


def test_the_chance_of_mutation_rises_as_in_the_papers_figure():
    chances = jax.jit(GEA().mutation_chance)(np.array([0, 25, 49]) / 50)
    np.testing.assert_allclose(chances, [0, 0.1386, 0.7824], atol=1e-4)


def test_mutation_can_reach_the_farther_bound():
    space = Space.of(jm.Box(0, 10, shape=2))
    assert jax.jit(mutate)(space, np.array([2.0, 7.0]), np.array([1.0, -1.0])).tolist() == [10, 0]


def test_a_child_is_crossed_and_then_mutated_or_searched_for_by_two_separate_chances():
    search, rng = evaluator(cost, jm.Box(-10, 10, shape=1))
    gea, x, guide = GEA(step_interval=(0.25, 0.25), local_scope=0), np.zeros(1), np.full(1, 8.0)
    children = jax.jit(jax.vmap(lambda i: gea.child(search, x, guide, 0.4, rng.fold(i))))(np.arange(4000))
    crossed, searched = np.asarray(children == 2), np.asarray(children == 8)
    np.testing.assert_allclose([crossed.mean(), searched.mean()], [0.36, 0.4], atol=0.03)
    mutants = np.asarray(children)[~crossed & ~searched]
    np.testing.assert_allclose([mutants.min(), mutants.max()], [2 - 12, 2 + 12], atol=0.2)
