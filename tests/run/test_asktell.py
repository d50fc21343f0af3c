import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm

BOX = jm.Box(-5, 5, shape=3)


def bowl(x):
    return ((x - 0.3) ** 2 * np.array([1, 2, 3])).sum(axis=-1)


def run(es, rounds, fun=bowl, limits=None):
    state, batches = es.init(jax.random.key(0)), []
    for _ in range(rounds):
        points, state = es.ask(state)
        batches.append(np.asarray(points))
        state = es.tell(state, fun(batches[-1]), None if limits is None else limits(batches[-1]))
    return es.result(state), np.array(batches)


@pytest.mark.parametrize(
    ("name", "sized"),
    [
        pytest.param("auto", jm.Auto(batch=8), marks=pytest.mark.slow),
        ("de", jm.DE(8)),
        pytest.param("pso", jm.PSO(8), marks=pytest.mark.exhaustive),
        ("cmaes", jm.CMAES(8)),
        pytest.param("shade", jm.SHADE(8), marks=pytest.mark.slow),
        pytest.param("sep-cmaes", jm.SeparableCMAES(8), marks=pytest.mark.exhaustive),
        pytest.param("restart-cmaes", jm.RestartCMAES(8), marks=pytest.mark.slow),
    ],
)
def test_it_makes_the_search_that_minimize_makes(name, sized):
    seen, mean = [], "cmaes" in name  # `minimize` also scores the first mean, which fills no batch
    recorded = jm.host(lambda x: seen.append(x) or bowl(x), vectorized=True)
    jm.minimize(recorded, BOX, method=sized, max_evals=160 + mean)
    result, batches = run(jm.AskTell(BOX, name, batch=8, max_evals=160 + mean), 20)
    np.testing.assert_allclose(batches, seen[mean:], atol=1e-5)
    assert (result.nfev, result.fun) == (160, bowl(batches).min())


def test_it_works_under_jit_vmap_and_scan():
    es = jm.AskTell(BOX, "de", batch=8)

    def search(key):
        def turn(state, _):
            points, state = es.ask(state)
            return es.tell(state, bowl(points), constraints=1 - points[:, :1]), None

        return es.result(jax.lax.scan(turn, es.init(key), length=60)[0])

    results = jax.jit(jax.vmap(search))(jnp.stack([jax.random.key(0), jax.random.key(1)]))
    alone, _ = run(es, 60, limits=lambda x: 1 - x[:, :1])
    np.testing.assert_allclose(results.x[0], alone.x)
    assert results.feasible.all()
    assert (results.x[:, 0] >= 1).all()
    assert results.fun[0] != results.fun[1]


def test_an_infeasible_best_has_its_own_value_and_violation():
    result, batches = run(jm.AskTell(BOX, "de", batch=8), 5, limits=lambda x: 7 - x[:, :1])
    assert not result.feasible
    assert result.x[0] == batches[..., 0].max()
    np.testing.assert_allclose([result.fun, result.violation], [bowl(result.x), 7 - result.x[0]])


def test_failures_never_win_and_values_past_the_budget_are_ignored():
    es = jm.AskTell(BOX, batch=8, max_evals=160, maximize=True)
    result, batches = run(es, 23, lambda x: np.where(x[:, 0] < 1, np.nan, -bowl(x)))
    assert (result.nfev, result.status) == (160, jm.Status.MAX_EVALS)
    assert result.x[0] >= 1
    assert result.fun == -bowl(np.asarray(result.x))
    assert (abs(batches) <= 5).all()


@pytest.mark.slow
def test_noisy_integer_and_shaped_points():
    rng, box = np.random.default_rng(0), jm.Box(-5, 5, like={"a": np.zeros(2), "b": 0.0})
    es = jm.AskTell(box, batch=16, noisy=True, integrality={"a": [False, False], "b": True}, max_evals=2000)
    state = es.init(0)
    for _ in range(125):
        points, state = es.ask(state)
        assert (points["b"] == np.round(points["b"])).all()
        values = (points["a"] ** 2).sum(axis=1) + (points["b"] - 2) ** 2
        state = es.tell(state, values + 0.1 * rng.normal(size=16))
    assert es.result(state).x["b"] == 2
    assert abs(es.result(state).fun) < 0.1


def test_misuse_is_named():
    es = jm.AskTell(BOX, "de", batch=8)
    state = es.init(0)
    with pytest.raises(ValueError, match="state that ask returned"):
        es.tell(state, np.zeros(8))
    points, state = es.ask(state)
    np.testing.assert_array_equal(es.ask(state)[0], points)
    with pytest.raises(ValueError, match=r"shape \(8,\).*\(8, 1\)"):
        es.tell(state, np.zeros((8, 1)))
    with pytest.raises(ValueError, match=r"constraints must have shape \(8, m\)"):
        es.tell(state, np.zeros(8), constraints=np.zeros((2, 8)))
    with pytest.raises(TypeError, match="real numbers"):
        es.tell(state, ["a"] * 8)
    with pytest.raises(ValueError, match=r"jm\.vectorized"):
        jm.AskTell(BOX, "maga")
    with pytest.raises(ValueError, match="batch is 8, but DE evaluates 12"):
        jm.AskTell(BOX, jm.DE(12), batch=8)
