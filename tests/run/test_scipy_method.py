import jax
import lmfit
import numpy as np
import pytest
from scipy import optimize

import jaxmonkey as jm


def distance(x, centre):
    return np.sum((x - centre) ** 2)


def solve(**arguments):
    arguments = {"args": ([3, -40],), "options": {"maxfev": 400}, **arguments}
    with jax.enable_x64(False):
        return optimize.minimize(distance, [0, 1], method=jm.scipy_method, **arguments)


def test_a_script_with_constraints_moves_over_by_one_argument():
    arguments = {
        "args": ([1, 2.5],),
        "bounds": [(0, None), (0.5, 4)],
        "constraints": (
            {"type": "ineq", "fun": lambda x, gap: x[0] - 2 * x[1] + gap, "args": (2,)},
            optimize.NonlinearConstraint(lambda x: float(np.hypot(*x)), 2, 2),
        ),
        "tol": 1e-12,
    }
    result, expected = solve(**arguments), optimize.minimize(distance, [0, 1], method="SLSQP", **arguments)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.nfev) == (True, 0, 400)
    assert (type(result.x), result.x.dtype) == (np.ndarray, np.float64)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


def test_callbacks_follow_scipys_rules():
    points = []
    result = solve(callback=lambda xk: points.append(xk) or True)
    assert len(points) == result.nit > 1
    np.testing.assert_allclose([points[-1], result.x], [[3, -40]] * 2, atol=1e-5)

    def stop(*, intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    for callback in (stop, lambda xk, state: state.fun < 1):
        stopped = solve(callback=callback)
        assert (stopped.success, stopped.status, stopped.nfev < 400, stopped.fun < 1) == (
            False,
            99,
            True,
            True,
        )


def test_an_unknown_option_is_named():
    with pytest.warns(optimize.OptimizeWarning, match="maxfevs"):
        assert solve(options={"maxfevs": 5, "maxiter": 1}).nit == 1


def test_lmfit_fits_through_it():
    times = np.linspace(0, 5, 40)
    parameters = lmfit.create_params(height=1, rate={"value": 2, "min": 0, "max": 9})
    fitter = lmfit.Minimizer(lambda p: p["height"] * np.exp(-p["rate"] * times) - 7 * 0.5**times, parameters)
    fit = fitter.scalar_minimize(method=jm.scipy_method)
    assert fit.success
    assert [*fit.params.valuesdict().values()] == pytest.approx([7, np.log(2)], abs=1e-6)


def test_minimize_says_what_to_write_for_a_callback_of_two_arguments():
    with pytest.raises(TypeError, match=r"lambda result: .*scipy_method"):
        jm.minimize(np.sum, [(0, 1)], callback=lambda xk, convergence: None)


@pytest.mark.parametrize("vast", [1e20, 1e300, np.finfo(float).max])
def test_vast_bounds_mean_none(vast):
    assert solve(bounds=[(0, vast), (-vast, vast)]).fun < 1e-6


@pytest.mark.parametrize(("workers", "endless"), [(None, np.inf), (-1, 2**63 - 1)])
def test_scipys_other_forms(workers, endless):
    result = solve(
        bounds=[(np.array([-5.0]), 5), (-5, np.array([[5]]))],
        constraints=(rule for rule in [{"type": "ineq", "fun": lambda x: 1 - x[0]}]),
        options={"maxfev": 300, "maxiter": endless, "workers": workers},
    )
    assert result.x == pytest.approx([1, -5], abs=0.01)


def test_something_ends_a_search_without_limits():
    assert solve(options={"maxfev": np.inf, "maxiter": np.inf, "method": "de"}).nfev <= 3000
    assert solve(options={"maxfev": np.inf, "maxiter": 2, "method": "de"}).nit == 2


def test_ctrl_c_reaches_the_caller_of_a_search_on_the_cpu():
    def interrupt(x):
        assert jax.config.jax_default_device.platform == "cpu"
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(callback=interrupt, options={"method": "de"})
