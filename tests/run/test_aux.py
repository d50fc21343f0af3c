import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm

BOX = jm.Box(-5, 5, shape=3)


def solve(fun, **options):
    return jm.minimize(fun, BOX, **{"method": "de", "max_evals": 300, "has_aux": True} | options)


def described(x, centre=0.3):
    return ((x - centre) ** 2).sum(-1), {"gap": x - centre, "unit": "m"}


def test_aux_is_that_of_the_answer_and_changes_nothing_else(compilations):
    result = solve(described, args=(1.0,), runs=2)
    np.testing.assert_array_equal(result.aux["gap"], result.x - 1)
    np.testing.assert_array_equal(result.best().aux["gap"], result.best().x - 1)
    assert result.aux["unit"] == "m"
    before = len(compilations)
    solve(lambda x, centre: described(x, centre), args=(2.0,), runs=2)
    assert len(compilations) == before
    plain = solve(lambda x, centre: described(x, centre)[0], args=(1.0,), runs=2, has_aux=False)
    assert (plain.x.tolist(), plain.nfev.tolist(), plain.aux) == (result.x.tolist(), [300, 300], None)


def test_a_noisy_vectorized_function_under_jit():
    def batch(x, keys):
        return x.sum(1) + jax.vmap(jax.random.normal)(keys), 2 * x

    result = jax.jit(lambda seed: solve(jm.noisy(jm.vectorized(batch)), seed=seed))(0)
    np.testing.assert_array_equal(result.aux, 2 * result.x)


@pytest.mark.parametrize("marks", [{}, {"vectorized": True}, {"workers": 2}, {"workers": map}])
def test_a_host_function_is_not_called_again(marks):
    calls, seen = [], []

    def fun(x):
        calls.extend(np.atleast_2d(x))
        return described(x)

    result = solve(jm.host(fun, **marks), runs=2, execution="wide", callback=seen.append)
    assert len(calls) == result.nfev.sum()
    for each in result, *seen:
        np.testing.assert_array_equal(each.aux["gap"], np.asarray(each.x) - 0.3)
    assert result.best().aux["unit"] == "m"


def test_a_host_functions_aux_is_any_object_is_let_go_and_outlasts_a_checkpoint(tmp_path):
    class Report:
        def __init__(self, x):
            self.x = x
            alive.add(self)

    alive, most = weakref.WeakSet(), []
    fun = jm.host(lambda x: (np.floor(x @ x), Report(x)))
    options = {"max_evals": 3000, "runs": 2, "execution": "wide", "checkpoint": tmp_path / "run.npz"}
    first = solve(fun, callback=lambda _: most.append(len(alive)), **options)
    assert max(most) < 600
    for result in first, solve(fun, **options):
        np.testing.assert_array_equal([report.x for report in result.aux], result.x)


def test_a_mismatch_is_named():
    for fun in jnp.sum, jm.host(np.sum), lambda x: (x[0], 1, 2):
        with pytest.raises(TypeError, match=r"has_aux is set.*pair"):
            solve(fun, runs=2, execution="wide")
    with pytest.raises(ValueError, match="has_aux=True"):
        solve(lambda x: (x.sum(), x), has_aux=False)
    with pytest.raises(TypeError, match="has_aux must be"):
        solve(described, has_aux="yes")
