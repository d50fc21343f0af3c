"""Models as variables: `search`, `log`, and `x0` with `scale`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.run.request import Request


def solve(fun, bounds=None, **options):
    return jm.minimize(fun, bounds, **{"method": "de", "max_evals": 600} | options)


def watched(fun, seen):
    return jm.host(lambda x: seen.append(x) or fun(x))


@pytest.mark.parametrize("mark", [jm.host, lambda fun: fun], ids=["host", "traced"])
def test_leaves_keep_their_types_and_the_rest_pass_through(mark):
    like = {
        "w": np.zeros(2, np.float32),
        "h": jnp.zeros((), jnp.bfloat16),
        "b": np.float64(0),
        "n": np.int8(0),
        "steps": np.int32(3),
        "mask": np.array([True, False]),
        "key": jax.random.key(1),
        "rate": 0.5,
    }

    def loss(p):
        assert all(p[name].dtype == like[name].dtype for name in like if name != "rate")
        assert p["rate"] == 0.5
        return -(p["w"].sum() + p["h"] + p["b"] + p["n"]) * p["steps"]

    upper = dict.fromkeys(like, 0.1) | {"n": 1000}  # 0.1 rounds up in the narrow types
    box = jm.Box(-1, upper, like=like, search={name: name in "whbn" for name in like})
    result = solve(mark(loss), box, runs=2, max_evals=3000)
    x = result.best().x
    assert box.size == 5
    assert (x["n"], x["steps"], x["mask"].tolist(), result.x["steps"].shape) == (127, 3, [True, False], (2,))
    assert max(float(x[name].max()) for name in "whb") <= 0.1
    assert result.best().fun == pytest.approx(loss(x))


def test_without_search_every_leaf_has_the_precision_of_the_box():
    box = jm.Box(0, 1, like={"w": np.zeros(2, np.float32), "b": np.zeros(()), "n": np.int32(1)})
    assert {leaf.dtype for leaf in box._variables.unravel(np.zeros(4)).values()} == {np.dtype(float)}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("on_host", [False, True])
def test_log_variables_are_plain_values_within_their_bounds(x64, on_host):
    seen, xp = [], np if on_host else jnp

    def loss(x):
        return (xp.log10(x[0]) + 5) ** 2 + abs(x[1] - 37) / 10 + x[2] + x[3]

    with jax.enable_x64(x64):
        box = jm.Box([1e-9, 1, 0.3, -1], [1, 1000.5, 7, 1], log=[True, True, True, False])
        fun, x0 = watched(loss, seen) if on_host else loss, [1e-2, 1000, 7, 0]
        result = solve(fun, box, integrality=[0, 1, 0, 0], x0=x0, max_evals=6000)
    np.testing.assert_allclose(result.x, [1e-5, 37, 0.3, -1], rtol=0.02)
    assert result.x[1] == 37
    if on_host:
        points = np.array(seen, float)
        np.testing.assert_allclose(points[0], x0, rtol=1e-5)
        assert ((points >= box.lower) & (points <= box.upper)).all()
        assert (points[:, 1] % 1 == 0).all()
        assert np.median(points[:40, 0]) < 1e-2
        assert result.fun == np.asarray(loss(np.asarray(result.x)), result.fun.dtype)


def test_the_bounds_of_log_variables_and_the_scale_can_be_traced():
    def lowest(bound, scale):
        box = jm.Box(bound, np.inf, shape=1, log=True)
        return solve(jnp.sum, box, x0=[1.0], scale=scale, max_evals=2000).x[0]

    np.testing.assert_allclose(jax.vmap(lowest)(jnp.array([0.3, 0.5]), jnp.ones(2)), [0.3, 0.5], rtol=1e-6)


def test_scale_gives_the_starting_region_and_the_bounds_stay_hard_limits():
    bounds = [(None, None), (0, None), (-1, 1), (None, 7.5)]
    space = Request.read(
        jnp.sum, bounds, x0=[5, 0, 0, 7], scale=[0.5, 1, 9, 0.01], integrality=[0, 0, 0, 1]
    ).space
    assert not space.bounded
    assert (space.lower.tolist(), space.upper.tolist()) == ([4, 0, -1, 6.5], [6, 4, 1, 7.5])
    assert space.round(space.clip(jnp.array([-99, -99, 99, -99.2]))).tolist() == [-99, 0, 1, -99]
    assert space.clip(jnp.full(4, jnp.nan)).tolist() == space.lower.tolist()
    assert jnp.isfinite(space.clip(jnp.full(4, -jnp.inf))).all()


INPUTS = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]


def test_an_equinox_model_is_searched_from_where_it_is():
    model = eqx.nn.Sequential(
        [eqx.nn.Linear(1, 1, key=jax.random.key(0), dtype=np.float32), eqx.nn.Dropout(0.25, inference=True)]
    )

    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - INPUTS) ** 2)

    box = jm.Box(-np.inf, np.inf, like=model, search=eqx.is_inexact_array)
    result = solve(loss, box, x0=model, scale=1.0, max_evals=2000)
    assert (box.size, result.x.layers[1].p, result.x.layers[0].weight.dtype) == (2, 0.25, np.float32)
    assert loss(result.x) < 1e-4
    by_mask = jm.Box(-1, 1, like=model, search=jax.tree.map(eqx.is_inexact_array, model))
    assert by_mask.size == 2


def test_a_flax_model_needs_no_box():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax may lag behind the newest JAX
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.1, rngs=rngs))
    model.eval()

    def loss(model):
        return jnp.mean((model(INPUTS) - INPUTS) ** 2)

    result = solve(loss, x0=model, scale=1.0, max_evals=2000)
    assert loss(result.x) < 1e-4
    assert [leaf.dtype for leaf in jax.tree.leaves(result.x)] == [
        leaf.dtype for leaf in jax.tree.leaves(model)
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Box(0, 1, like={"w": 0.0}, search=lambda leaf: False), "search selects no leaf"),
        (lambda: jm.Box(0, 1, like={"w": 0.0}, search={"v": True}), "search has the structure"),
        (lambda: jm.Box(0, 1, like={"w": 0.0}, search="w"), "search must give True or False"),
        (lambda: jm.Box(0, 1, shape=2, search=True), "search.*like"),
        (lambda: jm.Box([1, 0], 2, log=True), r"x\[1\].*log.*positive"),
        (lambda: jm.Box(1, 2, shape=2, log=[0, 2]), "log must be a mask"),
        (lambda: jm.Box(1, 2, shape=2, log=[True] * 3), "log has shape"),
        (lambda: solve(jnp.sum, scale=1), "scale.*x0"),
        (lambda: solve(jnp.sum, x0=[0, 0]), "bounds is missing.*scale"),
        (lambda: solve(jnp.sum, x0=[0, 0], scale=[1, 0]), r"scale is 0.0 for x\[1\]"),
        (lambda: solve(jnp.sum, x0=[0, 0], scale=np.nan), "scale is nan"),
        (lambda: solve(jnp.sum, x0=[0, 1e20], scale=1e-9), r"scale.*x\[1\].*cannot hold"),
        (lambda: solve(jnp.sum, x0=[0, 0], scale=[1, 1, 1]), "scale has shape"),
        (lambda: solve(jnp.sum, x0=[0, np.inf], scale=1), r"x0.*x\[1\] is inf"),
        (lambda: solve(jnp.sum, x0={"n": np.int32(1)}, scale=1), "x0 holds no"),
    ],
)
def test_bad_input_is_named_before_compiling(build, message, compilations):
    before = len(compilations)
    with pytest.raises((ValueError, TypeError), match=message):
        build()
    assert len(compilations) == before
