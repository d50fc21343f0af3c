import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.baselines import shade
from jaxmonkey.methods.local import coordinate
from jaxmonkey.run.devices import memory
from jaxmonkey.run.request import Request


@pytest.mark.parametrize("dim", [1, 2, 6, 10, 1000])
def test_a_sweep_visits_every_axis(dim):
    assert len({k * coordinate.axis_step(dim) % dim for k in range(dim)}) == dim


def test_a_line_tries_the_vertex_first_and_then_settles():
    refine, position = jax.jit(coordinate.refinements), np.linspace(0, 1, 11)
    planned, settled = refine(position, (position - 0.33) ** 2)
    assert planned[0] == pytest.approx(0.33)
    assert not settled
    assert refine(position, (position - position[3]) ** 2)[1]
    assert not refine(position, np.cos(5 * np.pi * position))[1]


def test_a_line_cuts_the_gaps_beside_its_best_point_however_narrow():
    position = np.sort([*np.linspace(0, 1, 21), 0.4999, 0.5001])
    height = np.where(position > 0.5, 100, 1) * abs(position - 0.5) ** 0.1
    offsets = (coordinate.refinements(position, height)[0] - 0.5) / 1e-4
    for side in (-1, 1):
        assert np.isclose(offsets, side * 0.382, atol=1e-3).any()


def test_shade_remembers_means_weighted_by_gain():
    old, learnt = shade.History(np.array([0.5, 0.4]), np.array([0.9, 0.8])), jax.jit(shade.learnt)
    weights, rates = np.array([0.2, 0.6, 1.0]), np.array([0.1, 0.5, 1.0])
    np.testing.assert_allclose(learnt(old, weights, rates, np.array([1.0, 3, 0])), [[0.56, 0.5], [0.4, 0.9]])
    np.testing.assert_array_equal(learnt(old, weights, rates, np.zeros(3)), old)


def test_memory_is_linear_in_many_dimensions():
    request = Request.read(jnp.sum, jm.Box(0, 1, shape=1_000_000))
    assert memory.Needs.of(request.task(())[0], "wide").state < 8 * 120 * 1_000_000
