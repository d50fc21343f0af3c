"""`Choice`: what the function gets, what comes back, and what is refused."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmonkey as jm

slow = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("choice")

PRICES = {"steel": 3, "oak": 0, "glass": 2, "brass": 1}
BOUNDS = {"stuff": jm.Choice(list(PRICES)), "depth": (0, 1)}


def cost(p):
    return PRICES[p["stuff"]] + (p["depth"] - 0.3) ** 2


def search(fun=None, bounds=BOUNDS, **options):
    return jm.minimize(fun or jm.host(cost), bounds, **{"method": "de", "max_evals": 400, **options})


@pytest.mark.parametrize(
    "options",
    [
        ["a", "b", "c", "d"],
        [None, "007", 7, np.tanh],
        [16, 32, 64, 128],
        [(8,), (8, 8), (4, 4), ()],
        [(1, 2), (3, 4), (5, 6), (7, 8)],
        [{"a": 1}, {"a": 2}, {"b": 1}, {}],
    ],
)
def test_a_host_function_gets_the_option_itself_and_so_does_the_result(options):
    seen = []

    def fun(p):
        seen.append(p["stuff"])
        return [option is p["stuff"] for option in options].index(True) != 2, str(p["stuff"])

    bounds, x0 = {"stuff": jm.Choice(options), "depth": (0, 1)}, {"stuff": options[1], "depth": 0.5}
    result = search(jm.host(fun), bounds, x0=x0, has_aux=True)
    assert seen[0] is options[1]
    assert result.x["stuff"] == options[2]
    assert result.aux == str(options[2])
    assert f"stuff = {options[2]!r}" in str(result)
    several = search(jm.host(lambda p: fun(p)[0]), bounds, runs=2)
    assert_array_equal(several.x["stuff"][1], options[2])
    assert_array_equal(several.best().x["stuff"], options[2])


def test_a_jax_function_gets_arrays_under_jit_and_vmap():
    bounds = {"branch": jm.Choice(3), "rows": jm.Choice(np.eye(2), shape=3), "rate": jm.Choice([0.1, 0.001])}

    def fun(p, goal):
        sign = jax.lax.switch(p["branch"], [lambda: 1.0, lambda: -1.0, lambda: 0.0])
        return sign + abs(p["rate"] - 0.001) + abs(p["rows"] - goal).sum()

    goals = np.eye(2)[[[0, 1, 1], [1, 0, 0]]]
    start = {"branch": 0, "rate": np.float32(0.1)}
    results = jax.jit(jax.vmap(lambda g: search(fun, bounds, args=(g,), x0=start | {"rows": 1 - g})))(goals)
    assert_array_equal(results.x["rows"], goals)
    assert results.x["branch"].tolist() == [1, 1]
    assert results.x["rate"].tolist() == [0.001, 0.001]


def test_a_jax_constraint_may_stand_beside_text_but_not_read_it():
    result = search(constraints=lambda p: 0.6 - p["depth"])
    assert result.x["stuff"] == "oak"
    assert 0.6 <= result.x["depth"] < 0.62
    with pytest.raises(TypeError, match=r"x\['stuff'\].*jm.host"):
        search(constraints=lambda p: p["depth"] - (p["stuff"] == "oak"))


def test_ask_and_tell_with_text_and_a_scale_for_the_other_variables():
    bounds, x0 = {**BOUNDS, "depth": (None, None)}, {"stuff": "steel", "depth": 0}
    ask_tell = jm.AskTell(bounds, "de", x0=x0, scale={"depth": 0.2})
    points, state = ask_tell.ask(ask_tell.init(0))
    assert set(points["stuff"]) == set(PRICES)
    state = ask_tell.tell(state, [PRICES[stuff] for stuff in points["stuff"]])
    assert ask_tell.result(state).x["stuff"] == "oak"


def test_a_checkpoint_knows_the_options(tmp_path):
    search(checkpoint=tmp_path / "run", callback=lambda result: True)
    with pytest.raises(ValueError, match="different variables"):
        search(bounds={**BOUNDS, "stuff": jm.Choice(sorted(PRICES))}, checkpoint=tmp_path / "run")
    assert search(checkpoint=tmp_path / "run").fun == search().fun


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: jm.Choice([]), ValueError, "options is empty"),
        (lambda: jm.Choice(0), ValueError, "options must be a whole number"),
        (lambda: jm.Choice("oak"), TypeError, "options must be a list"),
        (lambda: jm.Choice({"oak", "elm"}), TypeError, "options must be a list"),
        (lambda: jm.Choice(3, shape=0), ValueError, "shape"),
        (lambda: search(x0={"stuff": "elm", "depth": 0}), ValueError, r"x0\['stuff'\] is 'elm'.*not among"),
        (lambda: search(x0={"stuff": 1, "depth": 0}), ValueError, "is 1, which is not among"),
        (lambda: search(cost), TypeError, r"only numbers.*jm.host.*jm.Choice\(4\)"),
        (lambda: search(cost, {"a": jm.Choice([[1], [1, 2]])}), TypeError, "arrays of one shape"),
        (lambda: search(bounds=[jm.Choice(2), (0, 1)]), ValueError, "give them by name"),
        (lambda: search(bounds={"stuff": list(PRICES)}), ValueError, "jm.Choice"),
        (lambda: jm.Box({"a": jm.Choice(2)}, 1), ValueError, "both lower and upper"),
        (lambda: search(bounds=[(0, 1)], method=jm.Auto(parts="choices")), ValueError, "needs a jm.Choice"),
    ],
)
def test_bad_input_is_refused(call, error, text):
    with pytest.raises(error, match=text):
        call()


@slow
def test_a_study_stores_an_option_as_its_index(tmp_path):
    problem = jm.Problem(jm.host(cost), BOUNDS, "plank")
    study = jm.study(["de"], [problem], runs=2, max_evals=400, out=tmp_path)
    assert_allclose(study["de", "plank"].result.x, [[0.3, 1]] * 2, atol=0.02)


@slow
def test_the_default_tries_every_option_first_and_pays_for_no_point_twice():
    points = search(method="auto", max_evals=60, record=True).evaluations.x
    assert set(points["stuff"][:5]) == set(PRICES)
    assert len(set(zip(points["stuff"], points["depth"], strict=True))) == 60


@slow
@pytest.mark.parametrize(
    "chosen",
    [jm.Auto(), pytest.param(jm.Auto(gradients=True, batch=48), marks=pytest.mark.exhaustive)],
    ids=["plain", "wide"],
)
def test_the_default_refits_before_it_judges_an_option(chosen):
    rng = np.random.default_rng(0)
    price, setting = jnp.array([rng.permutation(5) for _ in range(5)]), jnp.array(rng.uniform(-2, 2, (5, 5)))

    def fun(p):
        return (0.1 * price + 10 * (p["level"][:, None] - setting) ** 2)[np.arange(5), p["kind"]].sum()

    bounds = {"kind": jm.Choice(5, shape=5), "level": (np.full(5, -3.0), np.full(5, 3.0))}
    assert search(fun, bounds, method=chosen, max_evals=10_000, target=1e-3, runs=4).success.all()


@slow
def test_the_default_swaps_switches_under_a_limit():
    rng, pair = np.random.default_rng(3), (np.zeros(10), np.ones(10))
    loads = 0.1 * rng.normal(size=(10, 3)) + [0.1, 0, 0]
    risk = loads @ loads.T + np.diag(rng.uniform(0.01, 0.04, 10))
    sets = itertools.combinations(range(10), 3)
    weights = [np.linalg.solve(risk[np.ix_(held, held)], np.ones(3)) for held in sets]
    least = min(1 / each.sum() for each in weights if each.min() >= 0)
    rules = [
        {"type": "eq", "fun": lambda p: p["weight"].sum() - 1},
        lambda p: jnp.append(p["weight"] - p["held"], p["held"].sum() - 3),
    ]
    options = {"integrality": {"held": True}, "constraints": rules, "target": 1.0001 * least, "runs": 4}
    bounds = {"weight": pair, "held": pair}
    result = jm.minimize(lambda p: p["weight"] @ risk @ p["weight"], bounds, max_evals=10_000, **options)
    assert result.success.all()


@slow
@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_default_with_choices_alone(noise):
    goal, bounds = np.arange(8) % 6, {"kind": jm.Choice(6, shape=8)}

    def fun(p, key):
        return (p["kind"] != goal).sum() + noise * jax.random.normal(key)

    chosen = jm.noisy(fun) if noise else lambda p: fun(p, jax.random.key(0))
    assert_array_equal(
        search(chosen, bounds, method="auto", max_evals=3000 if noise else 100).x["kind"], goal
    )


@pytest.mark.exhaustive
def test_a_fit_chooses_among_models():
    t, shapes = np.linspace(0, 3, 20), {"decay": lambda u: np.exp(-u), "hyperbola": lambda u: 1 / (1 + u)}
    bounds = {"shape": jm.Choice(list(shapes)), "rate": (0, 5)}
    y = 1 / (1 + 2 * t) + 0.01 * np.random.default_rng(0).normal(size=20)
    result = jm.curve_fit(lambda t, shape, rate: shapes[shape](rate * t), t, y, bounds, max_evals=500)
    assert "shape = 'hyperbola'" in str(result)
    assert abs(result.x["rate"] - 2) < 3 * result.stderr["rate"] < 0.1
