"""`least_squares`, mostly on a decay with an offset.

Compiling takes the time, so the tests share programs: the data are `args`, and a host function's program
depends only on the method and the number of variables.
"""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint

import jaxmonkey as jm

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("least_squares")

TRUTH = np.array([2.0, 0.8, 0.5])
BOX = [(0.1, 5), (0.2, 5), (-1, 2)]
T = np.linspace(0, 5, 20)


def decay(t, size, rate, offset, xp=np):
    return size * xp.exp(-rate * t) + offset


def measured(t=T, seed=0):
    return decay(t, *TRUTH) + 0.05 * np.random.default_rng(seed).normal(size=len(t))


Y = measured()


def residuals(x, y):
    return decay(T, *x, xp=jnp) - y


def numpy_residuals(x, y=Y, t=T):
    return decay(t, *x) - y


def reference(model=decay, start=TRUTH, y=Y, t=T, **options):
    """SciPy's answer and covariance."""
    tight = {"method": "trf", "jac": "3-point", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.curve_fit(model, t, y, start, **tight, **options)


def assert_fit(x, stderr, expected, rtol=1e-4):
    assert_allclose(x, expected[0], rtol=rtol)
    assert_allclose(stderr, np.sqrt(np.diag(expected[1])), rtol=rtol)


def polished(fun=residuals, bounds=BOX, y=Y, **options):
    return jm.least_squares(fun, bounds, **{"method": "polish", "args": (y,), "max_evals": 600, **options})


class Recorded:
    """A host function that keeps the points at which it is called."""

    def __init__(self, fun=numpy_residuals):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        self.points.extend(np.array(x, ndmin=2))
        return self.fun(x, *args)

    def assert_promises(self, result, max_evals, bounds=BOX):
        lower, upper = np.transpose(bounds)
        assert len(self.points) == result.nfev.sum()
        assert (result.nfev <= max_evals).all()
        assert_array_equal(result.history.nfev[..., -1], result.nfev)
        assert ((lower <= self.points) & (self.points <= upper)).all()


def on_host(fun=numpy_residuals, bounds=BOX, **options):
    return polished(jm.host(fun), bounds, **options)


def test_the_errors_are_those_of_curve_fit():
    for absolute_sigma in (False, True):
        result, expected = polished(absolute_sigma=absolute_sigma), reference(absolute_sigma=absolute_sigma)
        assert_fit(result.x, result.stderr, expected, rtol=1e-6)
        assert_allclose(result.covariance, expected[1], rtol=1e-6)
        assert_allclose(result.residuals, numpy_residuals(np.asarray(result.x)), atol=1e-14)
        assert_allclose(result.fun, (result.residuals**2).sum(), rtol=1e-12)
        assert 0 < result.ngev <= result.nfev


@pytest.mark.parametrize(
    ("output", "error", "text"),
    [
        (lambda x: (x**2).sum(), ValueError, "returned a scalar.*jm.minimize"),
        (lambda x: x[:0], ValueError, "at least one residual"),
        (lambda x: None, TypeError, "must return residuals"),
    ],
)
def test_what_is_not_residuals_is_refused(output, error, text):
    with pytest.raises(error, match=text):
        jm.least_squares(output, BOX)


@slow
def test_the_default_fits_an_oscillation_with_names_logarithms_aux_and_minima():
    t = np.linspace(0, 5, 60)

    def wave(t, frequency, size, xp=np):
        return size * xp.sin(frequency * t)

    y = wave(t, 17.0, 0.02) + 0.002 * np.random.default_rng(0).normal(size=60)

    def fun(p):
        misfit = wave(t, p["frequency"], p["wave"]["size"], jnp) - y
        return {"early": misfit[:20].reshape(4, 5), "late": (misfit[20], misfit[21:])}, 1 / p["frequency"]

    lower, upper = ({"frequency": a, "wave": {"size": b}} for a, b in [(0, 1e-5), (30, 1e2)])
    result = jm.least_squares(fun, jm.Box(lower, upper, log={"wave": True}), has_aux=True, minima=3)
    expected = reference(wave, [17, 0.02], y, t)
    assert jax.tree.structure(result.stderr) == jax.tree.structure(result.x) == jax.tree.structure(lower)
    assert_fit(jax.tree.leaves(result.x), jax.tree.leaves(result.stderr), expected)
    assert_allclose(result.covariance, expected[1], rtol=1e-3)
    assert_allclose(result.residuals, wave(t, *expected[0]) - y, atol=1e-7)
    assert_allclose(result.aux, 1 / result.x["frequency"])
    assert result.status == jm.Status.CONVERGED
    assert result.minima.fun[0] == result.fun
    assert 2 * result.fun < result.minima.fun[1] < np.inf
    assert re.search(r"x: frequency = 1[67]\.\d+ \+- 0\.00\d+\n {11}wave\.size = 0\.0\d+ \+- ", str(result))


@slow
@pytest.mark.parametrize("fit", [polished, on_host])
@pytest.mark.parametrize("offsets", [(0.7, 0.7), (0.7, 2)], ids=["fixed", "on a bound"])
def test_a_variable_that_cannot_move_has_no_error(fit, offsets):
    result = fit(bounds=[*BOX[:2], offsets])
    assert_allclose(result.x[2], 0.7, rtol=1e-6)
    assert np.isnan([result.covariance[2], result.covariance[:, 2]]).all()
    assert_fit(result.x[:2], result.stderr[:2], reference(lambda t, a, b: decay(t, a, b, 0.7), TRUTH[:2]))


@slow
def test_a_method_that_sees_only_the_sum_with_an_integer_and_undetermined_variables():
    def fun(p, y):
        return decay(T, p["a"] * p["b"], p["rate"], p["halves"] / 2, jnp) - y

    bounds = {"a": (0.5, 3), "b": (0.5, 3), "halves": (-3, 3), "rate": (0, 5), "unused": (0, 1)}
    result = polished(fun, bounds, method="de", integrality={"halves": True}, max_evals=20_000)
    x, covariance = reference(lambda t, a, b: decay(t, a, b, 0.5), TRUTH[:2])
    assert (result.x["halves"], result.ngev) == (1, 0)
    assert np.isnan(result.stderr["halves"])
    assert [result.stderr[name] for name in ("a", "b", "unused")] == [np.inf] * 3
    assert_allclose([result.x["rate"], result.stderr["rate"]], [x[1], covariance[1, 1] ** 0.5], rtol=1e-4)


@slow
def test_differences_tell_undetermined_variables_from_the_others():
    result = on_host(lambda x, y: decay(T, x[0] * x[2], x[1], 0.5) - y)
    _, covariance = reference(lambda t, a, b: decay(t, a, b, 0.5), TRUTH[:2])
    assert_allclose(result.stderr, [np.inf, covariance[1, 1] ** 0.5, np.inf], rtol=1e-4)


@slow
def test_fewer_residuals_than_variables():
    def fun(x, y):
        return [2 * (x[0] - 1), x[1] + x[2] - 3]

    assert_array_equal(on_host(fun).stderr, np.inf)  # nothing is left to estimate the noise from
    assert_allclose(on_host(fun, absolute_sigma=True).stderr, [0.5, np.inf, np.inf], rtol=1e-6)


def assert_fits_along_the_constraint(result):
    """It is size + offset = 2.3."""
    x, covariance = reference(lambda t, a, b: decay(t, a, b, 2.3 - a), TRUTH[:2])
    along = np.array([[1, 0], [0, 1], [-1, 0]])
    assert result.feasible
    assert_allclose(result.x, along @ x + [0, 0, 2.3], rtol=1e-3)
    assert_allclose(result.covariance, along @ covariance @ along.T, rtol=1e-2)


@slow
def test_an_inequality_changes_the_errors_only_if_it_is_active():
    def fit(most):
        fun, constraint = lambda x, y, most: residuals(x, y), lambda x, y, most: x[0] + x[2] - most
        return jm.least_squares(fun, BOX, args=(Y, most), constraints=constraint)

    assert_fits_along_the_constraint(fit(2.3))
    slack = fit(4.0)
    assert_fit(slack.x, slack.stderr, reference())


@slow
def test_the_errors_lie_along_an_equality():
    total = NonlinearConstraint(lambda x: x[0] + x[2], 2.3, 2.3)
    assert_fits_along_the_constraint(polished(constraints=total, max_evals=3000))


@slow
def test_each_row_of_args_has_its_own_fit_and_a_gap_fails_only_its_row():
    rows = np.stack([measured(seed=seed) for seed in range(3)])
    rows[1, [4, 9]] = np.nan
    recorded = Recorded()
    results = [polished(fun, y=rows, args_axes=(0,)) for fun in (residuals, jm.host(recorded))]
    recorded.assert_promises(results[1], 600)
    for result in results:
        assert result.success.tolist() == [True, False, True]
        assert np.isnan(result.stderr[1]).all()
        assert "2 of 20 residuals are NaN, and the first is at index 4" in result.message[1]
        for row in (0, 2):
            assert_fit(result.x[row], result.stderr[row], reference(y=rows[row]))
            assert "NaN" not in result.message[row]


@slow
def test_jit_vmap_and_implicit_derivatives():
    def fit(y):
        result = polished(y=y, implicit_diff=True)
        return (result.x, result.residuals), result

    rows, direction = np.stack([Y, measured(seed=1)]), np.cos(T)
    derivatives = jax.jit(jax.vmap(lambda y: jax.jvp(fit, (y,), (direction,), has_aux=True)))
    _, (x_rates, residual_rates), result = derivatives(rows)
    for row, y in enumerate(rows):
        assert_fit(result.x[row], result.stderr[row], reference(y=y))
        ahead, behind = y + 1e-3 * direction, y - 1e-3 * direction
        x_ahead, x_behind = reference(y=ahead)[0], reference(y=behind)[0]
        change = numpy_residuals(x_ahead, ahead) - numpy_residuals(x_behind, behind)
        assert_allclose(x_rates[row], (x_ahead - x_behind) / 2e-3, atol=1e-4)
        assert_allclose(residual_rates[row], change / 2e-3, atol=1e-4)


@slow
@pytest.mark.parametrize("fit", [polished, on_host])
def test_a_resumed_fit_ends_as_an_unbroken_one(fit, tmp_path):
    whole = fit()
    stopped = fit(checkpoint=tmp_path / "fit", callback=lambda result: True)
    resumed = fit(checkpoint=tmp_path / "fit")
    assert stopped.nfev < resumed.nfev == whole.nfev
    assert_array_equal(resumed.x, whole.x)
    assert_array_equal(resumed.covariance, whole.covariance)


@slow
def test_float32():
    with jax.enable_x64(False):
        result = polished()
    assert {array.dtype for array in (result.residuals, result.covariance, result.stderr)} == {np.dtype("f4")}
    assert_fit(result.x, result.stderr, reference(), rtol=2e-3)


def with_while_loop(x, y):
    def halve(state):
        return state[0] / 2, state[1] + 1

    return jax.lax.while_loop(lambda state: state[1] < 2, halve, (4 * residuals(x, y), 0))[0]


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def with_custom_vjp(x, y):
    return residuals(reverse_only(x), y)


def with_callback(x, y):
    def model(x):
        return decay(T, *np.asarray(x))

    return jax.pure_callback(model, jax.ShapeDtypeStruct(T.shape, x.dtype), x, vmap_method="sequential") - y


@slow
@pytest.mark.parametrize("fun", [with_while_loop, with_custom_vjp, with_callback])
def test_a_function_that_lacks_a_mode_of_differentiation(fun):
    result = polished(fun)
    assert_fit(result.x, result.stderr, reference())
    assert (result.ngev > 0) == (fun is not with_callback)


@slow
def test_nan_in_part_of_the_box_and_in_the_derivative_at_one_datum():
    def stretched(t, size, rate, power, xp=np):
        return size * xp.exp(-((rate * t) ** power))  # JAX's derivative at t = 0 is 0 times infinity

    y = stretched(T, 2, 0.8, 0.6) + 0.02 * np.random.default_rng(0).normal(size=len(T))
    result = polished(lambda x, y: stretched(T, *x, jnp) - y, [(0, 5), (-6, 5), (0.1, 0.9)], y)
    assert_fit(result.x, result.stderr, reference(stretched, [2, 0.8, 0.6], y))


@slow
@pytest.mark.parametrize("count", [20, 5000], ids=["few", "more than the sketch has"])
def test_the_default_fits_a_host_function(count):
    t = np.linspace(0, 5, count)
    recorded, y = Recorded(), measured(t)
    result = jm.least_squares(jm.host(recorded), BOX, args=(y, t), max_evals=1000)
    recorded.assert_promises(result, 1000)
    assert_fit(result.x, result.stderr, reference(y=y, t=t))
    assert_allclose(result.residuals, numpy_residuals(np.asarray(result.x), y, t), atol=1e-14)


@slow
@pytest.mark.parametrize("max_evals", [1, 2, 3, 13, 14, 15, 29])
def test_a_tiny_budget_holds_on_the_host(max_evals):
    recorded = Recorded()
    result = on_host(recorded, max_evals=max_evals)
    recorded.assert_promises(result, max_evals)
    assert result.nfev == max_evals
    assert (result.residuals is not None, result.stderr is not None) == (max_evals >= 2, max_evals >= 14)
    assert_allclose(result.fun, (numpy_residuals(np.asarray(result.x)) ** 2).sum())


@slow
def test_a_vectorized_host_function_returns_a_pytree_and_aux():
    def batch(x, y):
        misfit = decay(T, *x.T[..., None]) - y
        return {"first": misfit[:, 0], "rest": misfit[:, 1:]}, 2 * x

    recorded = Recorded(batch)
    result = polished(jm.host(recorded, vectorized=True), has_aux=True)
    recorded.assert_promises(result, 600)
    assert_fit(result.x, result.stderr, reference())
    assert_array_equal(result.aux, 2 * result.x)


@slow
def test_every_call_goes_through_the_workers():
    mapped = []

    def workers(call, jobs):
        mapped.extend(jobs)
        return map(call, jobs)

    assert polished(jm.host(numpy_residuals, workers=workers)).nfev == len(mapped)


@slow
def test_a_host_function_never_sees_a_point_that_keep_feasible_forbids():
    def fit(recorded, most, max_evals):
        total = NonlinearConstraint(jm.host(lambda x: x[0] + x[2]), -np.inf, most, keep_feasible=True)
        return on_host(recorded, constraints=total, method="de", max_evals=max_evals)

    recorded = Recorded()
    assert_fits_along_the_constraint(fit(recorded, 2.3, 6000))
    assert max(x[0] + x[2] for x in recorded.points) <= 2.3
    recorded = Recorded()
    assert not fit(recorded, -5, 30).feasible
    assert recorded.points == []


@slow
def test_a_joint_host_function_is_called_once_for_each_point():
    recorded = Recorded(lambda x, y: (numpy_residuals(x, y), x[0] + x[2] - 2.3))
    fun, constraint = jm.joint(jm.host(recorded))
    result = polished(fun, constraints=constraint, method="de", max_evals=6000)
    recorded.assert_promises(result, 6000)
    assert_fits_along_the_constraint(result)


@slow
def test_the_answer_survives_a_failure_in_the_calls_for_the_covariance():
    def failing(error):
        def fun(x, y):
            if len(recorded.points) == 30:
                raise error
            return numpy_residuals(x, y)

        recorded = Recorded(fun)
        return on_host(recorded, max_evals=40)

    whole, interrupted = on_host(max_evals=40), failing(KeyboardInterrupt())
    assert (interrupted.status, interrupted.nfev, interrupted.fun) == (jm.Status.INTERRUPTED, 29, whole.fun)
    with pytest.raises(OSError, match="no licence") as caught:
        failing(OSError("no licence"))
    assert caught.value.jaxmonkey_result.fun == whole.fun


@slow
def test_bad_host_functions_are_refused():
    with pytest.raises(ValueError, match="returned a scalar"):
        on_host(lambda x, y: float(x[0]))
    recorded = Recorded(lambda x, y: numpy_residuals(x)[: 20 if len(recorded.points) < 5 else 19])
    with pytest.raises(ValueError, match=r"19 residuals, after 20 .* same shape"):
        on_host(recorded)
    with pytest.raises(ValueError, match=r"cannot be traced.*args_axes"):
        jax.jit(lambda y: on_host(y=y).x)(Y)


def test_a_printed_value_has_the_digits_that_its_error_needs():
    x, stderr = np.array([2459000.123456, 0.5, 3]), np.array([0.00123, np.inf, np.nan])
    lines = str(dataclasses.replace(polished(), x=x, stderr=stderr)).splitlines()
    assert [line[11:] for line in lines[1:4]] == [
        "[0] = 2459000.1235 +- 0.0012",
        "[1] = 0.5 +- inf",
        "[2] = 3 +- nan",
    ]
    assert "on a bound" in "".join(lines)
    assert "on a bound" not in str(polished())
