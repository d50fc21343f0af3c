import numpy as np
import pytest

import jaxmonkey as jm

WHOLE = [True] * 3


def logged(seen, centre=2):
    return lambda x: seen.append(tuple(x)) or float(((x - centre) ** 2).sum())


def box(low, high):
    return jm.Box(np.broadcast_to(low, 3), np.broadcast_to(high, 3))


@pytest.mark.parametrize("seed", range(3))
def test_no_point_is_paid_for_twice(seed):
    seen = []
    result = jm.minimize(
        jm.host(logged(seen)), box(-5, [5, 6, 7]), integrality=WHOLE, max_evals=200, seed=seed
    )
    assert (result.fun, result.nfev, len(seen), len(set(seen))) == (0, 200, 200, 200)


def test_an_exhausted_space_ends_the_run():
    seen = []
    result = jm.minimize(jm.host(logged(seen)), box(-1, [3, 4, 2]), integrality=WHOLE, max_evals=200)
    assert (result.status, result.nfev, len(seen), len(set(seen))) == (jm.Status.CONVERGED, 120, 120, 120)


def test_integers_on_a_log_scale_are_paid_for_once_and_can_be_exhausted():
    seen = []
    result = jm.minimize(
        jm.host(logged(seen)), jm.Box(1, 12, shape=2, log=True), integrality=True, max_evals=200
    )
    assert (result.status, result.fun, len(seen), len(set(seen))) == (jm.Status.CONVERGED, 0, 144, 144)


def test_real_variables_are_refined_beside_integers():
    seen = []
    objective, mixed = jm.host(logged(seen, np.array([0.3, 2, -1]))), [False, True, True]
    result = jm.minimize(objective, box(-5, [5, 6, 7]), integrality=mixed, max_evals=200)
    assert result.fun < 1e-8
    assert len(set(seen)) == 200


def test_wide_batches_and_known_points_are_remembered():
    seen, x0 = [], np.array([[0, 0, 0], [1, 2, 1]])
    method, fun = jm.Auto(parts=["cmaes"]), jm.host(logged(seen), batch=16)
    result = jm.minimize(fun, box(0, 3), method=method, integrality=WHOLE, x0=x0, fun0=[12, 2])
    assert (result.status, result.nfev) == (jm.Status.CONVERGED, 62)
    assert len({*seen, *map(tuple, x0)}) == 64


def test_remembering_needs_integers():
    with pytest.raises(ValueError, match="remember needs integer"):
        jm.minimize(np.sum, box(0, 1), method=jm.Auto(remember=True))
