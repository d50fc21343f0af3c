"""The default under noise in many dimensions. Host functions share one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm

N = 101
WEIGHTS = np.logspace(0, 2, N) / np.logspace(0, 2, N).mean()


def error(x):
    return (WEIGHTS * (x - 1) ** 2).sum(-1)


def search(fun, shared=False, **options):
    noisy = jm.host(jm.noisy(fun, shared=shared), vectorized=True)
    return jm.minimize(noisy, x0=np.zeros(N), **{"scale": 0.5, "max_evals": 12_000} | options)


def noise(keys):
    return keys[:, 0] / 2**32 - 0.5


def test_the_answer_is_far_better_than_one_sample_can_show():
    result = search(lambda x, keys: error(x) + 20 * noise(keys))
    assert error(np.asarray(result.x)) < 20 * 12**-0.5  # the noise's deviation; it starts at 101


@pytest.mark.parametrize("factor", [1e-200, 1e150])
def test_the_size_of_the_values_and_some_failures_do_not_matter(factor):
    result = search(lambda x, keys: np.where(noise(keys) > 0.49, np.nan, factor * (error(x) + noise(keys))))
    assert error(np.asarray(result.x)) < 3


@pytest.mark.slow
def test_a_shared_key_cancels_any_offset():
    result = search(lambda x, keys: error(x) + 1e4 * noise(keys), shared=True)
    assert error(np.asarray(result.x)) < 1


def test_too_small_a_batch_is_refused():
    with pytest.raises(ValueError, match="batch is 3"):
        search(lambda x, keys: error(x), method=jm.Auto(batch=3, parts="mirrored"))


@pytest.mark.parametrize("scale", [0.05, 5.0])
def test_it_recovers_from_a_wrong_scale(scale):
    result = search(lambda x, keys: error(x) + 1e4 * noise(keys), shared=True, scale=scale)
    assert error(np.asarray(result.x)) < 1


@pytest.mark.slow
def test_a_given_batch_is_one_generation():
    sizes = set()
    result = search(lambda x, keys: sizes.add(len(x)) or error(x) + noise(keys), method=jm.Auto(batch=20))
    assert max(sizes) == 20
    assert error(np.asarray(result.x)) < 3


def measured(x, key):
    return ((x - 1 + 0.3 * jax.random.normal(key, x.shape)) ** 2).sum()


def test_noisy_gradients_are_followed():
    options = {"x0": jnp.zeros(N), "scale": 0.3, "method": jm.Auto(gradients=True), "max_evals": 1000}
    result = jm.minimize(jm.noisy(measured), **options)
    assert result.ngev > 800
    assert abs(result.x - 1).max() < 0.15


def test_noisy_gradients_that_cannot_be_used_get_a_warning():
    with pytest.warns(UserWarning, match="gradients=True is not used"):
        jax.eval_shape(lambda: jm.minimize(jm.noisy(measured), [(0, 2)] * 3, method=jm.Auto(gradients=True)))
