"""The promises that every method keeps. `--method MODULE:CLASS` runs them on a method of your own.

Compiling is what takes time, so the tests share a few shapes: all host functions are one program.
"""

import dataclasses
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import jaxmonkey as jm

LOWER, UPPER = np.array([-1.0, -1.5, -1.0]), np.array([1.0, 1.5, 1.0])
BOX = jm.Box(LOWER, UPPER)
X0 = np.array([-0.9, 1.4, -0.9])
CENTRE = np.linspace(-3.7, 3.1, 10)[[3, 9, 0, 6, 1, 8, 4, 2, 7, 5]]
WIDE_BOX = jm.Box(-5, 5, shape=10)


def sphere(x, centre):
    return ((x - centre) ** 2).sum()


class Spy:
    """A host objective that remembers its calls."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(x)
        self.values.append(self.fun(x))
        return self.values[-1]


def solve(method, fun, box=BOX, x0=X0, entry=jm.minimize, **options):
    spy = Spy(fun)
    result = entry(jm.host(spy), box, method=method, x0=x0, **{"max_evals": 600, **options})
    points = np.array(spy.points)
    assert len(points) == result.nfev <= options.get("max_evals", 600)
    assert np.all((box.lower <= points) & (points <= box.upper))
    return result, spy


def many(method, centre=CENTRE, **options):
    options = {"runs": 3, "max_evals": 5000, **options}
    return jm.minimize(sphere, WIDE_BOX, method=method, args=(centre,), **options)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def saved_state(path):
    with np.load(path) as file:
        return {name: file[name] for name in file if name != "header"}


@pytest.mark.parametrize("budget", [1, 2, 7, 105, 333, 1e3])
def test_the_result_is_the_best_of_the_counted_calls(method, budget):
    result, spy = solve(method, lambda x: sphere(x, 0.3), max_evals=budget)
    assert result.nfev == budget or result.status == jm.Status.CONVERGED
    assert result.fun == min(spy.values) == sphere(np.asarray(result.x), 0.3)
    assert result.success
    best_so_far = np.minimum.accumulate(spy.values)
    np.testing.assert_array_equal(result.history.fun, best_so_far[np.asarray(result.history.nfev) - 1])
    assert result.history.nfev[-1] == result.nfev


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_values_that_are_not_finite_never_win_or_spread(method, bad, tmp_path):
    result, _ = solve(method, lambda x: bad if x[0] < 0 else sphere(x, 0.5), checkpoint=tmp_path / "run")
    assert result.x[0] >= 0
    assert 0 <= result.fun < 0.5
    assert not any(np.isnan(array).any() for array in saved_state(tmp_path / "run").values())


def test_nan_everywhere_ends_and_says_why(method):
    result, _ = solve(method, lambda x: math.nan)
    assert not result.success
    assert "NaN" in result.message
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("constant", [0.0, -3.0, 1e300])
def test_a_constant_objective_leaves_no_nan(method, constant, tmp_path):
    result, _ = solve(method, lambda x: constant, checkpoint=tmp_path / "run")
    assert result.fun == constant
    assert not any(np.isnan(array).any() for array in saved_state(tmp_path / "run").values())


@pytest.mark.parametrize("offset", [-100, -1])
def test_negative_values_are_solved(method, offset):
    result, _ = solve(method, lambda x: sphere(x, 0.3) + offset, max_evals=3000)
    assert result.fun - offset < 0.02


def test_an_optimum_outside_gives_the_corner(method):
    budget = 15_000 if isinstance(method, jm.RandomSearch) else 3000  # the corner is 1/768 of the box
    result, _ = solve(method, lambda x: sphere(x, 5), max_evals=budget)
    np.testing.assert_allclose(result.x, UPPER, atol=0.25)


def test_fixed_coordinates_stay_exact(method):
    result, _ = solve(method, lambda x: sphere(x, 0.3), jm.Box([0, 2, 0], [1, 2, 1]), x0=[1, 2, 1])
    assert result.x[1] == 2
    assert result.fun < 1.7**2 + 0.1
    point = [0.1, 2.0, -3.0]
    result, _ = solve(method, lambda x: sphere(x, 0.3), jm.Box(point, point), x0=point)
    assert result.x.tolist() == point


def test_the_result_is_no_worse_than_x0(method):
    assert solve(method, lambda x: sphere(x, 0.3), x0=np.full(3, 0.3))[0].fun == 0
    assert solve(method, lambda x: sphere(x, UPPER), x0=UPPER, max_evals=1)[0].fun == 0


def test_maximising_mirrors_minimising(method):
    low, _ = solve(method, lambda x: sphere(x, 0.3) - 2, target=-1.9)
    high, _ = solve(method, lambda x: 2 - sphere(x, 0.3), target=1.9, entry=jm.maximize)
    assert_same(
        (low.x, low.fun, low.history.fun, low.status), (high.x, -high.fun, -high.history.fun, high.status)
    )


def test_the_users_exception_comes_back(method):
    class SimulatorError(Exception):
        pass

    calls = []

    def simulator(x):
        calls.append(x)
        if len(calls) == 5:
            raise SimulatorError
        return sphere(x, 0.3)

    with pytest.raises(SimulatorError) as raised:
        solve(method, simulator)
    assert raised.traceback[-1].name == "simulator"
    assert len(calls) == 5


def test_a_resumed_search_ends_in_the_same_state(method, tmp_path):
    def rugged(x):
        return sphere(x, 0.3) + np.sin(9 * x).sum()

    limits = {"max_iters": 8, "max_evals": 1e5}
    whole, _ = solve(method, rugged, checkpoint=tmp_path / "whole", **limits)
    resume = {"method": method, "x0": X0, "checkpoint": tmp_path / "parts", **limits}
    first = jm.minimize(jm.host(rugged), BOX, callback=lambda result: result.nit == 3, **resume)
    assert first.nit == 3
    assert_same(jm.minimize(jm.host(rugged), BOX, **resume), whole)
    assert_same(saved_state(tmp_path / "parts"), saved_state(tmp_path / "whole"))
    with np.load(tmp_path / "parts") as file:
        assert json.loads(file["header"].tobytes())["search"]["method"]["name"] == type(method).__name__


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    centre=st.floats(-1e6, 1e6),
    scale=st.sampled_from([1e-6, 1e-2, 1.0, 1e5, 1e100]),
    budget=st.integers(1, 300),
    shape=st.sampled_from([np.abs, np.floor, np.cos, np.negative]),
)
def test_any_box_budget_and_objective(method, centre, scale, budget, shape):
    box = jm.Box(centre + scale * LOWER, centre + scale * UPPER)
    result, spy = solve(method, lambda x: shape((x - centre) / scale).sum(), box, box.lower, max_evals=budget)
    assert result.fun == min(spy.values) == spy.fun(np.asarray(result.x))


@pytest.mark.second_program
def test_it_clearly_beats_random_search_on_a_shifted_sphere(method):
    if isinstance(method, jm.RandomSearch):
        pytest.skip("it is random search")
    budget = 20_000
    guesses = np.random.default_rng(0).uniform(-5, 5, (budget, 10))
    assert many(method, max_evals=budget).fun.max() < ((guesses - CENTRE) ** 2).sum(axis=1).min() / 4


@pytest.mark.second_program
def test_a_run_depends_on_the_seed_and_its_number_alone(method):
    three = many(method, runs=range(3), max_evals=400)
    later = many(method, runs=range(1, 4), max_evals=400)
    assert_same(jax.tree.map(lambda a: a[1:], three), jax.tree.map(lambda a: a[:2], later))
    assert len({tuple(path) for path in three.history.fun.tolist()}) == 3
    assert not np.array_equal(many(method, runs=3, max_evals=400, seed=1).history.fun, three.history.fun)


@pytest.mark.second_program
def test_each_run_stops_at_the_target_by_itself(method):
    result = many(method, target=10.0, max_evals=1e12)
    assert (result.status == jm.Status.TARGET).all()
    assert result.success.all()
    assert (result.fun <= 10).all()


@pytest.mark.second_program
def test_new_values_do_not_compile_again(method, compilations):
    many(method, max_evals=300)
    nudged = jax.tree.map(lambda value: value * 0.99, method)
    before = len(compilations)
    many(nudged, CENTRE / 2, max_evals=200, seed=5, target=1e-3)
    assert len(compilations) == before


@pytest.mark.own_program
def test_the_wide_and_compact_executions_agree(method):
    """One is traced by the user and batched, the other runs alone on the driver."""
    limits = {"max_iters": 3, "max_evals": 700, "target": 1e-3}  # past that, rounding steers some methods
    wide = jax.jit(lambda seed: many(method, seed=seed, execution="wide", **limits))(0)
    compact = many(method, runs=range(1, 2), execution="compact", **limits)
    assert wide.nfev[1] == compact.nfev[0]
    np.testing.assert_allclose(wide.x[1], compact.x[0], rtol=1e-4, atol=1e-6)


@pytest.mark.own_program
def test_a_choice_and_the_record_of_what_was_tried(method):
    seen, prices = [], {"steel": 3, "oak": 0, "glass": 2}

    def cost(p):
        seen.append((p["stuff"], float(p["depth"])))
        return prices[p["stuff"]] + p["depth"]

    bounds = {"stuff": jm.Choice(list(prices)), "depth": (0, 1)}
    result = jm.minimize(jm.host(cost), bounds, method=method, max_evals=1500, record=True)
    assert result.x["stuff"] == "oak"
    assert [(row["stuff"], row["depth"]) for row in result.evaluations.rows()] == seen


@pytest.mark.own_program
def test_a_pytree_with_integers_and_constraints_in_float32(method):
    like = {"w": np.zeros((2, 1), np.float32), "n": np.float32(0)}
    box = jm.Box({"w": -2, "n": 0.5}, {"w": 2, "n": 3.5}, like=like)

    def cost(p, wanted):
        return (p["w"] ** 2).sum() + (p["n"] - wanted) ** 2

    def least(wanted):
        constraints = [lambda p, _: 0.75 - p["w"][0, 0], LinearConstraint([[0, 1, 1]], 1, 1)]
        options = {"integrality": {"w": False, "n": True}, "constraints": constraints, "max_evals": 4000}
        return jm.minimize(cost, box, method=method, args=(wanted,), **options)

    result = jax.vmap(least)(jnp.array([2.2, 9.0, jnp.nan]))
    assert result.fun.dtype == result.x["w"].dtype == np.float32
    assert result.success.tolist() == [True, True, False]
    assert result.x["n"][:2].tolist() == [2, 3]
    assert (result.x["w"][:2, 0, 0] >= 0.75).all()
    np.testing.assert_allclose(result.x["w"][:2].sum(axis=(1, 2)), 1, atol=2e-5)
    np.testing.assert_allclose(result.fun[:2], [0.665, 36.625], atol=0.05)


@pytest.mark.own_program
def test_noise_in_one_dimension_without_x64(method):
    def measured(x, key):
        return sphere(x, 0.3) + 0.1 * jax.random.normal(key)

    with jax.enable_x64(False):
        result = jm.minimize(jm.noisy(measured), [(-2, 2)], method=method, max_evals=6000)
    assert result.x.shape == (1,)
    assert result.nfev <= 6000
    assert abs(result.x[0] - 0.3) < 0.4
    assert abs(result.fun - sphere(result.x, 0.3)) < 0.08  # the luckiest sample is 0.35 too low


def test_aux_is_that_of_the_answer(method):
    spy = Spy(lambda x: (sphere(x, 0.3), {"twice": 2 * x}))
    result = jm.minimize(jm.host(spy), BOX, method=method, x0=X0, max_evals=600, has_aux=True)
    assert len(spy.points) == result.nfev
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


@pytest.mark.own_program
def test_a_shared_key_cancels_in_vectorized_problems_with_rows_of_args(method, tmp_path):
    def batch(x, keys, centre):  # the noise is far larger than the bowl
        return ((x - centre) ** 2).sum(1) + 100 * jax.vmap(jax.random.normal)(keys), x - centre

    def search(**options):
        fun, centres = jm.noisy(jm.vectorized(batch), shared=True), np.array([0.3, -0.6])
        options |= {"args": (centres,), "args_axes": 0, "has_aux": True, "max_evals": 8000}
        return jm.minimize(fun, BOX, method=method, **options)

    whole = search()
    assert abs(whole.aux).max() < 0.2
    search(checkpoint=tmp_path / "run", callback=lambda result: bool(result.nit[0] == 2))
    assert_same(search(checkpoint=tmp_path / "run"), whole)


@pytest.mark.own_program
def test_a_point_that_mostly_fails_never_wins(method):
    def flaky(x, key):  # lowest where it is infinite 19 times in 20
        luck = jnp.where(jax.random.uniform(key) < 0.95, jnp.inf, -1.0)
        return jnp.where(x[0] < 0, luck, sphere(x, 0.5))

    result = jm.minimize(jm.noisy(flaky), BOX, method=method, max_evals=20_000, runs=4)
    assert (result.x[:, 0] >= 0).all()
    np.testing.assert_allclose(result.fun, jax.vmap(sphere, (0, None))(result.x, 0.5))


@pytest.mark.own_program
def test_a_solver_follows_data_that_changes(method):
    solver, centres = jm.Solver(sphere, BOX, method, stationary=False), np.repeat([-0.7, 0.8], [40, 120])

    def step(state, centre):
        return (solver.step(state, (centre,)),) * 2

    last, states = jax.jit(lambda: jax.lax.scan(step, solver.init(0, (-0.7,)), centres))()
    results, points = solver.result(states), solver.population(last)
    np.testing.assert_allclose(results.fun, jax.vmap(sphere)(results.x, centres), atol=1e-15)
    assert results.fun[-1] < 0.1
    assert points.shape[1:] == (3,)
    assert np.all((points >= LOWER) & (points <= UPPER))


@pytest.mark.second_program
def test_small_sizes_work_or_name_the_minimum(method):
    sized = [method]
    if hasattr(method, "population_size"):
        for size in range(1, 10):
            try:
                sized = [dataclasses.replace(method, population_size=size)]
                break
            except ValueError as error:
                assert "at least" in str(error)  # noqa: PT017
    solver = jm.Solver(jnp.sum, jm.Box(0, 1, shape=2), sized[0])
    first = jax.eval_shape(solver.init, 0)
    assert jax.eval_shape(solver.step, first) == first
    exported = jax.export.export(
        jax.jit(jm.Solver(jnp.sum, jm.Box(0, 1, shape=2), sized[0], execution="wide").step),
        platforms=["cuda"],
    )(first)
    assert exported.platforms == ("cuda",)
