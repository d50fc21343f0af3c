"""Parts that trust single values, when they are given noise all the same."""

import jax
import jax.numpy as jnp
import pytest

import jaxmonkey as jm

BOX = jm.Box(-1, 2, shape=3)
pytestmark = pytest.mark.slow


def sphere(x):
    return ((x - 0.5) ** 2).sum()


def test_a_part_without_luck_of_its_own_takes_a_shared_key():
    noisy = jm.noisy(lambda x, key: sphere(x) + 1e-6 * jax.random.normal(key), shared=True)
    assert sphere(jm.minimize(noisy, BOX, method=jm.Auto(parts="lines"), max_evals=1000).x) < 1e-3


def test_shared_noise_does_not_make_cmaes_start_again():
    noisy = jm.noisy(lambda x, key: sphere(x) + 100 * jax.random.normal(key), shared=True)
    assert jax.vmap(sphere)(jm.minimize(noisy, BOX, max_evals=8000, runs=4).x).max() < 1e-6


def test_a_search_that_starts_among_lucky_points_leaves_them():
    def flaky(x, key):
        return jnp.where(x[0] < 0, jnp.where(jax.random.uniform(key) < 0.95, jnp.inf, -1.0), sphere(x))

    found = jm.minimize(
        jm.noisy(flaky), BOX, method="coordinate", x0=jnp.full(3, -0.5), max_evals=2e4, runs=8
    )
    assert (found.x[:, 0] >= 0).all()
