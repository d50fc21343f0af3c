"""`Solver` with data that changes. The contract suite has the promises that hold for every method."""

import dataclasses
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxmonkey as jm

BOX = jm.Box(-5, 5, shape=3)


def sphere(x, centre):
    return ((x - centre) ** 2).sum()


def follow(solver, centres):
    def step(state, centre):
        state = solver.step(state, (centre,))
        return state, state

    return jax.jit(lambda: jax.lax.scan(step, solver.init(0, (centres[0],)), centres)[1])()


def test_a_converged_population_follows_a_jump_past_its_target():
    def fun(x, centre):
        return sphere(x, centre), x - centre

    solver = jm.Solver(fun, BOX, "de", stationary=False, has_aux=True, target=1e-9)
    centres = np.repeat([0.0, 3.0], 100)
    states = follow(solver, centres)
    results = solver.result(states)
    np.testing.assert_allclose(results.aux, results.x - centres[:, None])
    np.testing.assert_allclose(results.fun, (results.aux**2).sum(1))
    assert results.status[99] == jm.Status.TARGET
    assert results.fun[-1] < 1e-4
    points = solver.population(states)
    assert points.shape[::2] == (200, 3)
    np.testing.assert_allclose(points[-1], 3, atol=0.1)


def test_a_host_function_is_counted_and_keeps_to_the_budget():
    calls = []
    fun = jm.host(lambda x, centre: (calls.append(x) or sphere(x, centre), f"about {centre}"))
    method = jm.DE(population_size=10)
    solver = jm.Solver(fun, BOX, method, stationary=False, has_aux=True, max_evals=55)
    state = solver.init(0, (0.0,))
    for centre in 1.0, 2.0, 3.0, 4.0:
        state = solver.step(state, (centre,))
    result = solver.result(state)
    assert (len(calls), result.nfev, result.aux) == (55, 55, "about 3.0")
    assert result.fun == sphere(np.asarray(result.x), 3.0)


def test_a_noisy_answer_is_scored_on_the_latest_data():
    fun = jm.noisy(lambda x, key, centre: sphere(x, centre) + 0.01 * jax.random.normal(key))
    solver, centres = jm.Solver(fun, BOX, "cmaes", stationary=False), np.repeat([0.0, 3.0], 60)
    states = follow(solver, centres)
    results = solver.result(states)
    np.testing.assert_allclose(results.fun, jax.vmap(sphere)(results.x, centres), atol=0.03)
    np.testing.assert_allclose(solver.population(states)[-1], [[3, 3, 3]], atol=0.2)


@pytest.mark.slow
def test_a_combination_renews_only_its_running_stage():
    method = jm.Chain([jm.Restart(jm.DE(population_size=10)), jm.PSO(population_size=20)])
    solver = jm.Solver(sphere, BOX, method, stationary=False, max_iters=100)
    centres = np.linspace(0, 1, 100)
    states = follow(solver, centres)
    results = solver.result(states)
    np.testing.assert_allclose(results.fun, jax.vmap(sphere)(results.x, centres))
    assert np.diff(results.nfev)[[0, -1]].tolist() == [1 + 11 + 10, 1 + 20 + 20]
    assert solver.population(states).shape == (100, 20, 3)


def test_bad_input():
    with pytest.raises(TypeError, match="stationary must be"):
        jm.Solver(sphere, BOX, stationary=None)
    with pytest.raises(TypeError, match="state must come from"):
        jm.Solver(sphere, BOX).population(None)


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class Static:
    centre: object


@pytest.mark.parametrize("kind", [types.SimpleNamespace, Static, lambda centre: types.ModuleType("settings")])
def test_a_change_to_an_object_in_args_is_seen(kind):
    data = kind(centre=None)
    data.centre = np.zeros(3)
    solver = jm.Solver(lambda x, given: sphere(x, given["data"][0].centre), BOX, "de", stationary=False)
    args = ({"data": [data]},)
    state = solver.step(solver.init(0, args), args)
    data.centre += 3
    result = solver.result(solver.step(state, args))
    np.testing.assert_allclose(result.fun, sphere(result.x, 3.0))


def test_unchanged_args_are_traced_once():
    traces = []
    solver = jm.Solver(lambda x, data, _: traces.append(1) or sphere(x, data.centre), BOX, "de")
    args = types.SimpleNamespace(centre=1.0), "text"
    solver.step(solver.step(solver.init(0, args), args), args)
    assert len(traces) == 1


def test_threads_share_a_solver():
    solver = jm.Solver(jm.host(lambda x, c: (sphere(x, c), c)), BOX, "de", has_aux=True)

    def search(centre):
        state = solver.init(0, (centre,))
        for _ in range(10):
            state = solver.step(state, (centre,))
        return solver.result(state)

    with ThreadPoolExecutor(3) as pool:
        for centre, result in enumerate(pool.map(search, range(3))):
            np.testing.assert_allclose(result.fun, sphere(result.x, centre))
            assert result.aux == centre
