import jax
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.core.space import Space
from jaxmonkey.methods.krill.makha import MAKHA
from jaxmonkey.methods.krill.motion import Herd
from tests.worked import evaluator


def test_eyesight_follows_the_half_width_as_in_table_3():
    space = Space.of(jm.Box([0, -2, -99, -100], [1, 2, 99, 100]))
    assert MAKHA("I").settings(space).eyesight.tolist() == [0.25, 1, 1, 10]


def test_a_given_field_replaces_the_variants_default():
    settings = MAKHA("II", foraging_speed=0.5).settings(Space.of(jm.Box(-5, 15, shape=2)))
    assert (settings.eyesight, settings.somersault_interval) == (3, (-10, 10))
    assert (settings.foraging_speed, settings.pivot) == (0.5, "origin")


@pytest.mark.parametrize("variant", ["I", "II"])
def test_an_iteration_is_a_jump_a_bred_trial_and_a_somersault(variant):
    def cost(x):
        return ((x - 1) ** 2).sum(axis=-1) + 1

    def greedy(old, new):
        return np.where((cost(new) <= cost(old))[:, None], new, old)

    points, makha = [], MAKHA(variant, population_size=6)
    jm.minimize(jm.host(lambda x: points.append(x) or cost(x)), [(-5, 5)] * 3, method=makha, max_iters=1)
    start, seen, (food,), bred, landed = np.split(np.array(points), [6, 12, 13, 19])
    assert 0.5 < abs(seen - start).max() <= {"I": 1, "II": 1.5}[variant]
    jumped = greedy(start, seen)
    np.testing.assert_allclose(food, np.average(jumped, axis=0, weights=1 / cost(jumped)))
    x = greedy(jumped, bred)
    alpha = (landed - x) / (x.mean(axis=0) - x if variant == "I" else abs(x))
    np.testing.assert_allclose(alpha - alpha[:, :1], 0, atol=1e-9)
    assert (abs(alpha).max() <= 0.1) == (variant == "I")


def test_a_trial_keeps_some_motion_and_breeds_more_the_worse_the_agent():
    dim = 4000
    search, rng = evaluator(lambda x: 0 * x.sum(), jm.Box(0, 10, shape=dim))
    x = np.repeat([[3.0], [4], [6]], dim, axis=1)
    agents = jm.Population(x, np.array([1.0, 2, 3]))
    makha = MAKHA("I", 3, foraging_speed=0, time_widths="mean", crossover_rate=0, mutation_rate=0)
    herd, settings = Herd(agents, agents, np.ones_like(x)), makha.settings(search.space)
    new = np.asarray(jax.jit(lambda: makha.forage_and_breed(search, herd, settings, rng)[1].agents.x)())
    swum, crossed = np.isclose(new, x + 0.5 * 10 * 0.1), np.isin(new, x)
    np.testing.assert_allclose((~swum & ~crossed).mean(axis=1), [0, 0.025, 0.05], atol=0.012)
    np.testing.assert_allclose(crossed.mean(axis=1), [0, 0.1 * 0.975, 0.2 * 0.95], atol=0.02)


def test_the_printed_radius_is_half_the_sum_of_the_widths():
    for box in jm.Box(-5, 15, shape=3), jm.Box([0, 0, 0], [10, 20, 30]):
        settings = MAKHA("II", radius_widths="sum").settings(Space.of(box))
        assert (settings.eyesight, settings.somersault_interval) == (9, (-30, 30))


def first_iteration(makha, x0):
    """The points of the watch-jump, the bred trials and the somersault, on a flat function."""
    points = []
    flat = jm.host(lambda x: points.append(x) or 1.0)
    jm.minimize(flat, jm.Box(-5, 5, shape=x0.shape[1]), method=makha, x0=x0, max_iters=1)
    _, seen, _, bred, landed = np.split(np.array(points), np.cumsum([len(x0), len(x0), 1, len(x0)]))
    return seen, bred, landed


@pytest.mark.parametrize("draws", ["coordinate", "agent"])
def test_one_draw_for_an_agent_keeps_it_on_the_diagonal(draws):
    x0 = np.repeat(np.linspace(-3, 3, 12)[:, None], 5, axis=1)
    for points in first_iteration(MAKHA("II", 12, draws=draws), x0):
        assert (np.ptp(points, axis=1).max() < 1e-12) == (draws == "agent")


@pytest.mark.parametrize("bounds", ["redraw", "clip"])
def test_only_a_clipped_somersault_lands_on_the_bounds(bounds):
    # Nothing but the somersault moves them far, and it is long enough to leave the box.
    makha = MAKHA("II", 12, 0.01, (-100, 100), 0, diffusion_speed=0, somersault_bounds=bounds)
    *_, landed = first_iteration(makha, np.random.default_rng(0).uniform(1, 2, (12, 5)))
    at_corner = (abs(landed) == 5).all(axis=1)
    assert at_corner.mean() > 0.5 if bounds == "clip" else not at_corner.any()


def test_the_diagonal_reading_finds_an_optimum_only_on_the_diagonal():
    makha = MAKHA("II", 30, draws="agent", somersault_bounds="clip", radius_widths="sum")

    def distance(x, optimum):
        return ((x - optimum) ** 2).sum()

    on, off = (
        jm.minimize(distance, jm.Box(-5, 5, shape=30), method=makha, args=(optimum,), max_iters=200).fun
        for optimum in (np.full(30, 2.0), np.resize([2.0, -2.0], 30))
    )
    assert on < 1e-3 < 1 < off
