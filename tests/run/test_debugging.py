import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm

BOX, METHOD = jm.Box(-5, 5, shape=2), jm.DE(population_size=6)


def solve(fun, **options):
    return jm.minimize(fun, BOX, method=METHOD, max_evals=60, **options)


def root(x, shift=9.0):
    return jnp.sqrt(x + shift).sum()


def test_a_nan_is_reported_only_if_it_is_the_users():
    plain = solve(root, args=(9.0,))
    with jax.debug_nans(True), jax.debug_infs(True):
        np.testing.assert_array_equal(solve(root, args=(9.0,)).x, plain.x)
        with pytest.raises(FloatingPointError, match=r"^fun returned nan at x = \[.*-"):
            solve(root, args=(0.0,))


def test_without_jit_the_objective_gets_values_and_can_be_stopped_in():
    seen = []

    def fun(x):
        seen.append(float(x.at[0].get()))
        return root(x)

    with jax.disable_jit():
        result = solve(fun)
        with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as raised:
            solve(lambda x: root(x, 0.0))
    assert len(seen) == result.nfev == 60
    np.testing.assert_array_equal(result.x, solve(root, args=(9.0,)).x)
    assert "root" in [entry.name for entry in raised.traceback]


def test_without_jit_a_solver_stops_in_a_method_of_ones_own():
    class Peeking(jm.Method):
        def init(self, search, rng):
            search, herd = search.evaluate(search.start)
            seen.append(float(herd.score[0]))
            return search, ()

    seen, solver = [], jm.Solver(root, BOX, Peeking(), x0=[0, 0])
    with jax.disable_jit():
        solver.init(0)
    assert seen == [6]


def test_nothing_leaks_or_trips_the_transfer_guard(tmp_path):
    jax.config.update("jax_transfer_guard", "disallow")  # for every thread
    try:
        with jax.checking_leaks():
            result = solve(root, args=(9.0,), runs=2, checkpoint=tmp_path / "run.npz", callback=repr)
            assert "max_evals" in result.best().message
            solver = jm.Solver(root, BOX, METHOD)
            state = solver.step(solver.init(0))
            assert solver.population(state).shape == (6, 2)
            assert "running" in solver.result(state).message
            jax.eval_shape(lambda shift: solve(lambda x: root(x, shift)), 9.0)
    finally:
        jax.config.update("jax_transfer_guard", None)


def test_an_error_in_compiled_code_comes_back_with_its_remedy():
    with pytest.raises(RuntimeError, match=r"^The objective .*: too many steps\n.*throw=False") as raised:
        solve(lambda x: eqx.error_if(x, x[0] > 0, "too many steps").sum())
    assert len(str(raised.value)) < 500
