import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm


class Sitter(jm.Method):
    """Evaluates its starting point plus `offset`, `times` times, and then nothing."""

    offset: float = 0.0
    times: float = 1e9

    def init(self, search, rng):
        search, first = search.populate(rng, 1)
        return search, (first.x, jnp.zeros(()))

    def step(self, search, state, rng):
        x, done = state
        search, _ = search.evaluate(jnp.tile(x + self.offset, (7, 1)), where=jnp.full(7, done < self.times))
        return search, (x, done + 1)


def visited(method, **options):
    seen = []
    result = jm.minimize(
        jm.host(lambda x: seen.append(x[0]) or x[0]), [(0, 100)], method=method, x0=[50], **options
    )
    assert (result.fun, result.nfev) == (min(seen), len(seen))
    assert (np.diff(result.history.fun) <= 0).all()
    return seen


def test_a_chain_keeps_to_its_shares_and_hands_on_the_best_point():
    seen = visited(jm.Chain([Sitter(-1), Sitter(-10)], shares=[3, 7]), max_evals=100)
    assert seen == [50] + [49] * 29 + [49] + [39] * 69


def test_a_method_that_converges_hands_on_early():
    seen = visited(jm.Chain([Sitter(-1, times=1), Sitter(-10)], shares=[9, 1]), max_evals=100)
    assert seen == [50] + [49] * 7 + [49] + [39] * 91


def test_a_stage_that_stalls_hands_on_and_only_the_last_ends_the_run():
    seen = visited(jm.Chain([Sitter(-1), Sitter(-10)], shares=[9, 1]), max_evals=1000, patience=14)
    assert seen == [50] + [49] * 21 + [49] + [39] * 21


def test_a_restart_comes_after_its_patience_and_forgets_x0():
    seen = np.reshape(visited(jm.Restart(Sitter(), patience=21), max_evals=22 * 5), (5, 22))
    assert (seen == seen[:, :1]).all()
    assert seen[0, 0] == 50
    assert len(set(seen[:, 0])) == 5


def test_a_box_widens_only_toward_the_optimum():
    seen = []
    fun = jm.host(lambda x: seen.append(x) or (x[0] - 300) ** 2 + (x[1] - 0.5) ** 2 * 1e4)
    method = jm.Widen("de", first_box=[(0, 1), (0, 1)], interval=1000)
    result = jm.minimize(fun, jm.Box(-1e6, 1e6, shape=2), method=method, max_evals=12_000)
    assert result.x.tolist() == pytest.approx([300, 0.5], abs=0.01)
    assert np.max(seen[:1000]) <= 1
    assert np.min(seen, axis=0)[0] >= 0
    assert np.max(seen) < 1000
