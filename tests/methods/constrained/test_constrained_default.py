"""The default with constraints. Host functions in four variables share one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxmonkey as jm
from jaxmonkey.methods.constrained.qp import QuadraticProgram, solve

BOX = jm.Box(-5, 5, shape=4)


def on_host(fun, limits, box=BOX, **options):
    result = jm.minimize(jm.host(fun), box, constraints=jm.host(limits), **options)
    assert result.feasible
    return result


def in_ball(x):
    return x @ x - 4


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_a_qp_is_solved_or_said_to_be_impossible(dtype, tolerance):
    solver = jax.jit(lambda qp: solve(qp, np.array([True, False])))

    def nearest_to_ones(total):  # with x + y + z = total and x <= 0.1
        arrays = -np.ones(3), np.eye(3), [-total, -0.1], [[1, 1, 1], [1, 0, 0]], -np.ones(3), [1, 0.3, 1]
        return solver(QuadraticProgram(*(np.asarray(array, dtype) for array in arrays)))

    step, multipliers, consistent = nearest_to_ones(1)
    assert consistent
    np.testing.assert_allclose([*step, *multipliers], [0.1, 0.3, 0.6, 0.4, 0.5], atol=tolerance)
    assert not nearest_to_ones(9).consistent


def test_sqp_follows_a_curved_constraint_in_few_calls():
    assert on_host(np.sum, in_ball, max_evals=150).fun == pytest.approx(-4, abs=1e-7)


def test_constraints_of_very_different_sizes_meet_in_a_corner():
    result = on_host(np.sum, lambda x: (1 - x**3) * [1e-6, 1, 1e3, 1e9], max_evals=300)
    assert result.fun == pytest.approx(4, abs=1e-8)


def test_more_values_than_slots_are_all_met():
    angles = np.linspace(0, 2 * np.pi, 200)
    normals = np.stack([np.cos(angles), np.sin(angles)], 1)
    result = on_host(lambda x: x[1] + x[2:] @ x[2:], lambda x: normals @ x[:2] - 1, max_evals=3000)
    assert (normals @ np.asarray(result.x[:2]) <= 1).all()
    assert result.fun == pytest.approx(-1, abs=1e-3)


def test_a_function_that_fails_on_a_bound():
    def entropy(x):
        return np.sum(x * np.log(x)) if x.all() else np.nan

    result = on_host(entropy, lambda x: x.sum() - 0.04, jm.Box(0, 10, shape=4), max_evals=400)
    assert result.fun == pytest.approx(0.04 * np.log(0.01), abs=1e-6)


def test_rounded_values_do_not_blind_it():
    assert on_host(lambda x: x.sum().round(4), in_ball, max_evals=200).fun < -3.99


def test_the_lagrangian_finds_a_ridge_on_a_constraint():
    def ridged(x):
        return x.sum() + abs(x[0] - x[1]) + 3 * abs(x[2] - x[3])

    result = on_host(ridged, in_ball, method=jm.Auto(parts="cmaes"), max_evals=4000)
    assert result.fun == pytest.approx(-4, abs=1e-4)


def test_a_host_equality_costs_no_calls_of_its_own():
    calls = []
    rule = {"type": "eq", "fun": jm.host(lambda x: calls.append(x) or [x @ x - 4, x[0] - x[1] - 1])}
    result = jm.minimize(jm.host(np.sum), BOX, constraints=rule, max_evals=300)
    assert result.feasible
    assert result.fun == pytest.approx(-(14**0.5), abs=1e-6)
    assert (len(calls), result.repair_calls) == (300, 0)


def test_a_joint_simulator_runs_once_a_point_and_its_workers_are_busy():
    sizes = []

    def workers(call, jobs):
        sizes.append(len(jobs))
        return map(call, jobs)

    fun, limits = jm.joint(jm.host(lambda x: (x.sum(), [in_ball(x), -x[0]]), workers=workers, batch=16))
    result = jm.minimize(fun, BOX, constraints=limits, max_evals=800)
    assert (sum(sizes), max(sizes), len(sizes)) == (800, 16, 50)
    assert result.fun == pytest.approx(-(12**0.5), abs=1e-6)


def test_ask_and_tell_passes_on_each_constraint():
    search = jm.AskTell(BOX, jm.Auto(parts="sqp"), constraints=2)
    state = search.init(0)
    for _ in range(40):
        points, state = search.ask(state)
        points = np.asarray(points)
        limits = np.stack([(points**2).sum(axis=1) - 4, -points[:, 0]], 1)
        state = search.tell(state, points.sum(axis=1), limits)
    assert search.result(state).fun == pytest.approx(-(12**0.5), abs=1e-6)


@pytest.mark.parametrize(
    ("gradients", "dtype", "budget", "tolerance"),
    [(False, np.float32, 400, 1e-4), (True, np.float64, 40, 1e-9)],
)
def test_a_linear_programme(gradients, dtype, budget, tolerance):
    rng = np.random.default_rng(3)
    matrix, limits, gains = rng.uniform(0, 1, (15, 8)), rng.uniform(1, 2, 15), rng.uniform(1, 2, 8)
    best = optimize.linprog(-gains, matrix, limits, np.eye(8)[:1], [0.2], bounds=(0, 1)).fun
    rules = [LinearConstraint(matrix, -np.inf, limits), NonlinearConstraint(lambda x: x[0], 0.2, 0.2)]
    rules += [NonlinearConstraint(jnp.sum, -np.inf, 6, keep_feasible=True)]
    box, method = jm.Box(dtype(0), dtype(1), like=np.zeros(8, dtype)), jm.Auto(gradients, parts="sqp")
    result = jm.minimize(lambda x: -gains @ x, box, constraints=rules, method=method, max_evals=budget)
    assert result.feasible
    assert result.fun == pytest.approx(best, rel=tolerance)


def test_integers_keep_the_totals_of_a_transport_plan():
    costs = np.random.default_rng(1).uniform(1, 9, 12)
    sums = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    rule = LinearConstraint(sums, *[[20, 30, 25, 10, 25, 25, 15]] * 2)
    best = optimize.milp(costs, constraints=rule, integrality=1, bounds=(0, 30)).fun
    box = jm.Box(0, 30, shape=12)
    result = jm.minimize(lambda x: costs @ x, box, integrality=True, constraints=rule, max_evals=3000)
    assert result.feasible
    assert result.fun == pytest.approx(best)
