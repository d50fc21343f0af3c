import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxmonkey as jm
from jaxmonkey.core import streaming
from jaxmonkey.core.random import long_normal
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.disk.files import read_archive

X0, SCALE = np.array([1.0, -2.0, 0.5]), 0.1


def bowl(x):
    return (x**2 * np.array([1, 3, 100])).sum(-1)


def test_long_normals_are_standard_and_their_halves_independent():
    normals = np.asarray(long_normal(jm.Stream((jnp.uint32(0), jnp.uint32(1)), jnp.float32), 199_999))
    assert stats.kstest(normals, "norm").statistic < 0.005
    sines, cosines = normals[:99_999], normals[100_000:]
    assert abs(np.corrcoef([sines, sines**2, cosines, cosines**2]) - np.eye(4)).max() < 0.015


def test_a_generation_is_mirrored_and_optax_gets_the_gradient_of_its_ranks():
    es = jm.AskTell(None, jm.OpenES(10, optax.sgd(0.01)), x0=X0, scale=SCALE)
    points, state = es.ask(es.init(0))
    np.testing.assert_allclose(points[0::2] + points[1::2], np.tile(2 * X0, (5, 1)))
    np.testing.assert_array_equal(points[0], X0)

    ranks = (stats.rankdata(bowl(points[2:])) - 0.5) / 8 - 0.5
    gradient = ranks @ (points[2:] - X0) / (8 * SCALE**2)
    next_mean = es.ask(es.tell(state, bowl(points)))[0][0]
    np.testing.assert_allclose(next_mean, X0 - 0.01 * gradient)


def test_noise_alone_does_not_carry_the_mean_far_but_a_distant_minimum_does(tmp_path):
    def loss(x, key, slope):
        return jax.random.normal(key, (20,)) @ x + slope * abs(x - 20).sum()

    def distance(slope):
        file, fun = tmp_path / str(slope), jm.noisy(loss, shared=True)
        options = {"args": (jnp.array(slope),), "max_evals": 100_000, "checkpoint": file}
        jm.minimize(fun, x0=np.zeros(20), scale=SCALE, method=jm.PGPE(16), **options)
        return np.median(abs(read_archive(file)[1]["method.mean"]))

    assert distance(0.0) < 5
    assert distance(10.0) == pytest.approx(20, abs=1)


def test_only_pgpe_learns_its_spreads(tmp_path):
    def spreads(method):
        jm.minimize(bowl, x0=X0, scale=SCALE, method=method, max_evals=2000, checkpoint=tmp_path / method)
        arrays = read_archive(tmp_path / method)[1]
        return 4 * SCALE * np.exp(arrays["method.log_spread"][0] + arrays["method.log_scales"][0])

    np.testing.assert_allclose(spreads("openes"), SCALE)
    assert spreads("pgpe")[2] < spreads("pgpe")[0] / 2 < SCALE / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints", [pytest.param((), marks=pytest.mark.exhaustive), lambda x: 0.1 - x[0]]
)
def test_the_size_of_a_chunk_changes_nothing(constraints, monkeypatch):
    def search():
        compiling._held.clear()
        fun = jm.noisy(lambda x, key: bowl(x) + jax.random.normal(key))
        return jm.minimize(
            fun, x0=X0, scale=SCALE, method=jm.PGPE(15), max_evals=400, constraints=constraints
        )

    monkeypatch.setenv("JAXMONKEY_CACHE_DIR", "")
    whole = search()
    monkeypatch.setattr(streaming, "CACHED_CHUNK", 18)
    jax.clear_caches()
    chunked = search()
    assert chunked.nfev == whole.nfev
    np.testing.assert_allclose(chunked.x, whole.x, atol=1e-9)


def test_memory_does_not_follow_the_population():
    def working_bytes(members):
        def search(x0):
            return jm.minimize(jnp.sum, x0=x0, scale=SCALE, method=jm.PGPE(members), max_iters=2).x

        return jax.jit(search).lower(np.zeros(100_000)).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(2048) < 40 * 8 * 100_000
