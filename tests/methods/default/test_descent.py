import numpy as np
import pytest

import jaxmonkey as jm

BOX, CENTRE = jm.Box(-5, 5, shape=6), np.linspace(-2, 3, 6)


def bowl(x):
    return (np.arange(1, 7) * (x - CENTRE) ** 2).sum() + (x[0] - CENTRE[0]) * (x[1] - CENTRE[1])


def descend(fun, **options):
    return jm.minimize(jm.host(fun), BOX, method=jm.Auto(parts=["descent"]), x0=np.zeros(6), **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("flaw", ["rounded", "noisy"])
def test_flawed_output_does_not_blind_the_descent(flaw, seed):
    rng = np.random.default_rng(seed)
    flawed = {"rounded": lambda x: round(bowl(x), 2 + seed), "noisy": lambda x: bowl(x) + 1e-4 * rng.normal()}
    assert bowl(descend(flawed[flaw], max_evals=500).x) < 0.02  # it starts at 86


def test_the_descent_pays_for_no_point_twice():
    seen = []
    descend(lambda x: seen.append(tuple(x)) or bowl(x), max_evals=40)
    assert len(set(seen)) == 40
