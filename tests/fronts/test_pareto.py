"""`pareto`: its promises, its two methods and its result."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmonkey as jm
from jaxmonkey.fronts import nsga2, selection
from jaxmonkey.fronts.hypervolume import hypervolume
from jaxmonkey.fronts.members import Members

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("pareto")

BOX = [(-2, 2)] * 3


def bowls(x, centre=1.0):
    """The roots of the objectives add up to `centre` times the root of 3 on the front."""
    return [(x**2).sum(), ((x - centre) ** 2).sum()]


def nsga(fun=bowls, bounds=BOX, **options):
    return jm.pareto(fun, bounds, **{"method": "nsga2", "size": 20, "max_evals": 1000, **options})


def members(objectives):
    return Members(
        jnp.arange(len(objectives))[:, None], jnp.array(objectives, float), jnp.zeros(len(objectives))
    )


def on_a_sphere(count, objectives):
    points = abs(np.random.default_rng(0).normal(size=(count, objectives)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize("objectives", [2, 3, 4, 5])
def test_the_hypervolume_is_moocores(objectives):
    points = np.vstack([on_a_sphere(30, objectives), 1.3 * on_a_sphere(30, objectives)]).round(1)
    reference = np.linspace(0.9, 1.2, objectives)
    assert_allclose(hypervolume(points, reference), moocore.hypervolume(points, ref=reference))


def test_nsga2s_fronts_and_crowding_distances():
    points = np.random.default_rng(0).random((40, 3))
    assert_array_equal(
        nsga2.non_dominated_sort(members(points), 40),
        moocore.pareto_rank(points) - moocore.pareto_rank(points).min(),
    )
    worked = members([[0, 8], [1, 4], [3, 3], [4, 0], [5, 5]])
    distances = nsga2.crowding_distances(worked.objectives, nsga2.non_dominated_sort(worked, 5))
    assert_allclose(distances, [np.inf, 3 / 4 + 5 / 8, 3 / 4 + 4 / 8, np.inf, np.inf])


@pytest.mark.parametrize("objectives", [2, 3])
def test_selection_keeps_the_ends_and_the_hypervolume_whatever_the_units(objectives):
    points, reference = on_a_sphere(80, objectives), np.full(objectives, 1.1)
    select = jax.jit(lambda points: selection.survivors(members(points), 30, 25)[0].x[:, 0])
    kept = np.asarray(select(points))
    assert set(points.argmin(axis=0)) <= set(kept)
    assert set(select(points * np.logspace(-3, 5, objectives) + 100).tolist()) == set(kept)
    subsets = (np.random.default_rng(seed).permutation(points)[:30] for seed in range(50))
    assert hypervolume(points[kept], reference) > max(hypervolume(subset, reference) for subset in subsets)


@pytest.mark.parametrize("chosen", ["nsga2", pytest.param("auto", marks=slow)])
def test_the_promises_hold_for_a_host_function_that_fails_in_places(chosen, tmp_path):
    seen = []

    def fun(x):
        seen.append(x.copy())
        near, far = bowls(x)
        return {"near": near, "far": np.nan if 0.4 < x[0] < 0.6 else -far}

    options = {"method": chosen, "maximize": {"far": True}, "max_evals": 1013}
    front = nsga(jm.host(fun), **options)
    assert len(seen) == front.nfev == 1013
    assert (abs(np.array(seen)) <= 2).all()
    table = pd.DataFrame(front.rows())
    assert list(table) == ["x[0]", "x[1]", "x[2]", "near", "far"]
    assert len(table) == front.count > 15
    assert (np.diff(table[["near", "far"]], axis=0) > 0).all()
    assert_array_equal(
        [list(fun(x).values()) for x in np.asarray(front.x)[: front.count]], table[["near", "far"]]
    )
    volume = moocore.hypervolume(table[["near", "far"]].to_numpy() * [1, -1], ref=[4, 5])
    assert_allclose([front.hypervolume([4, -5]), front.hypervolume({"far": -5, "near": 4})], volume)
    assert "near from" in str(front)
    assert front.plot().axes[0].get_xlabel() == "near"

    stopped = nsga(jm.host(fun), checkpoint=tmp_path / "run", callback=lambda front: front.nit > 3, **options)
    assert stopped.count > 0
    assert stopped.nfev < 1013
    assert_array_equal(nsga(jm.host(fun), checkpoint=tmp_path / "run", **options).x, front.x)


def test_places_that_are_not_used_are_infinite():
    front = nsga(jm.host(lambda x: [abs(x).sum()] * 2))
    assert front.count == 1
    assert np.isinf(front.fun[1:]).all()
    assert np.isinf(front.x[1:]).all()
    empty = nsga(jm.host(lambda x: [np.nan, 0]))
    assert (empty.count, empty.success, empty.hypervolume([1, 1])) == (0, False, 0)
    assert "No finite value" in str(empty)


@slow
def test_the_default_finds_an_ill_conditioned_front_with_its_ends_under_jit_and_vmap():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] * np.logspace(0, 2.5, 6)

    def fun(x, unit):
        return jnp.array([1, unit]) * jnp.array([((x @ turn) ** 2).sum(), (((x - 1) @ turn) ** 2).sum()]) + 7

    def search(unit):
        front = jm.pareto(fun, [(-2, 2)] * 6, args=(unit,), size=30, max_evals=6000)
        return front, front.hypervolume(7 + extent * jnp.array([1, unit]))

    extent, units = (turn.sum(axis=0) ** 2).sum(), jnp.array([1e-6, 1e6])
    fronts, volumes = jax.jit(jax.vmap(search))(units)
    assert (volumes / units / extent**2 > 0.815).all()  # the whole front has 5 / 6
    assert_allclose((fronts.fun[:, 0, 0] - 7) / extent, 0, atol=1e-3)
    assert_allclose((fronts.fun[:, -1, 1] - 7) / units / extent, 0, atol=1e-3)


@slow
@pytest.mark.parametrize("chosen", ["nsga2", "auto"])
def test_constraints_integers_choices_and_rows_of_args_in_float32(chosen):
    bounds = {"depth": (0, 1), "plies": (1, 4), "price": jm.Choice([3.0, 1.0, 2.0])}

    def fun(p, least):
        return jnp.array([p["price"] * p["plies"] * p["depth"], 1 / p["plies"], 1 - p["depth"]])

    options = {
        "args": (np.array([0.2, 0.5]),),
        "args_axes": 0,
        "integrality": {"plies": True},
        "method": chosen,
    }
    with jax.enable_x64(False):
        front = nsga(fun, bounds, constraints=lambda p, least: least - p["depth"], max_evals=3000, **options)
    table = pd.DataFrame(front.rows())
    assert_allclose(table.groupby("run").depth.min(), [0.2, 0.5], atol=0.02)
    assert (table.depth >= np.float32([0.2, 0.5])[table.run]).all()
    assert set(table.plies) == {1, 2, 3, 4}
    assert (table.price == 1).mean() > 0.9
    assert len(front.plot().axes) == 3


@slow
def test_five_objectives_from_a_joint_vectorized_host_function_and_a_start():
    calls = []

    def whole(x):
        calls.extend(x)
        return ((x[:, None] - np.eye(5)[:, :3]) ** 2).sum(axis=2), -x[:, 0]

    fun, rule = jm.joint(jm.host(whole, vectorized=True))
    front = nsga(fun, method="auto", constraints=rule, x0=[[0, 0, 0], [1, 0, 0]], max_evals=600)
    assert len(calls) == front.nfev == 600
    assert_array_equal(front.x[0], [1, 0, 0])
    assert (front.x[:, 0] >= 0).all()
    assert len(front.plot().axes[0].lines) == front.count + 5


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"target": 0}, TypeError, "target is an argument of minimize"),
        ({"sise": 5}, TypeError, "Did you mean 'size'"),
        ({"size": 1}, ValueError, "size must be"),
        ({"method": "de"}, ValueError, "auto, nsga2"),
        ({"maximize": [True]}, ValueError, "maximize must have a value for each"),
        ({"maximize": [1, 2]}, TypeError, "maximize must be True or False"),
        ({"fun": lambda x: x.sum()}, ValueError, "returned 1: use jm.minimize"),
        ({"fun": lambda x: jnp.tile(x, 2)}, ValueError, "returned 6"),
        ({"fun": lambda x: {"a": x[:2], "b": x[0]}}, ValueError, "one number under each name"),
        ({"fun": jm.noisy(bowls)}, ValueError, "fun is noisy"),
        ({"fun": lambda x: np.sin(x)}, TypeError, "jm.host"),
    ],
)
def test_bad_input_is_refused(options, error, text):
    with pytest.raises(error, match=text):
        nsga(**options)
