import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla import kernels
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.cmaes.gaussian import Gaussian, Rates


def test_rates_are_those_of_the_tutorial():
    rates = Rates.of(10, 10, diagonal=False)
    assert rates.effective_size == pytest.approx(3.1673, abs=1e-4)
    assert rates.rank_one_rate == pytest.approx(0.015284, abs=1e-6)
    assert rates.decay == pytest.approx(0, abs=1e-15)  # the negative weights make up for it


@pytest.mark.parametrize("count", [6, 300])
def test_ranks_break_ties_by_place(count):
    scores = np.resize([3.0, np.inf, -1.0, 3.0], count)
    ranks = jax.jit(kernels.ranks)(scores, np.arange(count))
    np.testing.assert_array_equal(np.argsort(ranks), np.argsort(scores, kind="stable"))


def test_the_fold_stays_in_the_box_and_has_an_inverse():
    space = Space.of(jm.Box(-2, 6, shape=5))
    x = np.array([-2, -1.99, 1, 5.97, 6])
    there_and_back = jax.jit(lambda x: gaussian.into_box(gaussian.out_of_box(x, space), space))
    np.testing.assert_allclose(there_and_back(x), x, atol=1e-12)
    folded = jax.jit(gaussian.into_box)(np.linspace(-7, 7, 5000).reshape(-1, 5), space)
    assert -2 <= folded.min() < -1.99 < 5.99 < folded.max() <= 6


def test_one_update_against_the_equations():
    n, size, sigma = 3, 6, 0.01
    z, root = np.random.default_rng(0).normal(size=(size, n)), np.diag([1.0, 0.5, 0.2])
    rates, space = (
        Rates.of(n, size, diagonal=False)._replace(decomposition_gap=1),
        Space.of(jm.Box(0, 1, shape=n)),
    )

    @jax.jit
    def update(z):
        old = Gaussian.around(jnp.full(n, 0.4), sigma, False)._replace(covariance=root**2, root=root)
        return gaussian.updated(old, gaussian.moments(old, z, jnp.arange(size), rates), rates, space)

    y, raw = z @ root, np.log(3.5 / np.arange(1, size + 1))
    w = np.where(raw > 0, raw / raw[:3].sum(), raw * rates.negative_scale)
    c_s, c_c, mu = rates.step_rate, rates.path_rate, 1 / (w[:3] ** 2).sum()
    path = np.sqrt(c_c * (2 - c_c) * mu) * w[:3] @ y[:3]
    active = np.where(w > 0, w, w * n / (z**2).sum(axis=1))
    c = (1 - rates.rank_one_rate - rates.rank_mu_rate * w.sum()) * root**2
    c += rates.rank_one_rate * np.outer(path, path) + rates.rank_mu_rate * (y.T * active) @ y
    length = np.linalg.norm(np.sqrt(c_s * (2 - c_s) * mu) * w[:3] @ z[:3]) / 1.5958  # E|N(0, I)|
    new_sigma = sigma * np.exp(c_s / rates.damping * (length - 1))

    new = update(z)
    np.testing.assert_allclose(new.mean, 0.4 + sigma * w[:3] @ y[:3])
    np.testing.assert_allclose(new.step_size**2 * new.covariance, new_sigma**2 * c, rtol=1e-3)
    np.testing.assert_allclose(new.root @ new.root, new.covariance, atol=1e-12)


def test_a_covariance_too_large_is_refused_with_the_alternative():
    with pytest.raises(MemoryError, match=r"bytes.*SeparableCMAES"):
        jm.minimize(jnp.sum, jm.Box(0, 1, shape=100_000), method=jm.CMAES())
