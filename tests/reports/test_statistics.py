import dataclasses
import math

import numpy as np
import pytest

from jaxmonkey.reports import statistics
from tests.studies.study_parts import run

INF = math.inf


def outcome(fun, nfev, success, feasible=True):
    real = run(tolerance=1e-3).outcomes[0]
    given = {"fun": fun, "nfev": nfev, "success": success, "feasible": feasible}
    result = dataclasses.replace(real.result, **{name: np.array(value) for name, value in given.items()})
    return dataclasses.replace(real, result=result)


def test_summary():
    found = statistics.summary(outcome([0.0, 0, 3, 9], [10, 30, 100, 100], [True, True, False, False]))
    assert found == pytest.approx((0, 9, 3, 1.5, math.sqrt(18), 60, 0.5, 120))


def test_an_infeasible_run_is_never_the_best():
    found = statistics.summary(outcome([-5.0, 2], [9, 9], [False, False], feasible=[False, True]))
    assert (found.best, found.worst, found.expected_running_time) == (2, INF, INF)


def test_deviation_at_extreme_scales():
    assert statistics.deviation([1e-200, 3e-200]) / 1e-200 == pytest.approx(math.sqrt(2))
    assert statistics.deviation([0.1] * 3) == 0
    assert math.isnan(statistics.deviation([1]))


def test_quantiles_of_runs_that_found_nothing():
    np.testing.assert_array_equal(statistics.quantiles([1, 3, INF], [0.25, 0.5, 0.75]), [2, 3, INF])


def test_holm():
    np.testing.assert_allclose(statistics.holm([0.04, 0.01, 0.03, 0.9]), [0.09, 0.04, 0.09, 0.9])


def test_mann_whitney():
    low, high = [1, 2, 3, 4], [5, 6, 7, 8]  # the two most extreme of 70 orders
    pairs = [(low, high), (high, low), ([1, 1], [1, 1])]
    alone = statistics.mann_whitney(pairs, corrected=False)
    assert [test.sign for test in alone] == ["+", "-", "="]
    assert alone[0].p_value == pytest.approx(2 / 70)
    assert statistics.mann_whitney(pairs)[0] == (pytest.approx(6 / 70), "=")


def test_a_quick_failure_ranks_below_a_slow_success():
    one = outcome([1e-4, 5], [900, 10], [True, False])
    other = outcome([1e-3, 2], [50, 999], [True, False])
    assert np.argsort(np.concatenate(statistics.standings([one, other]))).tolist() == [2, 0, 3, 1]


def test_acceleration_rate():
    assert statistics.acceleration_rate([200, 400], [100]) == 3


def test_performance_index():
    rate, evaluations, deviations = [[1, 0.5], [1, 0]], [[100, 400], [50, 50]], [[2, 1], [0, 3]]
    index = statistics.performance_index(rate, evaluations, deviations, (0.5, 0.3, 0.2))
    np.testing.assert_allclose(index, [(0.9 + 1) / 2, (0.25 + 0.075 + 0.2) / 2])


def test_performance_profile():
    factors, shares = statistics.performance_profile([[1, 2], [30, 10], [5, INF], [INF, INF]])
    np.testing.assert_array_equal(factors, [1, 2, 3])
    np.testing.assert_array_equal(4 * shares, [[2, 1], [2, 2], [3, 2]])


def test_power_law():
    # In decades the points are (1, 1), (2, 3), (3, 3): slope 1, standard error 1 / sqrt(3), t = 12.706.
    fit = statistics.power_law([10, 100, 1000, 10_000], [10, 1000, 1000, INF])
    margin = 12.7062 / math.sqrt(3)
    assert fit == pytest.approx((1, 1 - margin, 1 + margin, 10 ** (1 / 3)), rel=1e-5)
    assert math.isnan(statistics.power_law([10, 100], [1, 2]).low)
    assert math.isnan(statistics.power_law([10, 100], [1, INF]).exponent)


def test_the_interval_of_the_expected_running_time():
    nfev = np.random.default_rng(1).normal(1000, 100, 400)
    low, high = statistics.running_time_interval(nfev, np.ones(400, bool))
    assert (high - low) / 2 == pytest.approx(1.96 * nfev.std() / 20, rel=0.1)
    assert low < nfev.mean() < high
    assert statistics.running_time_interval([10, 30, 30], [True, False, False]) == (10, INF)
    assert np.isnan(statistics.running_time_interval([30, 30], [False, False])).all()


def test_simulated_restarts_average_to_the_expected_running_time():
    cell = run(tolerance=5e-3, max_evals=100)["far", "bowl"]
    assert 0 < cell.result.success.mean() < 1
    times = statistics.running_times(cell, [5e-3, -1], samples=20_000)
    assert times[0].mean() == pytest.approx(statistics.summary(cell).expected_running_time, rel=0.03)
    assert np.isinf(times[1]).all()


@pytest.mark.parametrize(("runs", "gap", "sign"), [(3, 9, "?"), (3, 0, "?"), (5, 9, "+"), (5, 0.5, "=")])
def test_a_rank_test_says_when_it_cannot_tell(runs, gap, sign):
    assert statistics.rank_tests([(np.arange(runs), np.arange(runs) + gap)])[0].sign == sign
