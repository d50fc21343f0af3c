import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.local import lockstep, polish
from jaxmonkey.methods.local.curvature import LONG_VECTOR, Matrix, Pairs, _dot

BOX, X0 = jm.Box([-2, -2], [0.5, 2]), np.array([-1.2, 1.0])


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("blank", [Matrix(np.zeros((3, 3))), Pairs(np.zeros((4, 3)), np.zeros((4, 3)))])
def test_conjugate_steps_recover_the_inverse_hessian(blank):
    hessian = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])

    @jax.jit
    def solve(vector):
        inverse = blank
        for step in np.linalg.eigh(hessian)[1].T:
            inverse = inverse.updated(jnp.asarray(step), hessian @ step)
        return inverse.times(vector)

    np.testing.assert_allclose(hessian @ solve(np.array([1.0, 2, 3])), [1, 2, 3], atol=1e-9)


def test_optax_lbfgs_makes_only_counted_calls_inside_the_box():
    points = []

    def watched(x):
        points.append(x)
        return rosenbrock(x)

    result = jm.minimize(jm.host(watched), BOX, method=jm.Polish(optax.lbfgs()), x0=X0, max_evals=400)
    assert (len(points), result.ngev) == (result.nfev, 0)
    assert np.all((BOX.lower <= np.array(points)) & (np.array(points) <= BOX.upper))
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-4)


def test_an_optimiser_without_a_line_search_takes_its_own_steps():
    result = jm.minimize(rosenbrock, BOX, method=jm.Polish(optax.sgd(1e-4)), x0=X0, max_iters=3)
    x = X0
    for _ in range(3):
        x = x - 1e-4 * np.array([-400 * x[0] * (x[1] - x[0] ** 2) - 2 * (1 - x[0]), 200 * (x[1] - x[0] ** 2)])
    np.testing.assert_allclose(result.x, x, rtol=1e-12)
    assert (result.nfev, result.ngev) == (5, 4)  # x0, its gradient, and a value with a gradient for each step


def test_the_default_follows_a_valley_to_the_bound():
    result = jm.minimize(rosenbrock, BOX, method=jm.Polish(), x0=X0, max_iters=40)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-7)
    assert 0 < result.ngev < result.nfev


def test_first_steps_that_are_far_too_long_do_not_keep_it_from_learning_curvature():
    def narrow(x):
        return (x[0] + x[1] - 3) ** 2 + 1e-3 * (x[0] - x[1] + 1) ** 2

    result = jm.minimize(narrow, jm.Box([-1e4, -1e4], [1e4, 1e4]), method=jm.Polish(), x0=X0, max_iters=6)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)


def test_a_gradient_may_take_several_iterations(monkeypatch):
    for module, name in (lockstep, "ITERATION_ELEMENTS"), (polish, "MOST_ELEMENTS"):
        monkeypatch.setattr(module, name, 3 * 7)  # three of its seven neighbours at a time
    centre = np.linspace(-0.6, 0.8, 7)
    solver = jm.Solver(
        lambda x: jnp.sum((x - centre) ** 2), jm.Box(-1, 1, shape=7), jm.Polish(gradients=False)
    )
    state = solver.step(solver.step(solver.init(0)))
    assert solver.result(state).nfev == 1 + 2 * 3
    np.testing.assert_allclose(solver.result(solver.step(solver.step(state))).x, centre, atol=1e-6)


def test_long_pairs_meet_the_secant_equation():
    random, dim = np.random.default_rng(0), LONG_VECTOR + 5  # not a whole number of slices
    steps = random.normal(size=(3, dim))
    changes = steps * random.uniform(1, 9, dim)
    np.testing.assert_allclose(jax.jit(Pairs.times)(Pairs(steps, changes), changes[0]), steps[0], atol=1e-12)
    assert jax.jit(_dot)(steps[0], changes[0]) == pytest.approx(steps[0] @ changes[0], rel=1e-12)
