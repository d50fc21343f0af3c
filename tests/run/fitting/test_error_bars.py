"""Errors that are right or say that they are not; robust losses; and the evidence that ends a fit."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxmonkey as jm
from jaxmonkey.objective.losses import NAMES, Poisson, as_loss

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("least_squares")

T = np.linspace(0, 1, 50)
NOISE = np.random.default_rng(1).normal(size=50)


def decay(p, xp=np):
    return p[0] * xp.exp(-p[1] * T) + p[2]


def line(p, xp=np):
    return p[0] * xp.exp(-0.5 * ((5000 + 0.1 * (T - 0.5) - p[1]) / p[2]) ** 2)


def trend(p, xp=np):
    return p[0] * (2016 + 8 * T) + p[1] + p[2] * xp.sin(20 * T)


CASES = {
    "decay": (decay, [2, 3, 0], [(0, 5), (0, 5), (-1, 1)]),
    "beside a bound": (decay, [2, 3, 0], [(0, 5), (0, 5), (-0.05, 1e4)]),
    "narrow line": (line, [3, 5000, 0.01], [(0, 10), (0, 1e4), (1e-3, 0.1)]),
    "years": (trend, [0.5, -1007, 1], [(-5, 5), (-5000, 5000), (0, 5)]),
}


def exact(name):
    """The data, their fit and its errors."""
    model, truth, _ = CASES[name]
    y = model(truth) + 0.02 * NOISE
    with jax.enable_x64(True):
        x = jnp.array(truth, float)
        for _ in range(8):
            slopes = jax.jacfwd(lambda p: model(p, jnp))(x)
            x -= jnp.linalg.lstsq(slopes, model(x, jnp) - y)[0]
    variances = np.diag(np.linalg.inv(np.asarray(slopes).T @ np.asarray(slopes)))
    return y, np.asarray(x), np.sqrt(variances * ((model(np.asarray(x)) - y) ** 2).sum() / 47)


def on_host(name, spoil, max_evals=600):
    (model, _, bounds), (y, x, errors) = CASES[name], exact(name)
    fun = jm.host(lambda p, y: spoil(model(np.asarray(p, float))) - y)
    return jm.least_squares(fun, bounds, args=(y,), x0=x, method="polish", max_evals=max_evals), errors


def digits(count):
    return lambda values: np.array([float(f"{value:.{count}g}") for value in values])


def solver_noise(size):
    return lambda values: values + size * np.sin(1e12 * values)


@slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_steps_suit_each_variable_and_the_noise_of_the_function(name):
    spoilers = [(np.asarray, 1e-5), (digits(6), 0.01), (np.float32, 0.01), (solver_noise(1e-4), 0.05)]
    for spoil, tolerance in spoilers:
        result, errors = on_host(name, spoil)
        assert_allclose(result.stderr, errors, rtol=tolerance)


@slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_float32_keeps_a_trend_over_years():
    y, _, errors = exact("years")
    with jax.enable_x64(False):
        assert_allclose(on_host("years", np.asarray)[0].stderr, errors, rtol=0.01)
        result = jm.least_squares(lambda p: trend(p, jnp) - y, CASES["years"][2])
    assert_allclose(result.stderr, errors, rtol=0.01)


@slow
def test_errors_that_cannot_be_trusted_say_so():
    with pytest.warns(RuntimeWarning, match="no step that was tried"):
        result, _ = on_host("decay", digits(6), max_evals=14)
    assert "cannot be trusted" in result.message
    with pytest.warns(RuntimeWarning, match="no step that was tried"):
        on_host("narrow line", solver_noise(0.5))
    y, fun = exact("decay")[0], jm.host(lambda p, y: decay(p) - y)
    with pytest.warns(RuntimeWarning, match="short of a minimum"):
        jm.least_squares(fun, CASES["decay"][2], args=(y,), x0=[1, 1, 0], method="polish", max_evals=14)


@slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_exact_fit_gets_no_warning():
    fun = jm.host(lambda p, y: decay(p) - y)
    result = jm.least_squares(
        fun, CASES["decay"][2], args=(decay([2, 3, 0]),), method="polish", max_evals=600
    )
    assert (result.stderr < 1e-8).all()


OUTLYING = decay([2, 3, 0]) + 0.02 * NOISE + 3 * (np.arange(50) % 7 == 3)


@slow
@pytest.mark.parametrize("loss", NAMES[1:])
def test_a_robust_loss_is_scipys_and_outliers_barely_widen_its_errors(loss):
    tight = {"loss": loss, "f_scale": 0.05, "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    peer = scipy.optimize.least_squares(lambda p: decay(p) - OUTLYING, [2, 3, 0], **tight)
    options = {"args": (OUTLYING,), "x0": [2, 3, 0], "method": "polish", "max_evals": 600}
    functions = [jm.host(lambda p, y: decay(p) - y), lambda p, y: decay(p, jnp) - y]
    for fun in functions[: 2 if loss == "huber" else 1]:
        result = jm.least_squares(fun, CASES["decay"][2], loss=loss, f_scale=0.05, **options)
        assert_allclose(result.x, peer.x, atol=1e-5)
        assert_allclose(result.fun, 2 * peer.cost, rtol=1e-9)
        assert_allclose(result.residuals, peer.fun, atol=1e-5)
        assert ((result.stderr > 0.8 * exact("decay")[2]) & (result.stderr < 2.5 * exact("decay")[2])).all()


def test_hubers_variance_leaves_out_the_gaps():
    residuals = jnp.array([0.5, -0.5, 3.0, -0.25, 0, 0])
    variance = as_loss("huber", 1.0).variance(residuals, points=4, dof=3, absolute_sigma=False)
    inside = 3 / 4
    correction = 1 + (1 / 4) * (1 - inside) / inside
    assert_allclose(variance, (correction / inside) ** 2 * (0.25 + 0.25 + 1 + 0.0625) / 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_deviance_is_smooth_through_an_exact_fit(dtype):
    excess = np.array([-0.9, -0.08, -0.06, -1e-3, 0, 1e-6, 2e-3, 3e-3, 0.08, 50])
    vector = np.concatenate([1000 * (1 + excess), np.full(10, 1000)]).astype(dtype)
    excess = (vector[:10].astype(float) - 1000) / 1000
    expected = np.sign(excess) * np.sqrt(2000 * (excess - np.log1p(excess)))
    assert_allclose(Poisson().transformed(vector), expected, rtol=2e-4, atol=1e-5)
    assert_allclose(jax.jacfwd(Poisson().transformed)(jnp.asarray(vector))[4, 4], 1000**-0.5, rtol=1e-5)


@slow
def test_a_checkpoint_knows_the_loss(tmp_path):
    def fit(**options):
        fun, path = jm.host(lambda p, y: decay(p) - y), tmp_path / "fit"
        return jm.least_squares(fun, CASES["decay"][2], args=(OUTLYING,), checkpoint=path, **options)

    fit(loss="huber", method="polish", max_evals=600)
    with pytest.raises(ValueError, match="different loss"):
        fit(loss="huber", f_scale=2, method="polish", max_evals=600)


@pytest.mark.parametrize(
    ("bounds", "warns"),
    [
        (([0, 0], [5, 10]), True),
        (((0, 1), (2, 3)), True),
        ([[0, 1], [2, 3]], True),
        ([(0, 1), (2, 3)], False),
        (((0, 5), (0, 10)), False),
        (((0, 1), (1, 3)), False),
    ],
)
def test_bounds_with_two_readings_get_a_warning(bounds, warns):
    with (
        warnings.catch_warnings(record=True, action="always") as said,
        pytest.raises(ValueError, match="poisson"),
    ):
        jm.least_squares(lambda p: p, bounds, loss="poisson")  # which is refused before compiling
    assert ["SciPy's (lowers, uppers)" in str(warning.message) for warning in said] == [True] * warns


@slow
def test_bumps_of_noise_and_flat_ground_confirm_nothing():
    x, bounds = np.linspace(0, 100, 500), [(0, 10), (0, 100), (0.1, 5)]
    peak = 3 * np.exp(-0.5 * (x - 21.3) ** 2)
    for noise in 0.1 * np.random.default_rng(5).normal(size=500), np.zeros(500):
        result = jm.least_squares(
            lambda p, y: p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) - y,
            bounds,
            args=(peak + noise,),
            runs=40,
        )
        assert_allclose(result.x[:, 1], 21.3, atol=0.1)


@slow
def test_a_linear_fit_stops_soon_unless_its_patience_is_given():
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(40, 12)), rng.normal(size=40)

    def fit(**options):
        return jm.least_squares(lambda p: matrix @ p - y, jm.Box(-5, 5, shape=12), **options)

    assert_allclose(fit().x, np.linalg.lstsq(matrix, y)[0], atol=1e-7)
    assert fit().nfev < 500 < 3000 <= fit(patience=3000).nfev
