import os
import signal
import subprocess
import sys
import time

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxmonkey as jm
from jaxmonkey.core import count
from jaxmonkey.run.devices import blas, placement

BOX = jm.Box(-1, 1, shape=3)
DE = jm.DE(population_size=20)
offset = 0.0


def sphere(x, centre=0.3):
    return ((x - centre) ** 2).sum()


def solve(fun=sphere, bounds=BOX, **options):
    return jm.minimize(fun, bounds, **{"method": DE, "max_evals": 2000, **options})


def test_the_first_limit_met_stops_a_run():
    assert (solve(max_iters=4).nit, solve(max_iters=4).nfev) == (4, 100)
    assert solve(max_iters=4).status == jm.Status.MAX_ITERS
    assert solve(max_iters=0).nfev == 20
    assert solve(max_iters=1000, max_evals=105).status == jm.Status.MAX_EVALS
    assert solve(max_evals=None).nfev == 13_000
    timed = solve(max_evals=None, max_time=0.05)
    assert timed.status == jm.Status.MAX_TIME
    assert timed.success
    missed = solve(target=-1)
    assert not missed.success
    assert "target was not reached" in missed.message


def test_runs_add_an_axis_to_every_field():
    one, many = solve(), solve(runs=5)
    assert [(5, *leaf.shape) for leaf in jax.tree.leaves(one)] == [
        leaf.shape for leaf in jax.tree.leaves(many)
    ]
    assert many.message.shape == (5,)
    assert many.best().fun == many.fun.min()
    np.testing.assert_allclose(many.x[0], one.x)
    assert len(str(many).splitlines()) == 5
    highest = jm.maximize(sphere, BOX, method=DE, runs=5, max_evals=30)
    assert highest.best().fun == highest.fun.max()


def test_every_form_of_a_seed_gives_the_same_run():
    seeds = [7, np.int64(7), jnp.array(7), jax.random.key(7), jax.random.PRNGKey(7)]
    chex.assert_trees_all_equal(*(solve(seed=seed, max_evals=100) for seed in seeds))


def test_chunking_changes_nothing(monkeypatch):
    whole = solve(runs=5)
    monkeypatch.setattr(placement, "CPU_BATCH_BYTES", 1)
    monkeypatch.setattr(placement, "SIDE_BY_SIDE_BYTES", 1)
    chex.assert_trees_all_close(solve(runs=5).x, whole.x)


def test_one_seed_gives_the_same_bits_in_another_process():
    code = (
        "import jaxmonkey as jm; method = jm.DE(population_size=20); box = jm.Box(-1, 1, shape=3);"
        "print(jm.minimize(lambda x: ((x - 0.3) ** 2).sum(), box, method=method, max_evals=500).x.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"JAX_ENABLE_X64": "1"})
    assert printed.decode().strip() == str(solve(max_evals=500).x.tolist())


def test_an_equal_function_does_not_compile_again_and_a_changed_one_is_not_stale(compilations, monkeypatch):
    def reads_a_global(x):
        return sphere(x, offset)

    def solve_for(centre):
        return solve(lambda x: sphere(x, centre)).x

    solve_for(np.zeros(3))
    before = len(compilations)
    found = solve_for(np.full(3, 0.5))
    assert len(compilations) == before
    np.testing.assert_allclose(found, 0.5, atol=1e-3)
    solve(reads_a_global)
    monkeypatch.setitem(globals(), "offset", 0.3)
    np.testing.assert_allclose(solve(reads_a_global).x, 0.3, atol=1e-3)


def test_a_sweep_over_seeds_args_bounds_and_fields_is_one_program():
    def best(seed, centre, upper, weight):
        method = jm.DE(population_size=20, weight=weight)
        return solve(bounds=jm.Box(-1, upper, shape=3), method=method, seed=seed, args=(centre,))

    swept = jax.jit(jax.vmap(best))(
        np.arange(2), np.array([0.3, 2.0]), np.array([1.0, 0.5]), np.array([0.5, 0.7])
    )
    np.testing.assert_allclose(swept.x, [[0.3] * 3, [0.5] * 3], atol=1e-3)
    np.testing.assert_allclose(swept.x[0], solve().x)


def test_a_solver_in_the_users_loop_equals_minimize():
    solver = jm.Solver(sphere, BOX, DE, max_evals=205)
    first = solver.init(jax.random.key(0), args=(0.3,))
    last, path = jax.lax.scan(lambda state, _: (solver.step(state, (0.3,)), state), first, length=12)
    chex.assert_trees_all_close(solver.result(last), solve(max_evals=205))
    assert solver.result(path).nfev.tolist() == [*range(20, 201, 20), 205, 205]
    chex.assert_trees_all_equal(solver.step(last, (0.3,)), last)
    moved = solver.result(solver.init(jax.random.key(0), args=(5.0,)))
    assert moved.fun == pytest.approx(sphere(moved.x, 5.0))


def test_counters_pass_two_to_the_31_without_x64():
    with jax.enable_x64(False):
        solver = jm.Solver(sphere, BOX, DE, max_evals=2**31 + 15)
        state = solver.init(0)
        state = state._replace(tally=state.tally._replace(nfev=jnp.asarray(count.of(2**31 - 10))))
        state = solver.step(solver.step(state))
        assert solver.result(state).nfev == 2**31 + 15
        assert solver.result(state).status == jm.Status.MAX_EVALS
        assert jax.jit(solver.result)(state).nfev == pytest.approx(2**31)


def test_memory_does_not_depend_on_the_iterations():
    def compiled_bytes(iterations):
        run = jax.jit(
            lambda seed: solve(
                bounds=jm.Box(-1, 1, shape=5000), max_iters=iterations, max_evals=1e9, seed=seed
            )
        )
        memory = run.lower(0).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    assert compiled_bytes(100_000) <= 1.01 * compiled_bytes(10) < 10 * 20 * 5000 * 8


def test_a_callback_sees_each_iteration_and_may_stop_the_work():
    seen = []
    result = solve(runs=5, callback=lambda result: seen.append(result.nit.tolist()) or len(seen) == 3)
    assert seen == [[1] * 5, [2] * 5, [3] * 5]
    assert (result.status == jm.Status.CALLBACK).all()

    def scipy_style(result):
        raise StopIteration

    assert solve(callback=scipy_style, callback_every=10).nit == 10


def test_ctrl_c_keeps_the_best_so_far():
    def interrupt(result):
        if result.nit == 5:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(10)

    result = solve(callback=interrupt)
    assert result.status == jm.Status.INTERRUPTED
    assert result.fun == solve(max_iters=5).fun


def test_the_progress_bar_goes_to_standard_error_only_when_wanted(capsys):
    solve()
    assert capsys.readouterr() == ("", "")
    solve(progress=True)
    out, err = capsys.readouterr()
    assert (out, "100%" in err, "best" in err) == ("", True, True)


@pytest.mark.parametrize("fun", [lambda x: sphere(x)[None], lambda x: (10 * sphere(x)).astype(int)])
def test_a_value_of_shape_one_or_an_int_is_a_float(fun):
    result = solve(fun)
    assert (result.fun.shape, result.fun.dtype) == ((), np.float64)
    assert result.fun < 1e-6


def test_x0_may_be_a_population_of_any_size():
    points = np.random.default_rng(0).uniform(-1, 1, (30, 3))
    points[-1] = 0.3
    assert solve(x0=points, max_iters=1).fun == 0


def test_a_models_parameters_go_in_and_come_back():
    model = eqx.nn.MLP(1, 1, width_size=2, depth=1, key=jax.random.key(0))

    def loss(model, options):
        return getattr(jnp, options["norm"])(model(options["input"]) - 0.5).sum()

    result = solve(loss, jm.Box(-2, 2, like=model), x0=model, args=({"norm": "square", "input": np.ones(1)},))
    assert result.x(np.ones(1)) == pytest.approx(0.5, abs=0.01)
    assert result.x.activation is model.activation


def test_a_noisy_value_is_unbiased_and_each_evaluation_has_its_own_key():
    keys = []

    def measured(x, key):
        keys.append(tuple(key))
        return sphere(x) + np.random.default_rng(key).normal()

    result = solve(jm.host(jm.noisy(measured)), runs=20, max_evals=1000)
    assert len(set(keys)) == len(keys) == result.nfev.sum() <= 20 * 1000
    errors = result.fun - np.array([sphere(x) for x in np.asarray(result.x)])
    assert abs(errors.mean()) < 0.4  # four standard errors; the luckiest sample is 3 too low
    assert all(
        solve(jm.host(jm.noisy(measured)), runs=20, max_evals=n).nfev.max() <= n for n in (1, 9, 10, 25)
    )


def test_strict_promotion_settings_are_no_obstacle():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jax.jit(lambda seed: solve(seed=seed, runs=3, constraints=lambda x: 0.5 - x[0]).best())(0)
    assert result.fun == pytest.approx(0.04, abs=1e-3)


def test_a_very_large_population_gets_true_values():
    matrix = np.arange(9.0).reshape(3, 3)
    solver = jm.Solver(lambda x: ((matrix @ x) ** 2).sum(), BOX, jm.DE(population_size=20_000), max_evals=1e5)
    agents = solver.init(0).method
    np.testing.assert_allclose(agents.score, ((agents.x @ matrix.T) ** 2).sum(axis=1))


def test_callbacks_and_custom_derivatives_tell_programs_apart():
    def remote(x, simulator):
        return jax.pure_callback(simulator, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    def with_slope(slope):
        fun = jax.custom_jvp(lambda x: x.sum())
        fun.defjvps(lambda tangent, value, x: slope * tangent.sum())
        return fun

    def program(fun, *args):
        return jm.Solver(fun, BOX, DE)._request.task(args)[0].objective.function.program

    assert program(remote, np.sum) == program(remote, np.sum) != program(remote, np.max)
    assert program(with_slope(1.0)) == program(with_slope(1.0)) != program(with_slope(2.0))


def test_a_result_is_a_constant_to_grad_and_works_in_shard_map():
    def least(centre):
        return sphere(solve(args=(centre,)).x, centre)[None]

    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:1]), "runs"), jax.sharding.PartitionSpec("runs")
    sharded = jax.shard_map(
        lambda c: least(c[0]), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    assert jax.jit(jax.grad(lambda c: sharded(c).sum()))(np.array([2.0])) == pytest.approx(6, abs=0.01)


def test_an_objective_with_large_arrays_gets_small_batches():
    data = np.zeros((200_000, 10))
    solver = jm.Solver(lambda x, data: jnp.tanh(data[..., None] * x).sum(), BOX, "de")
    task, plan = placement.place(solver._request.task((data,))[0], "auto", solver._request.functions, 64)
    assert (plan.width, task.execution.layout) == (1, "compact")
    program = jax.jit(lambda data: solver.init(0, (data,))).lower(data).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9


def test_only_true_stops_the_work_and_an_abstract_result_prints():
    assert solve(callback=lambda result: 1, args=None, max_iters=3).nit == 3
    assert "Result" in str(jax.eval_shape(lambda seed: solve(seed=seed), 0))


def test_a_noisy_search_that_is_stopped_early_has_a_recent_answer():
    fun = jm.host(jm.noisy(lambda x, key: sphere(x) + 1e-6 * np.random.default_rng(key).normal()))
    assert solve(fun, max_evals=1e9, callback=lambda result: result.nfev > 1200).fun < 1e-3


def test_overlapping_calls_give_blas_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = blas.single_threaded(), blas.single_threaded()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == {2}
