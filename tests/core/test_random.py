import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxmonkey.core import count
from jaxmonkey.core.random import Stream, splitmix64, threefry2x32

u32 = np.uint32
SIGNIFICANCE = 1e-4


@pytest.fixture(params=[True, False], ids=["splitmix", "threefry"])
def rng(request):
    with jax.enable_x64(request.param):
        yield Stream((u32(0), u32(0)), jnp.result_type(float))  # the weakest key there is


def test_splitmix64_gives_its_published_sequence():
    high, low = splitmix64(u32(0), u32(1234567), u32(0), np.arange(1, 4, dtype=u32))
    numbers = [(a << 32) | b for a, b in zip(high.tolist(), low.tolist(), strict=True)]
    assert numbers == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_threefry_gives_its_published_values():
    zero = u32(0)
    assert [int(word) for word in threefry2x32(zero, zero, zero, zero)] == [0x9D1C5EC6, 0x8BD50731]
    key, counter = np.array([7, 11], u32), np.array([13, 17], u32)
    np.testing.assert_array_equal(threefry2x32(*key, *counter, rounds=20), threefry_2x32(key, counter))


def test_distributions(rng):
    n = 200_000
    uniform, normal, cauchy, triple, signs, integers = jax.jit(
        lambda r: (r.uniform(n), r.normal(n), r.cauchy(n), r.uniforms(3, n), r.signs(n), r.integers(7, n))
    )(rng)
    for sample, law in [
        (uniform, "uniform"),
        (normal, "norm"),
        (cauchy, "cauchy"),
        *((u, "uniform") for u in triple),
    ]:
        assert stats.kstest(np.asarray(sample, float), law).pvalue > SIGNIFICANCE
    cells = np.histogramdd(np.transpose(triple), bins=8, range=[(0, 1)] * 3)[0]
    assert stats.chisquare(cells.ravel()).pvalue > SIGNIFICANCE
    assert stats.chisquare(np.bincount(integers)).pvalue > SIGNIFICANCE
    patterns = (np.reshape(signs, (-1, 5)) > 0) @ 2 ** np.arange(5)
    assert stats.chisquare(np.bincount(patterns)).pvalue > SIGNIFICANCE


def test_runs_iterations_sites_agents_and_coordinates_are_independent(rng):
    def draws(run, iteration, agent):
        stream = Stream(threefry2x32(*rng.key, u32(0), run), rng.dtype).fold(iteration)
        return jnp.stack([site.fold(agent).uniform(16) for site in stream.split(4)])

    index = np.arange(16, dtype=u32)
    table = np.asarray(
        jax.jit(jnp.vectorize(draws, signature="(),(),()->(s,n)"))(*np.ix_(index, index, index))
    )
    assert stats.kstest(table.ravel(), "uniform").pvalue > SIGNIFICANCE
    for axis in range(table.ndim):
        lines = np.moveaxis(table, axis, 0)
        pairs = np.histogram2d(lines[::2].ravel(), lines[1::2].ravel(), bins=16, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(pairs.ravel()).pvalue > SIGNIFICANCE, axis


def test_distinct_integers_are_uniform_over_ordered_sets(rng):
    drawn = np.array(jax.jit(lambda r: r.distinct(3, 5, but=jnp.full(24_000, 2)))(rng)).T
    sets, counts = np.unique(drawn, axis=0, return_counts=True)
    assert len(sets) == 4 * 3 * 2
    assert all(len({2, *row}) == 4 for row in sets.tolist())
    assert stats.chisquare(counts).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("start", [0, 2**30 - 1, 2**31 - 3, 2**32 - 1, 10**15])
def test_counts_carry(start):
    total = np.asarray(count.add(count.of(start), 7))
    assert count.value(total, np.int64) == start + 7
    for gap in (-(2**40), -(2**30), -1, 0, 5, 2**30 - 1, 2**30 + 1, 2**31, 2**50):
        if start + gap >= 0:
            assert count.until(count.of(start), count.of(start + gap)) == min(max(gap, 0), 2**30)
