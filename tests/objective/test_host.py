import gc
import multiprocessing
import threading
import time
import weakref

import chex
import jax
import numpy as np
import pytest

import jaxmonkey as jm

BOX = jm.Box(-1, 1, shape=3)


def sphere(x, centre=0.3):
    return ((x - centre) ** 2).sum(axis=-1)


def solve(fun, **options):
    return jm.minimize(fun, BOX, **{"method": jm.DE(population_size=20), "max_evals": 105, **options})


def test_another_host_objective_does_not_compile_again(compilations):
    solve(jm.host(sphere))
    before = len(compilations)
    result = solve(jm.host(lambda x, name, size: len(name) + int(x[:size].sum())), args=("any object", 2))
    assert len(compilations) == before
    assert result.fun == 9


def test_every_way_of_calling_gives_the_traced_result():
    batches, meeting = [], threading.Barrier(5, timeout=30)

    def in_parallel(x):
        meeting.wait()  # passes only when five calls are under way at once
        return sphere(x)

    def vectorized(points):
        batches.append(len(points))
        return sphere(points)

    funs = [sphere, jm.host(sphere), jm.host(in_parallel, workers=5), jm.host(vectorized, vectorized=True)]
    chex.assert_trees_all_close(*(solve(fun) for fun in funs))
    assert batches == [20] * 5 + [5]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert solve(jm.host(np.linalg.norm, workers=pool.map)).fun == solve(jm.host(np.linalg.norm)).fun


def test_a_batch_of_runs_makes_only_the_calls_that_count():
    calls = []
    result = solve(
        jm.host(lambda x: calls.append(x) or sphere(x)), method="maga", runs=3, target=1e-3, max_evals=3000
    )
    assert len(calls) == result.nfev.sum()
    assert len(set(result.nfev.tolist())) > 1


def test_traced_args_reach_the_host():
    swept = jax.vmap(lambda centre: solve(jm.host(sphere), args=(centre,), max_evals=1500, runs=2).x)(
        np.array([0.1, 0.7])
    )
    np.testing.assert_allclose(swept, np.broadcast_to([[[0.1]], [[0.7]]], (2, 2, 3)), atol=0.01)


def test_a_function_may_change_its_argument():
    def vandal(x):
        value, x[:] = sphere(x), 99
        return value

    assert solve(jm.host(vandal)).fun == solve(jm.host(sphere)).fun


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (jm.host(lambda x: x), r"shape \(3,\)"),
        (jm.host(print), "None"),
        (jm.host(np.sum, True), "one value per point"),
    ],
)
def test_a_wrong_value_is_explained(fun, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(fun)


def test_max_time_and_ctrl_c_stop_in_the_middle_of_a_batch():
    values = []

    def slow(x):
        time.sleep(0.3 * (len(values) == 25))
        values.append(sphere(x))
        return values[-1]

    result = solve(jm.host(slow), max_time=0.25)
    assert (result.status, result.nfev, result.fun) == (jm.Status.MAX_TIME, len(values), min(values))
    assert len(values) <= 26

    def interrupted(x):
        if len(values) == 30:
            raise KeyboardInterrupt
        values.append(sphere(x))
        return values[-1]

    values.clear()
    result = solve(jm.host(interrupted))
    assert (result.status, result.nfev, result.fun) == (jm.Status.INTERRUPTED, 30, min(values))


def test_an_exception_reaches_the_owner_of_a_solver_or_the_log(caplog):
    solver = jm.Solver(jm.host(lambda x: 1 / 0), BOX, "de")
    with pytest.raises(ZeroDivisionError):
        solver.init(0)
    assert solver.result(jax.jit(solver.init)(0)).status == jm.Status.ERROR
    assert "ZeroDivisionError" in caplog.text


def test_args_arrive_untouched():
    odd = np.zeros(2, ">f8"), np.ma.zeros(2), np.zeros(2, np.longdouble), 2**70, {1: 2, "a": 3}
    assert (
        solve(jm.host(lambda x, *args: all(a is b for a, b in zip(args, odd, strict=True))), args=odd).fun
        == 1
    )


class Simulator:
    def __call__(self, x):
        return sphere(x)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_host_function_lives_as_long_as_its_program(compiled):
    simulator, seeds = Simulator(), np.arange(2)
    alive = weakref.ref(simulator)
    program = jax.vmap(lambda seed, fun=simulator: solve(jm.host(fun), seed=seed).fun)
    program = jax.jit(program).lower(seeds).compile() if compiled else program
    del simulator
    gc.collect()
    assert (program(seeds) < 1).all()
    del program
    gc.collect()
    assert alive() is None
