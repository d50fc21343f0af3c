import jax
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.methods.models import quadratic, subproblem

LOW, HIGH = np.full(4, -5.0), np.full(4, 5.0)
CENTRE = np.array([1, -2, 0.5, 3])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def valley(x):
    return float(np.sum(20.0 ** np.arange(4) * (TURN @ (x - CENTRE)) ** 2))


def sphere(x):
    return float(np.sum((x - CENTRE) ** 2))


def values(fun, max_evals, box=None, score=None):
    """Of five runs, which share one program."""
    box = jm.Box(LOW, HIGH) if box is None else box
    results = [jm.minimize(jm.host(fun), box, max_evals=max_evals, seed=seed) for seed in range(5)]
    assert all(result.nfev == max_evals for result in results)
    return np.array([(score or fun)(np.asarray(result.x)) for result in results])


def test_a_quadratic_takes_a_few_times_its_coefficients():
    assert np.median(values(valley, 50)) < 1e-6


def test_rounded_or_noisy_output_is_followed():
    rng = np.random.default_rng(0)
    assert values(lambda x: round(sphere(x), 3), 40, score=sphere).max() < 0.01
    assert values(lambda x: sphere(x) + 1e-3 * rng.normal(), 60, score=sphere).max() < 0.01


@pytest.mark.slow
def test_bounds_and_fixed_variables_hold():
    box = jm.Box([-5, -2, -5, -5], [0, -2, 5, 2])
    np.testing.assert_allclose(values(sphere, 50, box), 2, atol=1e-8)
    np.testing.assert_allclose(values(np.sum, 30), -20)


def test_failed_points_are_left_out_of_the_model():
    assert np.median(values(lambda x: sphere(x) if x[0] > 0 else np.nan, 100)) < 1e-6


def test_a_flat_objective_spends_its_budget():
    assert (values(lambda x: 3.0, 100) == 3).all()


def test_a_fit_recovers_a_quadratic():
    space, rng = Space.of(jm.Box(0, 1, shape=3)), np.random.default_rng(0)
    x, gradient, hessian = rng.normal(size=(22, 3)), np.array([1, -2, 3]), np.diag([1, 2, 4]) + 0.5
    points = Population(x, x @ gradient + ((x @ hessian) * x).sum(axis=1) / 2)
    frame = quadratic.Frame(np.zeros(3), np.eye(3), np.eye(3))
    model, _ = jax.jit(quadratic.fit)(space, frame, points, 0.0, quadratic.MIN_VARIANCES)
    np.testing.assert_allclose(model.unit * model.gradient, gradient, atol=0.01)
    np.testing.assert_allclose(model.unit * model.hessian, hessian, atol=0.01)


@pytest.mark.parametrize(
    ("gradient", "high", "expected"),
    [([-0.2, 0], 9, [0.2, 0.1]), ([-0.2, 0], 0.1, [0.1, 0.05]), ([-30, 0], 9, [1, 0.5])],
)
def test_a_step_keeps_to_the_region_and_the_box(gradient, high, expected):
    model, axes = (
        subproblem.DiagonalModel(np.eye(2), np.array(gradient, float), np.ones(2)),
        np.array([[1, 0], [0.5, 1]]),
    )
    offset = jax.jit(subproblem.solve)(model, axes, np.full(2, -9.0), np.array([high, 9.0]))
    np.testing.assert_allclose(offset, expected, atol=1e-9)
