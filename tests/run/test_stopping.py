"""`tol` and `patience`. They are traced values, so these tests share the contract suite's programs."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxmonkey as jm
from tests.test_contract import BOX, CENTRE, X0, assert_same, many, solve, sphere

CONVERGED = jm.Status.CONVERGED
GENERATION = jm.DE().population_size


def bowl(x):
    return sphere(x, 0.3) + 1


def stairs(*steps):
    """An objective whose value depends only on the number of the call: (calls, value) for each step."""
    values = itertools.chain(*([value] * calls for calls, value in steps), itertools.repeat(steps[-1][1]))
    return lambda x: next(values)


def test_without_them_a_run_spends_its_budget():
    assert solve("de", lambda x: 1.0, max_evals=3000)[0].status == jm.Status.MAX_EVALS


def test_a_run_ends_patience_evaluations_after_its_last_gain():
    result, _ = solve("de", stairs((100, 3.0), (1, 2.0)), patience=200, max_evals=3000)
    assert (result.status, result.success, result.nfev) == (CONVERGED, True, 150 + 200)
    assert "patience" in result.message


@pytest.mark.parametrize("size", [1e-9, 1.0, -1e9])
@pytest.mark.parametrize(("tol", "nfev"), [(None, 350), (0.005, 350), (0.02, 250)])
def test_tol_is_a_share_of_the_value(size, tol, nfev):
    falling = stairs((100, size), (1, size - 0.01 * abs(size)))
    assert solve("de", falling, tol=tol, patience=200)[0].nfev == nfev


def test_small_gains_add_up():
    creeping = stairs(*((GENERATION, 1 - 0.004 * k) for k in range(12)))
    assert solve("de", creeping, tol=0.01, patience=200)[0].status == jm.Status.MAX_EVALS


def test_a_value_of_exactly_zero_stalls_too():
    assert solve("de", lambda x: 0.0, tol=1e-8, patience=100)[0].nfev == GENERATION + 100


def test_the_default_patience_grows_with_the_time_of_the_last_gain():
    early = solve("de", lambda x: 1.0, tol=0, max_evals=1e4)[0]
    late = solve("de", stairs(*((GENERATION, -float(k)) for k in range(40))), tol=0, max_evals=1e4)[0]
    assert early.status == late.status == CONVERGED
    assert late.nfev - 40 * GENERATION > early.nfev - GENERATION


def test_another_limit_that_comes_first_gives_its_own_status():
    result, _ = solve("de", lambda x: 1.0, patience=1000, max_evals=300)
    assert (result.status, result.message) == (jm.Status.MAX_EVALS, "Used all of max_evals.")
    assert solve("de", bowl, patience=1000, target=1.5)[0].status == jm.Status.TARGET


def test_a_run_without_a_finite_value_goes_on():
    assert solve("de", lambda x: math.nan, patience=100)[0].nfev == 600


@pytest.mark.parametrize(
    "name",
    [
        "auto",
        "de",
        *(
            pytest.param(method, marks=pytest.mark.slow, id=type(method).__name__)
            for method in (jm.Polish(), jm.BasinHopping(), jm.CMAES(), jm.Chain(), jm.Restart())
        ),
    ],
)
def test_tol_alone_stops_early_with_the_answer_and_maximising_mirrors_it(name):
    low, _ = solve(name, bowl, tol=1e-8, max_evals=30_000)
    assert low.status == CONVERGED
    assert low.nfev < 10_000
    assert low.fun - 1 < 1e-6
    high, _ = solve(name, lambda x: -bowl(x), tol=1e-8, max_evals=30_000, entry=jm.maximize)
    assert_same((high.x, -high.fun, high.nfev, high.status), (low.x, low.fun, low.nfev, low.status))


@pytest.mark.slow
def test_each_stage_of_a_chain_has_its_own_patience():
    """The second stage's iterations are short, so it ends within a generation of its patience."""
    result, _ = solve(jm.Chain(), lambda x: 1.0, patience=200, max_evals=30_000)
    assert result.status == CONVERGED
    assert GENERATION + 2 * 200 <= result.nfev < 2 * GENERATION + 2 * 200


def test_each_run_of_a_batch_stops_by_itself():
    options = {"tol": 0.1, "patience": 150, "max_evals": 1e5}
    three, later = many("de", **options), many("de", runs=range(1, 4), **options)
    assert (three.status == CONVERGED).all()
    assert len(set(three.nfev.tolist())) > 1
    assert_same((three.nfev[1:], three.x[1:]), (later.nfev[:2], later.x[:2]))
    assert all("patience" in message for message in three.message)


def test_other_values_do_not_compile_again(compilations):
    many("de", max_evals=300)
    before = len(compilations)
    many("de", tol=1e-3)
    many("de", patience=70)
    assert len(compilations) == before


def test_both_may_be_traced():
    def nfev(tol, patience):
        return many("de", CENTRE, runs=None, tol=tol, patience=patience, max_evals=1e4).nfev

    tols, patiences = np.array([0.1, 10, 10]), np.array([200, 200, 400])
    together = jax.jit(jax.vmap(nfev))(tols, patiences)
    assert together.tolist() == [
        many("de", tol=t, patience=p, max_evals=1e4).nfev[0] for t, p in zip(tols, patiences, strict=True)
    ]
    assert together[1] < together[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "de"])
def test_a_noisy_run_stops_with_a_fair_value(name):
    def measured(x, key):
        return bowl(x) + 0.05 * jax.random.normal(key)

    result = jm.minimize(jm.noisy(measured), BOX, method=name, tol=1e-2, max_evals=1e5, runs=4)
    assert (result.status == CONVERGED).all()
    truth = jax.vmap(bowl)(result.x)
    assert (truth < 1.1).all()
    np.testing.assert_allclose(result.fun, truth, atol=0.05)  # the luckiest sample is 0.17 too low


def test_a_run_without_a_feasible_point_goes_on():
    floors = np.array([0.5, 2.0])  # the second is outside the box
    options = {"args": (floors,), "args_axes": 0, "constraints": lambda x, floor: floor - x[0]}
    result = jm.minimize(
        lambda x, _: bowl(x), BOX, method="de", tol=1e-3, patience=300, max_evals=5000, **options
    )
    assert result.status.tolist() == [CONVERGED, jm.Status.MAX_EVALS]
    assert result.feasible.tolist() == [True, False]


@pytest.mark.parametrize("name", ["auto", "de"])
def test_the_wait_goes_on_across_a_checkpoint(name, tmp_path):
    options = {"method": name, "x0": X0, "tol": 1e-3, "patience": 900, "max_evals": 1e4}
    whole = jm.minimize(jm.host(bowl), BOX, **options)
    options["checkpoint"] = tmp_path / "run"
    first = jm.minimize(jm.host(bowl), BOX, callback=lambda result: result.nit == whole.nit - 2, **options)
    assert first.status == jm.Status.CALLBACK
    for _ in range(2):  # the second call finds the run finished
        resumed = jm.minimize(jm.host(bowl), BOX, **options)
        assert_same(resumed, whole)
        assert resumed.message == whole.message


def test_a_finished_checkpoint_goes_on_under_a_finer_tol(tmp_path):
    options = {"method": "de", "x0": X0, "patience": 300, "max_evals": 1e4}
    coarse = jm.minimize(jm.host(bowl), BOX, tol=0.5, checkpoint=tmp_path / "run", **options)
    fine = jm.minimize(jm.host(bowl), BOX, tol=1e-9, checkpoint=tmp_path / "run", **options)
    assert coarse.nfev < fine.nfev
    assert_same(fine, jm.minimize(jm.host(bowl), BOX, tol=1e-9, **options))


@pytest.mark.parametrize("stop", [{"tol": 1e-3}, {"tol": 1e-3, "patience": 200}])
def test_a_solver_stops_where_minimize_does(stop):
    expected, _ = solve("de", bowl, max_evals=1e4, **stop)
    solver = jm.Solver(bowl, BOX, "de", x0=X0, max_evals=1e4, **stop)
    state = solver.init(0)
    for _ in range(int(expected.nit) + 3):
        state = solver.step(state)
    for reader in solver, jm.Solver(bowl, BOX, "de", x0=X0, max_evals=1e4, **stop):
        result = reader.result(state)
        assert (result.status, result.nfev, result.message) == (CONVERGED, expected.nfev, expected.message)


def test_a_new_solver_reads_the_state_of_a_function_with_args():
    solver, reader = (jm.Solver(sphere, BOX, "de", tol=1e-3) for _ in range(2))
    assert reader.result(solver.init(0, (0.3,))).status == jm.Status.RUNNING


@pytest.mark.slow
def test_new_data_wakes_a_solver_that_had_stalled():
    solver = jm.Solver(lambda x, c: sphere(x, c) + 1, BOX, "de", stationary=False, tol=1e-3, patience=2000)
    state = solver.init(0, (0.3,))
    for centre in 0.3, -0.5:
        for _ in range(150):
            state = solver.step(state, (centre,))
        assert solver.result(state).status == CONVERGED
        np.testing.assert_allclose(solver.result(state).x, centre, atol=0.1)


@pytest.mark.parametrize("declared", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("violation", "status"), [(0.0, CONVERGED), (1.0, jm.Status.RUNNING)])
def test_ask_and_tell_stop_once_feasible(declared, violation, status):
    search = jm.AskTell(BOX, "de", patience=100, constraints=declared)
    state = search.init(0)
    for _ in range(6):
        state = search.tell(search.ask(state)[1], np.ones(GENERATION), np.full(GENERATION, violation))
    result = search.result(state)
    assert (result.status, result.nfev) == (status, 150 if status == CONVERGED else 300)


def test_ask_and_tell_goes_on_while_infeasible_however_short_its_patience():
    search = jm.AskTell(BOX, "de", patience=1)
    state = search.init(0)
    for _ in range(3):
        state = search.tell(search.ask(state)[1], np.ones(GENERATION), np.ones(GENERATION))
    assert search.result(state).nfev == 3 * GENERATION


def test_scipy_passes_its_tol():
    def scipy_minimize(tol, **options):
        options = {"method": "de", "maxfev": 20_000, **options}
        bounds = scipy.optimize.Bounds(BOX.lower, BOX.upper)
        return scipy.optimize.minimize(
            bowl, X0, method=jm.scipy_method, bounds=bounds, tol=tol, options=options
        )

    fine, coarse, hasty = scipy_minimize(1e-9), scipy_minimize(1e-2), scipy_minimize(1e-2, patience=100)
    assert hasty.nfev < coarse.nfev < fine.nfev < 20_000
    assert (fine.success, fine.status) == (True, 0)
    assert "tol" in fine.message


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("tol", value) for value in (-1e-3, math.nan, "small", [1e-3, 1e-4])),
        *(("patience", value) for value in (0, -5, 2.5, math.nan, "long", [10, 20])),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    for entry in jm.minimize, jm.Solver, lambda _, box, **stop: jm.AskTell(box, **stop):
        with pytest.raises((ValueError, TypeError), match=name):
            entry(jnp.sum, BOX, **{name: value})
