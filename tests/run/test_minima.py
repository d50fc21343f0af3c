"""`minima=k`, mostly on a tilted Himmelblau function, whose four minima have different values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxmonkey as jm
from tests.test_contract import assert_same

BOX = jm.Box(-5, 5, shape=2)
slow = pytest.mark.slow


def wells(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + x[0]


GUESSES = [-3.8, -3.3], [-2.8, 3.1], [3, 2], [3.6, -1.8]  # best first
MINIMA = np.array([scipy.optimize.minimize(wells, guess, tol=1e-12).x for guess in GUESSES])


def search(entry=jm.minimize, fun=wells, **options):
    return entry(jm.host(fun), BOX, **{"method": "polish", "minima": 6, "max_evals": 1500, **options})


def assert_all_four(x, fun):
    np.testing.assert_allclose(x[:4], MINIMA, atol=1e-4)
    np.testing.assert_allclose(fun[:4], wells(np.asarray(x[:4]).T), rtol=1e-12)
    assert (x[4:] == np.inf).all()
    assert (fun[4:] == np.inf).all()


@pytest.mark.parametrize(
    "chosen",
    [
        "polish",
        *(pytest.param(name, marks=slow) for name in ("auto", "basin-hopping")),
        pytest.param(jm.Chain(["de", "polish"], [1, 9]), marks=slow, id="chain"),
        pytest.param(jm.Restart("polish"), marks=pytest.mark.exhaustive, id="restart"),
    ],
)
def test_they_are_distinct_best_first_and_padded(chosen):
    result = search(method=chosen, max_evals=1500 if chosen == "polish" else 6000)
    assert_all_four(*result.minima)
    assert_same((result.minima.x[0], result.minima.fun[0]), (result.x, result.fun))


@slow
def test_maxima_mirror_them():
    low, high = search(), search(jm.maximize, lambda x: -wells(x))
    assert_same((high.minima.x, -high.minima.fun), tuple(low.minima))


def test_an_unfinished_descent_gives_only_the_best_point():
    result = search(max_evals=5)
    assert result.minima.fun.tolist() == [result.fun, *[np.inf] * 5]


def test_without_a_finite_value_all_are_unused():
    result = search(fun=lambda x: np.nan, max_evals=100)
    assert (result.minima.fun == np.inf).all()
    assert (result.minima.x == np.inf).all()


def test_they_survive_a_checkpoint_which_keeps_to_their_number(tmp_path):
    first = search(checkpoint=tmp_path / "run", callback=lambda result: bool(result.minima.fun[2] < np.inf))
    assert first.status == jm.Status.CALLBACK
    assert_same(search(checkpoint=tmp_path / "run"), search())
    with pytest.raises(ValueError, match="different minima"):
        search(checkpoint=tmp_path / "run", minima=3)


@slow
def test_each_run_keeps_the_best_few_of_a_pytree_under_jit():
    def fun(p):
        return wells(jnp.stack([p["a"], p["b"]["c"]]))

    def best_two(seed):
        bounds = {"a": (-5, 5), "b": {"c": (-5, 5)}}
        return jm.minimize(
            fun, bounds, method="basin-hopping", minima=2, runs=3, seed=seed, max_evals=4000
        ).minima

    minima = jax.jit(best_two)(0)
    assert minima.fun.shape == (3, 2)
    np.testing.assert_allclose(np.stack([minima.x["a"], minima.x["b"]["c"]], -1), [MINIMA[:2]] * 3, atol=1e-4)


@slow
def test_under_constraints_they_are_feasible():
    result = jm.minimize(wells, BOX, constraints=lambda x: -x[1], minima=4, max_evals=6000)
    found = np.asarray(result.minima.x[result.minima.fun < np.inf])
    assert (found[:, 1] >= 0).all()
    np.testing.assert_allclose(found[:2], MINIMA[1:3], atol=1e-3)


@slow
def test_a_solver_and_ask_and_tell_keep_them():
    solver = jm.Solver(wells, BOX, "polish", minima=6)
    state = jax.lax.fori_loop(0, 600, lambda _, state: solver.step(state), solver.init(0))
    assert_all_four(*solver.result(state).minima)

    exchange = jm.AskTell(BOX, "polish", minima=6)
    state = exchange.init(0)
    for _ in range(1000):
        points, state = exchange.ask(state)
        state = exchange.tell(state, wells(np.asarray(points).T))
    assert_all_four(*exchange.result(state).minima)


@slow
def test_ask_and_tell_lists_no_point_that_breaks_an_undeclared_constraint():
    exchange = jm.AskTell(BOX, "polish", minima=6)
    state = exchange.init(0)
    for _ in range(20):
        points, state = exchange.ask(state)
        state = exchange.tell(state, wells(np.asarray(points).T), np.ones(exchange.batch))
    assert (exchange.result(state).minima.fun == np.inf).all()


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: bowl(x) if x.sum() < 1 else np.nan},
        pytest.param({"fun": bowl, "constraints": lambda x: x @ x - 1}, marks=slow),
        pytest.param(
            {
                "fun": lambda x: bowl(x) if x.sum() < 1 else np.nan,
                "constraints": lambda x: x[0] - 4,
                "method": "auto",
            },
            marks=slow,
        ),
    ],
)
def test_a_stall_at_a_wall_is_no_minimum(options):
    assert np.isfinite(search(**options, max_evals=4000).minima.fun).sum() == 1


def test_a_minimum_beside_a_wall_is_one():
    result = search(fun=lambda x: wells(x) if x[0] < 3.7 else np.nan, max_evals=3000)
    assert_all_four(*result.minima)


@slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("fun", "width", "count"),
    [
        (lambda x: 1 - jnp.cos(x[0]), 1200, 20),
        (lambda x: (x[0] - 1) ** 4 + 1, 10, 1),
        (lambda x: (x[0] ** 2 - 1) ** 2 + 1000, 10, 2),
    ],
)
def test_each_is_listed_once_in_either_precision(fun, width, count, x64):
    with jax.enable_x64(x64):
        found = jm.minimize(fun, [(-width / 2, width / 2)], method="basin-hopping", minima=20).minima
    assert np.isfinite(found.fun).sum() == count
    gaps = np.diff(np.sort(found.x[:count, 0]))
    assert count == 1 or 1.9 < gaps.min() < 6.3


@slow
def test_their_derivatives_are_not_known_and_spoil_no_other():
    def solved(a):
        options = {"method": "polish", "max_evals": 50, "minima": 2, "implicit_diff": True}
        result = jm.minimize(lambda x: ((x - a) ** 2).sum() + a, [(-9, 9)], **options)
        return jnp.stack([result.x[0], result.minima.x[0, 0], result.history.fun[-1]])

    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(mode(solved)(3.0), [1, np.nan, np.nan])


@pytest.mark.parametrize("chosen", ["de", "cmaes", jm.Chain(["de", "pso"]), jm.Auto(parts="cmaes")])
def test_a_method_without_descents_refuses(chosen):
    with pytest.raises(ValueError, match="minima needs local descents"):
        search(method=chosen)


def test_noise_and_changing_data_are_refused():
    with pytest.raises(ValueError, match="noisy"):
        jm.minimize(jm.noisy(lambda x, key: wells(x)), BOX, minima=2)
    with pytest.raises(ValueError, match="stationary"):
        jm.Solver(wells, BOX, minima=2, stationary=False)


@pytest.mark.parametrize("count", [0, -1, 2.5, 10**6, "all"])
def test_a_bad_number_is_refused(count):
    with pytest.raises((ValueError, TypeError), match="minima"):
        search(minima=count)
