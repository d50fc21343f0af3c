"""What spares a costly objective: known values, full batches, and the result that a crash leaves."""

import numpy as np
import pytest

import jaxmonkey as jm

BOX = jm.Box(-5, 5, shape=3)
OLD = np.random.default_rng(0).uniform(-5, 5, (30, 3))


def sphere(x):
    return ((x - 1) ** 2).sum(axis=-1)


def logged(seen):
    return jm.host(lambda x: seen.append(x) or sphere(x))


def repeats(seen, rows):
    return (np.array(seen)[:, None] == rows).all(axis=2).sum()


def test_known_values_feed_the_model():
    seen = []
    result = jm.minimize(
        logged(seen), BOX, method=jm.Auto(parts="model"), x0=OLD, fun0=sphere(OLD), max_evals=10
    )
    assert result.fun < 1e-6
    assert (result.nfev, len(seen), repeats(seen, OLD)) == (10, 10, 0)


@pytest.mark.parametrize("rows", [4, 30])
def test_known_values_join_the_first_population(rows):
    seen, fun0 = [], np.r_[np.nan, 900, sphere(OLD[2:rows])]
    solver = jm.Solver(logged(seen), BOX, jm.DE(10), x0=OLD[:rows], fun0=fun0, maximize=True)
    result = solver.result(solver.init(0))
    assert result.nfev == len(seen) == max(10 - rows, 0)
    assert (result.fun, tuple(result.x)) == (900, tuple(OLD[1]))


def test_constraints_are_evaluated_at_known_points():
    seen, x0 = [], np.array([[1.0, 1, 1], [3, 1, 1], [4, 1, 1], [5, 1, 1]])
    options = {"x0": x0, "fun0": sphere(x0), "constraints": lambda x: 2 - x[0], "max_iters": 0}
    result = jm.minimize(logged(seen), BOX, method=jm.DE(4), **options)
    assert (result.fun, result.feasible, result.nfev, seen) == (4, True, 0, [])


@pytest.mark.parametrize("name", ["de", "restart-cmaes"])
def test_ask_tell_takes_known_values(name):
    es = jm.AskTell(BOX, name, batch=8, x0=OLD, fun0=sphere(OLD))
    state = es.init(0)
    assert (es.result(state).fun, es.result(state).nfev) == (sphere(OLD).min(), 0)
    points, state = es.ask(state)
    assert repeats(points, OLD) == 0
    assert es.result(es.tell(state, sphere(np.asarray(points)))).nfev == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun0": 1.0}, "give x0"),
        ({"x0": OLD, "fun0": [1.0, 2.0]}, "30 rows"),
        ({"x0": OLD[0], "fun0": "low"}, "real numbers"),
        ({"x0": OLD[0], "fun0": 1.0, "integrality": True}, "whole numbers"),
    ],
)
def test_wrong_known_values_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.minimize(sphere, BOX, **options)


def test_every_batch_is_full_and_a_crash_keeps_the_best_so_far():
    sizes, values = [], []

    def mapper(function, jobs):
        sizes.append(len(jobs))
        return map(function, jobs)

    def simulate(x):
        if len(values) == 1000:
            raise TimeoutError
        values.append(sphere(x))
        return values[-1]

    with pytest.raises(TimeoutError) as caught:
        jm.minimize(jm.host(simulate, workers=mapper, batch=32), BOX)
    result = caught.value.jaxmonkey_result
    assert set(sizes) == {32}
    assert (result.status, result.nfev, result.fun) == (jm.Status.ERROR, 1000, min(values))
    assert result.fun < 1e-8
