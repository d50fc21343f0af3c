import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal

from jaxmonkey import problems
from jaxmonkey.problems import TransferFunction, approximation, expected_value, trapezoidal, triangular

LAG = TransferFunction([1], [1, 1])


@pytest.mark.parametrize(
    ("name", "published", "active"),
    [
        ("pressure_vessel", 6059.714, [0, 2]),
        ("spring", 0.01266523, [0, 1]),
        ("welded_beam", 1.724852, [0, 1, 2, 6]),
        ("ma_example_1", -0.095825, []),
    ],
)
def test_constrained_optima(name, published, active):
    problem = problems.get(name)
    x_min, box = problem.x_min, problem.box
    fun = jax.jit(lambda share: problem(share * x_min) / abs(published))
    slack = jax.jit(lambda share: -jnp.hstack([g(share * x_min) for g in problem.constraints]))
    ones = np.ones(problem.dim)
    assert problem.f_min == pytest.approx(published, rel=1e-6)
    assert fun(ones) * abs(published) == pytest.approx(problem.f_min, rel=1e-12)
    assert np.min(slack(ones)) >= 0
    assert np.flatnonzero(slack(ones) < 1e-9).tolist() == active

    whole = False if problem.integrality is None else problem.integrality
    reach = np.where(whole, 0, 0.05)
    bounds = optimize.Bounds(
        np.maximum(1 - reach, box.lower / x_min), np.minimum(1 + reach, box.upper / x_min)
    )
    limits = {"type": "ineq", "fun": slack}
    found = optimize.minimize(fun, 1.01 * ones, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12)
    assert found.fun == pytest.approx(np.sign(published), rel=1e-5)


def test_example_1_is_finite_on_the_edge_of_its_box():
    assert np.isfinite(jax.jit(jax.vmap(problems.get("ma_example_1")))(np.array([[0, 0], [0, 0.3]]))).all()


@pytest.mark.parametrize(
    ("fun", "variables", "expected"),
    [
        (lambda x, xi: xi, triangular(1, 2, 7), 3),
        (lambda x, xi: xi, trapezoidal(1, 2, 4, 9), 4),
        (lambda x, xi: xi, triangular(2, 2, 2), 2),
        (lambda x, xi: xi[0] * xi[1], [triangular(1, 2, 3), triangular(2, 3, 4)], 19 / 3),
        (lambda x, xi: (xi - x) ** 2, triangular(0, 1, 2), 1 / 6),
        (lambda x, xi: xi[0] - xi[1] + xi[2], [triangular(0, 1, 6)] * 3, 2),
        (lambda x, xi: xi.sum(), [triangular(0, 1, 6)] * 20, 40),
        (lambda x, xi: jnp.stack([xi, -2 * xi]), triangular(1, 2, 7), [3, -6]),
        (lambda x, xi: xi > 1.5, triangular(0, 1, 2), 0.25),
    ],
)
def test_fuzzy_expected_values(fun, variables, expected):
    np.testing.assert_allclose(jax.jit(expected_value(fun, variables))(1.0), expected, rtol=1e-3)


def test_the_fuzzy_expectation_is_liu_and_lius_weighted_sum():
    xi = np.linspace(0, 4, 4001)
    y = np.sin(2 * xi) + 2
    v = np.interp(xi, [0, 1, 4], [0, 1, 0])[np.argsort(y)]
    rising, falling = np.maximum.accumulate(v), np.maximum.accumulate(v[::-1])[::-1]
    weights = (np.diff(rising, prepend=0) - np.diff(falling, append=0)) / 2
    expectation = expected_value(lambda x, xi, lift: jnp.sin(x * xi) + lift, triangular(0, 1, 4))
    assert jax.jit(expectation)(2.0, 2.0) == pytest.approx(weights @ np.sort(y), rel=0.005)


def test_a_fuzzy_model_has_its_minimum_at_the_mode():
    x = np.linspace(0, 2, 201, dtype=np.float32)
    values = jax.jit(jax.vmap(expected_value(lambda x, xi: (xi - x) ** 2, triangular(0, 1, 2))))(x)
    assert values.dtype == np.float32
    assert x[np.argmin(values)] == pytest.approx(1, rel=0.01)


def test_the_unstable_plant():
    problem = problems.get("unstable_plant")
    cost, point = jax.jit(problem), np.array([129.30, -450.70, 13.088, -91.747])
    assert cost(point) == pytest.approx(8.795452, abs=1e-5)
    assert cost(point.astype(np.float32)) == pytest.approx(8.795452, abs=1e-3)
    assert problem.f_min == pytest.approx(8.795452, abs=1e-6)


@pytest.mark.parametrize("name", ["unstable_plant", "delayed_plant"])
def test_scipy_finds_the_same_model(name):
    problem = problems.get(name)
    cost = jax.jit(jax.value_and_grad(problem))
    found = optimize.minimize(cost, 1.02 * problem.x_min, jac=True, tol=1e-12)
    assert found.fun == pytest.approx(problem.f_min, rel=1e-9)
    assert cost(problem.x_min)[0] == pytest.approx(problem.f_min, rel=1e-12)


def test_the_cost_is_the_distance_between_frequency_responses():
    w = np.geomspace(0.1, 100, 9)
    plant = TransferFunction([2, 6], [1, 4, 5, 2], delay=0.3)
    problem = approximation(plant, delay=True, match_gain=True, frequencies=w)
    model = problem.model([0.5, 2, 4, 0.7])
    assert (model.numerator.tolist(), model.denominator.tolist(), model.delay) == ([0.5, 12], [1, 2, 4], 0.7)
    assert model(0) == plant(0) == 3
    g, h = (
        signal.freqs(t.numerator, t.denominator, w)[1] * np.exp(-1j * w * t.delay) for t in (plant, model)
    )
    assert jax.jit(problem)([0.5, 2, 4, 0.7]) == pytest.approx(np.sum(np.abs(g - h) ** 2))


def test_a_model_of_high_order_does_not_overflow_float32():
    plant = TransferFunction([1], np.poly([-1] * 6))
    x = np.array([0, 0, 0, 0, 0, 1, *plant.denominator[1:]], np.float32)
    assert jax.jit(approximation(plant, 6))(x) < 1e-10


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: triangular(1, 3, 2), "rising order"),
        (lambda: trapezoidal(1, 2, 3, np.inf), "finite"),
        (lambda: expected_value(min, (1, 2, 3)), "variables must be"),
        (lambda: expected_value(min, []), "variables must be"),
        (lambda: expected_value(1, triangular(1, 2, 3)), "fun must be"),
        (lambda: expected_value(min, triangular(1, 2, 3), samples=3), "samples must be"),
        (lambda: TransferFunction([], [1]), "numerator must be"),
        (lambda: TransferFunction([1], [1j, 1]), "denominator must be"),
        (lambda: approximation(([1], [1, 1])), "plant must be"),
        (lambda: approximation(lambda s: 1), "one value for each s"),
        (lambda: approximation(LAG, 0), "order must be"),
        (lambda: approximation(LAG, delay=0.5), "delay must be True or False"),
        (lambda: approximation(LAG, bounds=[(0, 1)]), "4 free coefficients"),
        (lambda: approximation(LAG, frequencies=[np.nan]), "frequencies must be"),
        (lambda: approximation(TransferFunction([1], [1, 0]), match_gain=True), "match_gain=False"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
