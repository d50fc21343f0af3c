import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm

BOX = jm.Box(-5, 5, shape=3)


def solve(fun, box=BOX, **options):
    return jm.minimize(fun, box, **{"method": "de", "max_evals": 400} | options)


def test_a_vectorized_function_gets_whole_batches_and_gives_the_same_search():
    sizes, centre = [], np.array([0.1, 0.2, 0.3])

    def batch(points, weight):
        jax.debug.callback(lambda points: sizes.append(len(points)), points)
        return weight * ((points - centre) ** 2).sum(1)

    options = {"args": (2.0,), "execution": "wide", "method": jm.DE(population_size=20)}
    result = solve(jm.vectorized(batch), constraints=jm.vectorized(lambda x, _: 1 - x[:, :2]), **options)
    plain = solve(lambda x, w: w * ((x - centre) ** 2).sum(), constraints=lambda x, _: 1 - x[:2], **options)
    np.testing.assert_allclose(result.x, plain.x)
    assert set(sizes) == {20}


def test_it_combines_with_noise_pytrees_and_runs():
    def batch(p, keys):
        return p["w"].sum(1) * p["n"] + 1e-3 * jax.vmap(jax.random.normal)(keys)

    box = jm.Box(0, 1, like={"w": np.zeros(2), "n": np.int32(2)}, search={"w": True, "n": False})
    assert jm.noisy(jm.vectorized(batch)) == jm.vectorized(jm.noisy(batch))
    assert (solve(jm.noisy(jm.vectorized(batch)), box, runs=2, max_evals=2000).fun < 0.1).all()


def test_new_data_does_not_compile_and_may_be_traced(compilations):
    def lowest(centre):
        return solve(jm.vectorized(lambda x: ((x - centre) ** 2).sum(1)), max_evals=3000).x

    lowest(np.zeros(3))
    before = len(compilations)
    np.testing.assert_allclose(lowest(np.ones(3)), 1, atol=0.01)
    assert len(compilations) == before
    np.testing.assert_allclose(jax.jit(lowest)(np.full(3, 2.0)), 2, atol=0.01)


@pytest.mark.parametrize(
    "fun", [jnp.sum, lambda x: x.sum(0), lambda x: x[:1, 0], lambda x: x, lambda x: None]
)
def test_a_wrong_shape_is_refused_before_compiling(fun, compilations):
    before = len(compilations)
    with pytest.raises(ValueError, match=r"fun .*returned shape"):
        solve(jm.vectorized(fun))
    assert len(compilations) == before
