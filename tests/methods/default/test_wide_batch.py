import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm

BOX = jm.Box(-5, 5, shape=5)
CENTRE = np.linspace(-2, 3, 5)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]


def rastrigin(x):
    z = (x - CENTRE) @ ROTATION
    return (z**2 + 10 * (1 - np.cos(2 * np.pi * z))).sum(axis=-1)


def batches_of(fun, rows, count, box=BOX, **options):
    seen = []
    recorded = jm.host(lambda x: seen.append(x) or fun(x), vectorized=True, batch=rows)
    return jm.minimize(recorded, box, max_evals=rows * count, **options), seen


def test_a_wide_batch_is_full_of_distinct_points_and_solves_what_a_narrow_one_cannot():
    wide, seen = batches_of(rastrigin, 512, 60)
    assert [len(batch) for batch in seen] == [512] * 60
    assert min(len(np.unique(batch, axis=0)) for batch in seen[:10]) > 480
    assert wide.fun < 1e-6 < batches_of(rastrigin, 16, 60)[0].fun


def test_a_wide_batch_takes_a_step_of_a_descent_each_time():
    def ellipsoid(x):
        return (((x - CENTRE) @ ROTATION) ** 2 * np.logspace(0, 4, 5)).sum(axis=-1)

    assert batches_of(ellipsoid, 512, 60, target=1e-8)[0].nfev <= 25 * 512


@pytest.mark.parametrize("rows", [1, 3])
def test_a_population_goes_out_in_pieces_through_a_narrow_batch(rows):
    method = jm.Auto(parts="cmaes")
    result, seen = batches_of(lambda x: ((x - CENTRE) ** 2).sum(axis=-1), rows, 1500 // rows, method=method)
    assert {len(batch) for batch in seen} == {rows}
    assert result.fun < 1e-6


def test_fewer_evaluations_than_dimensions_still_make_progress():
    x0, centre = np.zeros(2000), np.linspace(-3, 3, 2000)
    result = jm.minimize(
        lambda x: ((x - centre) ** 2).sum(), jm.Box(-5, 5, shape=2000), x0=x0, max_evals=1000
    )
    assert result.fun < 0.8 * (centre**2).sum()


def test_the_population_is_large_enough_for_kinks_in_a_hundred_dimensions():
    rng = np.random.default_rng(3)
    rotation, centre = np.linalg.qr(rng.normal(size=(104, 104)))[0], rng.uniform(-3, 3, 104)
    box = jm.Box(-5, 5, shape=104)
    result = jm.minimize(lambda x: abs(rotation @ (x - centre)).max(), box, max_evals=104_000, runs=4)
    assert np.median(result.fun) < 5e-4


def test_the_timing_of_workers_does_not_change_the_result():
    delays = np.random.default_rng(0)

    def uneven(x):
        time.sleep(delays.exponential(1e-3))
        return rastrigin(x)

    even, late = (jm.minimize(jm.host(fun, workers=4), BOX, max_evals=600) for fun in (rastrigin, uneven))
    np.testing.assert_array_equal(even.x, late.x)


@pytest.mark.parametrize("calls", [0, pytest.param(1, marks=pytest.mark.exhaustive), 5])
def test_the_callers_vmap_gives_what_separate_calls_give(calls):
    def search(seed, centre):
        return jm.minimize(lambda x, c: ((x - c) ** 4).sum(), BOX, args=(centre,), seed=seed, max_evals=100).x

    seeds, centres = jnp.arange(calls), jnp.linspace(-1, 1, calls)
    mapped, single = jax.jit(jax.vmap(search))(seeds, centres), jax.jit(search)
    assert mapped.shape == (calls, 5)
    for k in range(calls):
        np.testing.assert_allclose(mapped[k], single(seeds[k], centres[k]), atol=1e-6)
