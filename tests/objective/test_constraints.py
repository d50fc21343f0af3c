import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxmonkey as jm
from jaxmonkey.core import scores
from jaxmonkey.objective.constraints import as_constraints


def solve(fun, bounds, **options):
    return jm.minimize(fun, bounds, **{"method": "de", "max_evals": 4000, **options})


def at_least(least):
    return solve(lambda x, _: x[0], [(0, 1)], args=(least,), constraints=lambda x, least: least - x[0])


def test_a_feasible_point_has_its_own_value():
    result = at_least(0.5)
    assert (result.feasible, result.violation, result.fun) == (True, 0, result.x[0])
    assert 0.5 <= result.fun < 0.5001


def test_an_impossible_constraint_gives_the_least_violation():
    result = at_least(2.0)
    assert (result.feasible, result.success) == (False, False)
    assert (result.x[0], result.fun, result.violation) == pytest.approx((1, 1, 1), abs=1e-4)
    assert "No feasible point" in result.message


def test_a_constraint_that_is_nan_is_not_met():
    assert not at_least(np.nan).feasible


def test_scipy_constraints_with_a_curved_equality():
    constraints = [
        NonlinearConstraint(lambda x: jnp.array([x @ x, x[2]]), [1, 0.6], [1, np.inf]),
        LinearConstraint(sparse.csr_array([[1.0, -1, 0]]), 0, 0),
        {"type": "ineq", "fun": lambda x, top: top - x[2], "args": (0.9,)},
    ]
    result = solve(jnp.sum, [(-2, 2)] * 3, constraints=constraints)
    assert result.feasible
    np.testing.assert_allclose(result.x, [-(0.32**0.5), -(0.32**0.5), 0.6], atol=1e-4)


def test_host_constraints_see_the_box_only():
    seen = []

    def circle(x):
        seen.append(x)
        return float(np.hypot(*x))

    constraints = [NonlinearConstraint(jm.host(circle), 1, 1), jm.host(lambda x: [0.6 - x[0], -1.0])]
    result = solve(lambda x: -x[1], [(0, 1)] * 2, constraints=constraints, max_evals=1500)
    assert result.feasible
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-3)
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


def test_an_integer_variable_takes_its_values_equally_often_at_the_start():
    seen = []
    fun, method = jm.host(lambda x: seen.append(x[0]) or x[1]), jm.DE(population_size=3000)
    solve(fun, [(0.5, 3.5), (0, 1)], integrality=[True, False], method=method, max_evals=6000)
    assert set(seen) == {1, 2, 3}
    np.testing.assert_allclose(np.unique(seen[:3000], return_counts=True)[1], 1000, atol=100)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scores_rank_feasible_then_violation_then_nan(dtype):
    values = jnp.array([-5, 1e15, -9, -9, -99, np.nan], dtype)
    ranked = scores.of(values, jnp.array([0, 0, 1e-12, 1e-11, 1e9, 0], dtype))
    assert (np.diff(ranked) > 0).all()
    tamed = scores.tamed(ranked, ranked <= scores.ceiling(dtype))
    assert (np.diff(tamed) >= 0).all()
    assert tamed[0] == -5
    assert tamed[-1] < 3e15


def test_ma_starts_where_random_points_are_almost_never_feasible():
    def in_small_ball(x):
        return ((x - 3) ** 2).sum() - 0.25

    result = solve(
        jnp.sum, jm.Box(-10, 10, shape=8), method="ma", constraints=in_small_ball, max_evals=30_000
    )
    assert result.feasible
    assert result.fun == pytest.approx(24 - 0.5 * 8**0.5, abs=0.2)


def test_keep_feasible_shields_the_objective_and_repair_is_reported():
    seen, calls = [], []
    ring = NonlinearConstraint(jm.host(lambda x: calls.append(x) or x @ x), 0.25, 1, keep_feasible=True)
    side = LinearConstraint(np.eye(2), -np.inf, [0.6, 0.9], keep_feasible=[True, False])
    fun = jm.host(lambda x: seen.append(x) or -x.sum())
    result = solve(fun, [(-3, 3)] * 2, constraints=[ring, side], max_evals=1000)
    radii, (first, second) = np.linalg.norm(seen, axis=1), np.transpose(seen)
    assert 0.5 <= radii.min() <= radii.max() <= 1
    assert first.max() <= 0.6 < 0.9 < second.max()
    assert (len(seen), len(calls)) == (1000, 1000 + result.repair_calls)
    assert result.fun == pytest.approx(-1.4, abs=0.01)


@pytest.mark.parametrize("limits", [[lambda x: x @ x + 1], [lambda x: x[0] - 0.2, lambda x: 0.8 - x[0]]])
def test_keep_feasible_that_cannot_be_met_on_the_host_fails_soon_and_says_why(limits):
    rules = [NonlinearConstraint(jm.host(limit), -np.inf, 0, keep_feasible=True) for limit in limits]
    result = jm.minimize(jnp.sum, [(0, 1)] * 2, method="de", constraints=rules)
    assert result.nfev <= 100
    assert not result.success
    assert "keep_feasible" in result.message


def test_jax_code_never_sees_a_point_that_breaks_keep_feasible():
    seen = []

    def fun(x, _):
        jax.debug.callback(seen.append, x[0])
        return -x[0]

    rule = NonlinearConstraint(lambda x, top: jnp.where(x[0] > top, 1, -1), -np.inf, 0, keep_feasible=True)
    assert not solve(fun, [(0, 1)], args=(-1.0,), constraints=rule, max_evals=200).feasible
    assert not seen
    assert solve(fun, [(0, 1)], args=(0.5,), constraints=rule, max_evals=200).feasible
    assert 0.4 < max(seen) <= 0.5


def test_a_sparse_matrix_stays_sparse_and_a_dense_one_has_full_precision():
    n = 100_000
    (rule,) = as_constraints(LinearConstraint(sparse.eye_array(n, k=1) - sparse.eye_array(n), -np.inf, 1))
    x = np.arange(n) ** 2.0
    np.testing.assert_array_equal(rule.function(x)[:-1], np.diff(x))
    (rule,) = as_constraints(LinearConstraint(np.ones((2, 3)), 0, 1))
    assert "HIGHEST" in str(jax.make_jaxpr(rule.function)(np.ones(3, np.float32)))


def test_a_known_value_stays_with_its_point_off_an_equality():
    rule = LinearConstraint([[1, 1]], 1, 1)
    result = solve(jnp.sum, [(0, 1)] * 2, constraints=rule, x0=[0.1, 0.1], fun0=0.2, max_evals=50)
    assert result.fun == pytest.approx(1)
