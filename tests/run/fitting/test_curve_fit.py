"""`curve_fit`, beside SciPy's. The data are arguments, so most tests share a few programs."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxmonkey as jm

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("curve_fit")

T = np.linspace(0, 5, 20)
TRUTH, NAMED = (2.0, 0.8, 0.5), {"size": (0, 5), "rate": (0, 5), "base": (-1, 2)}
SCIPYS = [0, 0, -1], [5, 5, 2]


def decay(t, size, rate, base):
    return size * jnp.exp(-rate * t) + base


def numpy_decay(t, size, rate, base):
    return size * np.exp(-rate * t) + base


def measured(*sets):
    return numpy_decay(T, *TRUTH) + 0.05 * np.random.default_rng(0).normal(size=(*sets, len(T)))


Y = measured()
COVARIANCE = 0.05**2 * 0.6 ** abs(np.arange(20) - np.arange(20)[:, None])


def fit(y=Y, model=decay, t=T, bounds=SCIPYS, **options):
    return jm.curve_fit(model, t, y, bounds, **{"method": "polish", "max_evals": 600, **options})


def assert_as_scipy(x, covariance, y=Y, t=T, **options):
    tight = {"method": "trf", "jac": "3-point", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    expected = scipy.optimize.curve_fit(numpy_decay, t, y, TRUTH, **tight, **options)
    assert_allclose(x, expected[0], rtol=1e-5)
    assert_allclose(covariance, expected[1], rtol=1e-4)


def test_lists_and_columns_give_scipys_fit_and_a_report():
    for t, y in [(T, Y), (T.tolist(), Y.tolist()), (pd.Series(T), pd.Series(Y, index=range(5, 25)))]:
        result = fit(y, t=t)
        assert_as_scipy(result.x, result.covariance)
    assert result.dof == 17
    assert_allclose(result.reduced_chi_square, ((numpy_decay(T, *result.x) - Y) ** 2).sum() / 17)
    text = str(result)
    assert f"rate = {result.x[1]:.6g} +- " in text
    assert f"dof: 17, reduced chi-square {result.reduced_chi_square:.4g}" in text
    assert f"{result.correlation[1, 2]:+.3f} between rate and base" in text
    assert "between size and rate" not in text
    assert abs(result.correlation[0, 1]) < 0.5


def test_gaps_count_in_no_degree_of_freedom():
    is_gap = np.arange(20) % 3 == 0
    with_nan, masked = np.where(is_gap, np.nan, Y), np.ma.array(np.where(is_gap, np.inf, Y), mask=is_gap)
    results = [
        fit(masked),
        fit(with_nan, nan_policy="omit"),
        fit(pd.Series(with_nan, dtype="Float64"), nan_policy="omit"),
        fit(t=np.where(is_gap, np.nan, T), nan_policy="omit"),
        fit(t=np.ma.array(T, mask=is_gap)),
    ]
    for result in results:
        assert result.dof == 10
        assert_as_scipy(result.x, result.covariance, Y[~is_gap], T[~is_gap])


def test_the_plot_has_the_data_the_band_of_the_delta_method_and_the_residuals():
    result = fit()
    above, below = result.plot().axes
    grid, curve = above.lines[0].get_data()
    assert_allclose(curve, numpy_decay(grid, *result.x))
    slopes = np.asarray(jax.jacfwd(lambda x: decay(grid, *x))(result.x))
    band = np.sqrt(np.einsum("ij,jk,ik->i", slopes, result.covariance, slopes))
    outline = above.collections[0].get_paths()[0].vertices
    assert_allclose([outline[outline[:, 0] == t, 1].max() for t in grid] - curve, band, rtol=1e-3)
    assert_array_equal(above.lines[1].get_ydata(), Y)
    assert_allclose(below.lines[0].get_ydata(), result.residuals, atol=1e-12)
    assert (below.get_xlabel(), above.get_ylabel()) == ("x", "y")


def test_the_plots_axes_have_the_names_of_the_columns():
    above, below = fit(pd.Series(Y, name="volts"), t=pd.Series(T, name="seconds")).plot().axes
    assert (below.get_xlabel(), above.get_ylabel()) == ("seconds", "volts")


def test_a_result_can_be_pickled_without_its_model():
    result = fit(model=lambda t, size, rate, base: decay(t, size, rate, base))
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded) == str(result)
    assert copy.deepcopy(result).plot().axes
    with pytest.raises(ValueError, match="pickled"):
        loaded.plot()


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"y": Y[:-1]}, ValueError, r"ydata has shape \(19,\).*xdata"),
        ({"y": Y[:, None]}, ValueError, r"ydata has shape \(20, 1\)"),
        ({"y": []}, ValueError, "ydata has shape"),
        ({"y": ["a"] * 20}, TypeError, "ydata must be an array of numbers"),
        ({"t": np.arange(20).astype("M8[D]")}, TypeError, "xdata.*subtract a first time"),
        ({"y": np.where(T == 5, np.nan, Y)}, ValueError, r"ydata\[19\] is nan.*nan_policy"),
        ({"t": np.where(T == 0, np.nan, T)}, ValueError, r"xdata\[0\] is nan.*nan_policy"),
        ({"y": np.where(T == 5, np.inf, Y), "nan_policy": "omit"}, ValueError, r"ydata\[19\] is inf"),
        ({"nan_policy": "propagate"}, ValueError, "nan_policy"),
        ({"sigma": T}, ValueError, r"sigma\[0\] is 0.0.*positive"),
        ({"sigma": -1}, ValueError, "sigma.* is -1.0"),
        ({"sigma": np.ones(19)}, ValueError, r"sigma has shape \(19,\)"),
        ({"sigma": np.ones((20, 20))}, ValueError, "sigma.*positive definite"),
        ({"sigma": np.tril(COVARIANCE)}, ValueError, "sigma.*symmetric"),
        ({"sigma": COVARIANCE, "y": measured(20)}, ValueError, r"pass sigma\[None\]"),
        ({"y": -Y, "loss": "poisson"}, ValueError, r"ydata\[0\].*negative"),
        ({"sigma": 1, "loss": "poisson"}, ValueError, "sigma is given"),
        ({"loss": "hubber"}, ValueError, "Did you mean 'huber'"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "f_scale must be positive"),
        ({"bounds": {"size": (0, 1), "rat": (0, 1), "base": (0, 1)}}, TypeError, "bounds names .*rat"),
        ({"bounds": [(0, 1)] * 2}, TypeError, "bounds has 2 parameters"),
        ({"bounds": ([0, 0, 0], [1, 1])}, ValueError, "3 lower bounds, but 2"),
        ({"bounds": [1, 1, 1]}, ValueError, "write p0="),
        ({"bounds": ((0, 5), (0, 9))}, ValueError, "give a list"),
        ({"bounds": None}, ValueError, "bounds is missing"),
        ({"bounds": (0, np.inf)}, ValueError, "must be finite"),
        ({"p0": TRUTH, "x0": TRUTH}, ValueError, "p0 and x0"),
        ({"y": measured(2), "runs": 2}, ValueError, "2 data sets: leave runs out"),
        ({"model": jm.noisy(decay)}, ValueError, "model is noisy"),
        ({"model": lambda t, a, b, c: None}, TypeError, "model must return"),
        ({"model": lambda t, a, b, c: 1 // 0}, ZeroDivisionError, "by zero"),
    ],
)
def test_bad_input_is_refused_by_name(options, error, text):
    with pytest.raises(error, match=text):
        fit(**options)


@slow
@pytest.mark.parametrize("sigma", [0.02 + 0.01 * T, COVARIANCE], ids=["vector", "matrix"])
def test_sigma_has_scipys_meaning_with_gaps_too(sigma):
    kept = np.arange(20) % 4 != 1
    for absolute in (False, True):
        result = fit(np.ma.array(Y, mask=~kept), sigma=sigma, absolute_sigma=absolute)
        own = sigma[np.ix_(*[kept] * sigma.ndim)]
        assert_as_scipy(result.x, result.covariance, Y[kept], T[kept], sigma=own, absolute_sigma=absolute)


@slow
def test_the_default_fits_an_image_of_data_sets_by_name():
    y = measured(2, 2)
    y[0, 1, 5:12], y[1, 0, 2:], y[1, 1] = np.nan, np.nan, np.nan
    result = jm.curve_fit(decay, T, y, NAMED, nan_policy="omit")
    assert result.success.tolist() == [[True, True], [False, False]]
    assert "fewer points" in result.message[1, 0]
    assert "2 of 4 data sets" in str(result)
    order = np.ix_([2, 1, 0], [2, 1, 0])
    for index in (0, 0), (0, 1):
        x = [result.x[name][index] for name in NAMED]
        assert_as_scipy(x, result.covariance[index][order], y[index], nan_policy="omit")
    assert_array_equal(result.plot(data_set=(0, 1)).axes[0].lines[1].get_ydata(), y[0, 1])
    with pytest.raises(ValueError, match="data_set is 1"):
        result.plot(data_set=1)


@slow
def test_under_jit_with_traced_data_gaps_and_a_covariance():
    y, t = measured(2), np.where(np.arange(20) == 7, np.nan, T)
    y[1, 3] = np.nan
    result = jax.jit(lambda t, y, sigma: fit(y, t=t, sigma=sigma, nan_policy="omit"))(t, y, COVARIANCE)
    for row, kept in enumerate(np.isfinite(y + t)):
        own = COVARIANCE[np.ix_(kept, kept)]
        assert_as_scipy(result.x[row], result.covariance[row], y[row, kept], T[kept], sigma=own)
    assert result.plot().axes


@slow
def test_a_scipy_script_with_a_numpy_model_and_a_start_runs_on_the_host():
    calls = []

    def model(t, size, rate, base):
        values = numpy_decay(t, size, rate, base)
        calls.append(size)
        return values

    result = fit(measured(2), model, bounds=(0, np.inf), p0=[1, 1, 1])
    assert len(calls) == result.nfev.sum()
    assert (result.nfev <= 600).all()
    assert not result.ngev.any()
    assert_as_scipy(result.x[1], result.covariance[1], measured(2)[1])
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda y: fit(y, jm.host(model)).x)(Y)


@slow
def test_a_vectorized_model_with_two_complex_outputs_and_a_constraint():
    def model(t, a, b):
        return a[:, None, None] * jnp.stack([t, 1j * t]) + b[:, None, None]

    noise = np.random.default_rng(0).normal(size=(2, 20, 2)) @ [0.1, 0.1j]
    y = 2 * np.stack([T, 1j * T]) + 1 + noise
    result = fit(y, jm.vectorized(model), bounds=(0, 5), constraints=lambda x: x[0] - 4, method="auto")
    assert result.dof == 78
    assert (abs(result.x - np.array([2, 1])) < 3 * result.stderr).all()
    assert len(result.plot().axes[1].lines) == 4 + 1


@slow
@pytest.mark.parametrize("model", [decay, jm.host(numpy_decay)], ids=["JAX", "host"])
def test_counts_get_the_likelihoods_fit_and_errors(model):
    counts = np.random.default_rng(0).poisson(numpy_decay(T, 30, 1.5, 0.5))
    counts, kept = np.ma.array(counts, mask=T[3] == T), T[3] != T
    result = fit(counts, model, bounds=([0, 0, 0], [100, 5, 5]), loss="poisson")
    t, y = T[kept], counts.compressed().astype(float)
    assert (y == 0).any()

    def deviance(x):
        expected = decay(t, *x)
        return 2 * (expected - y + jax.scipy.special.xlogy(y, y / expected + (y == 0))).sum()

    slopes = jax.jacfwd(lambda x: decay(t, *x))(result.x)
    assert_allclose(result.fun, deviance(result.x), rtol=1e-12)
    assert_allclose(jax.grad(deviance)(result.x) * result.stderr, 0, atol=1e-4)
    assert_allclose(np.linalg.inv(result.covariance), slopes.T / decay(t, *result.x) @ slopes, rtol=1e-5)
    assert_allclose((result.residuals**2).sum(), result.fun)
    assert "dof: 16, reduced deviance" in str(result)


def test_data_that_float32_would_spoil_get_a_warning():
    warned = pytest.warns(RuntimeWarning, match="xdata spans 5, and float32")
    with jax.enable_x64(False), warned, pytest.raises(ValueError, match="max_evals"):
        fit(t=2459000 + T, max_evals=0)  # which is refused before compiling


def with_gaps():
    """Each column lacks a row of its own. The model reads neither of the last two."""
    table = pd.DataFrame({"t": T, "y": Y, "error": 0.02 + 0.01 * T, "spare": T, "site": "north"})
    for row, name in enumerate(["t", "y", "error", "spare"], 3):
        table.loc[row, name] = np.nan
    return table


@slow
@pytest.mark.parametrize(
    ("form", "read"),
    [
        (lambda table: table, lambda columns: columns["t"]),
        (lambda table: table.convert_dtypes(), lambda columns: columns.t),
        (dict, lambda columns: columns["t"]),
    ],
    ids=["frame", "nullable", "dict"],
)
def test_only_gaps_in_the_columns_that_count_are_left_out(form, read):
    def model(columns, size, rate, base):
        return decay(read(columns), size, rate, base)

    table, kept = form(with_gaps()), ~np.isin(np.arange(20), [3, 4, 5])
    result = fit(table["y"], model, table, sigma=table["error"], nan_policy="omit")
    assert result.dof == 17 - 3
    assert_as_scipy(result.x, result.covariance, Y[kept], T[kept], sigma=0.02 + 0.01 * T[kept])


def test_a_gap_in_a_named_column_is_refused_unless_it_can_be_left_out():
    table = with_gaps()
    with pytest.raises(ValueError, match=r"xdata\['t'\]\[3\] is nan.*nan_policy"):
        fit(Y, lambda columns, size, rate, base: decay(columns["t"], size, rate, base), table)
    with pytest.raises(ValueError, match=r"xdata\['t'\] has gaps.*drop those rows"):
        fit(Y, lambda columns, *values: numpy_decay(columns.t, *values), table, nan_policy="omit")


@slow
def test_a_model_that_needs_pandas_gets_the_frame_and_its_unread_gaps_do_no_harm():
    table = with_gaps().assign(t=T)
    result = fit(Y, lambda frame, *values: numpy_decay(frame.iloc[:, 0], *values), table)
    assert_allclose(result.x, fit().x, atol=1e-4)
