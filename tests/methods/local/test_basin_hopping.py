"""Basin hopping, and through it the descents in lockstep."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from tests.test_contract import solve, sphere

pytestmark = pytest.mark.slow


def ripples(x):
    return ((x - 0.3) ** 2 + 2 * np.sin(9 * (x - 0.3)) ** 2).sum()


def test_differences_find_the_best_of_hundreds_of_basins():
    result, _ = solve(jm.BasinHopping(), ripples, target=1e-8, max_evals=20_000)
    assert result.status == jm.Status.TARGET
    assert result.ngev == 0


def test_a_descent_slides_along_a_region_without_values():
    result, _ = solve(jm.BasinHopping(), lambda x: np.nan if x[0] > 0.3 else sphere(x, 0.3), max_evals=2000)
    assert result.fun < 1e-6


def test_hops_change_integers_and_descents_fit_the_reals_to_them():
    points, wanted = [], np.array([7, -4])

    def coupled(x):
        points.append(x)
        return ((x[:2] - wanted) ** 2).sum() + 30 * ((x[2:] - x[:2] / 3) ** 2).sum()

    options = {"integrality": [True, True, False, False], "max_evals": 20_000, "minima": 5}
    result = jm.minimize(jm.host(coupled), jm.Box(-9, 9, shape=4), method="basin-hopping", **options)
    assert (np.array(points)[:, :2] % 1 == 0).all()
    assert result.x[:2].tolist() == wanted.tolist()
    np.testing.assert_allclose(result.minima.x[:, 2:], result.minima.x[:, :2] / 3, atol=1e-5)
    np.testing.assert_allclose(result.minima.fun, [0, 1, 1, 1, 1], atol=1e-8)


def test_with_gradients_every_walker_has_a_row_and_every_row_a_gradient():
    solver = jm.Solver(lambda x: jnp.sum(x**4), jm.Box(-1, 2, shape=5), jm.BasinHopping(walkers=3))
    state = solver.init(0)
    starts = solver.population(state)
    for _ in range(12):
        state = solver.step(state)
        assert (solver.result(state).nfev - 1) % 3 == 0
    result = solver.result(state)
    assert result.ngev == result.nfev - 1
    assert starts.shape == (3, 5)
    assert len(np.unique(starts, axis=0)) == 3
    assert (solver.population(state) != starts).any(axis=1).all()


def test_it_reaches_the_known_energy_of_13_atoms():
    problem = jm.problems.lennard_jones(13)
    result = jm.minimize(
        problem, method="basin-hopping", runs=3, target=problem.f_min + 1e-6, max_evals=30_000
    )
    np.testing.assert_allclose(result.fun, problem.f_min, atol=1e-6)
