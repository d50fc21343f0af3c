"""`record=True` keeps exactly the points that were counted."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmonkey as jm

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("record")

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


class Logged:
    def __init__(self, interrupt_at=None):
        self.points, self.interrupt_at = [], interrupt_at

    def __call__(self, x, *key):
        if len(self.points) == self.interrupt_at:
            raise KeyboardInterrupt
        self.points.append(x.copy())
        return np.nan if x[0] > 4 else bowl(x)


def recorded(fun, bounds=BOX, **options):
    return jm.minimize(fun, bounds, **{"method": "de", "max_evals": 230, "record": True, **options})


@pytest.mark.parametrize(
    ("chosen", "noisy"),
    [
        ("de", False),
        *(
            pytest.param(*case, marks=slow)
            for case in [("auto", False), ("ma", False), ("de", True), ("auto", True)]
        ),
    ],
)
def test_it_holds_the_calls_of_a_host_function_in_order(chosen, noisy):
    logged = Logged()
    result = recorded(jm.noisy(jm.host(logged)) if noisy else jm.host(logged), method=chosen)
    points = np.array(logged.points)
    assert result.evaluations.count == result.nfev
    assert_array_equal(result.evaluations.x, points)
    assert_array_equal(result.evaluations.fun, np.where(points[:, 0] > 4, np.nan, bowl(points)))
    assert not result.evaluations.violation.any()


@slow
@pytest.mark.parametrize("chosen", ["pgpe", jm.Polish(gradients=True)], ids=str)
def test_it_changes_no_search_and_misses_no_point_in_jax(chosen):
    plain, result = (recorded(bowl, method=chosen, record=flag, runs=2) for flag in (False, True))
    assert plain.evaluations is None
    assert_allclose(result.x, plain.x, atol=1e-9)
    assert_array_equal(result.evaluations.count, plain.nfev)
    assert_allclose(result.evaluations.fun, bowl(result.evaluations.x), atol=1e-12)
    assert_allclose(result.evaluations.fun.min(axis=1), result.fun)


def test_rows_by_name_for_runs_of_different_lengths():
    bounds = {"w": (np.zeros(2), np.ones(2)), "fun": jm.Choice([0.5, 2.0])}
    options = {"method": "de", "max_evals": 400, "target": 2.97, "runs": 3, "record": True}
    result = jm.maximize(
        lambda p: p["w"].sum() + p["fun"], bounds, constraints=lambda p: p["w"].sum() - 1, **options
    )
    table = pd.DataFrame(result.evaluations.rows())
    assert list(table) == ["run", "x.fun", "w[0]", "w[1]", "fun", "violation"]
    assert len(set(result.nfev.tolist())) > 1
    assert table.groupby("run").size().tolist() == result.nfev.tolist()
    assert_allclose(table.fun, table["x.fun"] + table["w[0]"] + table["w[1]"])
    assert_allclose(table.violation, np.maximum(table["w[0]"] + table["w[1]"] - 1, 0), atol=1e-12)
    assert len(result.best().evaluations.fun) == result.best().nfev


def test_it_survives_ctrl_c_and_a_checkpoint_with_a_larger_budget(tmp_path):
    whole, logged = recorded(jm.host(Logged())), Logged(interrupt_at=120)
    stopped = recorded(jm.host(logged), checkpoint=tmp_path / "run", max_evals=200)
    assert stopped.status == jm.Status.INTERRUPTED
    assert_array_equal(stopped.evaluations.x, logged.points)
    with pytest.raises(ValueError, match="different record"):
        recorded(jm.host(Logged()), checkpoint=tmp_path / "run", record=False)
    resumed = recorded(jm.host(Logged()), checkpoint=tmp_path / "run")
    assert_array_equal(resumed.evaluations.x, whole.evaluations.x)


@slow
def test_under_jit_and_in_a_solver_and_ask_tell():
    traced = jax.jit(lambda seed: recorded(bowl, seed=seed, target=0.1))(0)
    assert len(traced.evaluations.fun) == 230 > traced.nfev == len(traced.evaluations.rows())
    solver = jm.Solver(bowl, BOX, "de", record=True)
    assert_allclose(solver.result(solver.step(solver.init(0))).evaluations.x[:50], traced.evaluations.x[:50])
    search = jm.AskTell(BOX, "de", max_evals=100, record=True)
    points, state = search.ask(search.init(0))
    told = search.result(search.tell(state, bowl(points), constraints=points[:, 0])).evaluations
    assert_array_equal(told.x, points)
    assert_allclose(told.fun, bowl(points))
    assert_allclose(told.violation, np.maximum(points[:, 0], 0))


def test_a_record_that_may_not_fit_is_refused():
    with pytest.raises(ValueError, match="give max_evals"):
        recorded(bowl, max_evals=None, max_time=1)
    with pytest.raises(MemoryError, match="record keeps room for 1,000,000,000 points"):
        recorded(bowl, jm.Box(0, 1, shape=1000), max_evals=1e9)
