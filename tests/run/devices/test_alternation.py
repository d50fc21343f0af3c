import sqlite3
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.run import driver
from jaxmonkey.run.devices import placement
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.request import Request

BOX = jm.Box(-5, 5, shape=3)


def sphere(x):
    return ((x - 0.3) ** 2).sum()


def simulated(x):
    def relax(state, _):
        return 0.9 * state + 0.1 * x[0], None

    return sphere(x) + jnp.mean(jax.lax.scan(relax, jnp.zeros(500), length=500)[0]) ** 2


def plan_of(fun, runs=1, **options):
    request = Request.read(fun, BOX, **options)
    return placement.place(request.task(())[0], "auto", request.functions, runs)[1]


def test_the_size_of_the_work_decides_how_it_runs(monkeypatch):
    monkeypatch.setattr(placement, "cores", lambda: 4)
    plans = [
        plan_of(sphere),
        plan_of(sphere, max_evals=1e7),
        plan_of(sphere, runs=1000),
        plan_of(sphere, method="de"),
        plan_of(jm.host(sphere), max_evals=1e7),
        plan_of(simulated, max_evals=1e7),
        plan_of(simulated, runs=4, max_evals=1e7),
    ]
    assert [len(plan.evaluation_devices) for plan in plans] == [1, 0, 0, 0, 1, 4, 0]


def test_splitting_a_batch_changes_nothing(monkeypatch):
    results = []
    for cores in 1, 3:
        monkeypatch.setattr(placement, "cores", lambda cores=cores: cores)
        results.append(jm.minimize(simulated, BOX, method="coordinate", max_evals=61))
    assert results[1].nfev == 61
    np.testing.assert_allclose(results[0].history, results[1].history, rtol=1e-9)


def test_fused_and_alternating_searches_agree(monkeypatch):
    alternating = jm.minimize(sphere, BOX, method="coordinate", max_evals=20)
    monkeypatch.setattr(placement, "SHORT_WORK", 0)
    np.testing.assert_allclose(jm.minimize(sphere, BOX, method="coordinate", max_evals=20).x, alternating.x)


@pytest.mark.parametrize("name", ["de", "coordinate"])
def test_a_host_function_runs_on_its_callers_thread(name):
    database = sqlite3.connect(":memory:")
    square = jm.host(lambda x: database.execute("select ? * ?", (x[0], x[0])).fetchone()[0])
    assert jm.minimize(square, BOX, method=name, max_evals=200).nfev == 200
    solver = jm.Solver(square, BOX, name)
    assert solver.result(solver.step(solver.init(0))).nit == 1
    database.close()


def test_the_clock_starts_after_compiling(monkeypatch):
    skipped, monotonic, programs = [0.0], time.monotonic, driver.programs

    def slowly(*arguments):
        skipped[0] += 1000
        return programs(*arguments)

    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + skipped[0])
    monkeypatch.setattr(driver, "programs", slowly)
    assert jm.minimize(sphere, BOX, method="de", max_time=500, max_evals=5000).nfev == 5000


def test_rare_callbacks_do_not_suspend_the_clock():
    calls = []
    result = jm.minimize(sphere, BOX, method="de", max_time=0.05, callback=calls.append, callback_every=10**9)
    assert (result.status, calls) == (jm.Status.MAX_TIME, [])


def test_callbacks_come_at_exact_iterations_across_slices():
    seen = []
    jm.minimize(
        sphere, BOX, method="de", max_iters=900, callback=lambda r: seen.append(r.nit), callback_every=300
    )
    assert seen == [300, 600, 900]


def test_only_small_plain_work_is_compiled_as_one_kernel(monkeypatch):
    monkeypatch.setattr(placement, "cores", lambda: 1)
    plans = [
        plan_of(sphere),
        plan_of(sphere, max_evals=1e7),
        plan_of(sphere, max_evals=1e6),
        plan_of(simulated, max_evals=1e7),
        plan_of(sphere, method="de", max_evals=1e7),
    ]
    assert [plan.single_kernel for plan in plans] == [True, True, False, False, False]


def test_an_option_that_xla_lacks_is_left_out():
    assert compiling.compiled(sphere, (jnp.ones(2),), {"xla_no_such_option": 1})(jnp.full(2, 1.3)) == 2
