from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import jaxmonkey as jm

BOX = jm.Box(-5, 5, shape=3)


def solve(fun, **options):
    return jm.minimize(fun, BOX, method="de", max_evals=300, **options)


@pytest.mark.parametrize(
    "bad",
    [
        np.ma.masked,
        np.ma.array([-7], mask=True),
        [np.ma.masked],
        10**20,
        10**400,
        -(10**400),
        Fraction(10**400, 3),
        Decimal("sNaN"),
        np.array([10**30]),
        pd.Series([10**30]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_masked_or_vast_value_never_wins(bad):
    result = solve(jm.host(lambda x: bad if x[0] < 0 else 1 + x @ x))
    assert result.x[0] >= 0
    assert result.fun == pytest.approx(1 + result.x @ result.x)


@pytest.mark.parametrize("kind", [Fraction, Decimal, np.longdouble])
def test_any_real_number_is_a_value(kind):
    assert solve(jm.host(lambda x: kind(x @ x))).fun == solve(jm.host(lambda x: x @ x)).fun


def test_a_mask_is_kept_in_a_batch():
    def batch(points):
        return np.ma.masked_where(points[:, 0] < 0, points[:, 0])

    assert solve(jm.host(batch, vectorized=True)).fun >= 0


def test_a_masked_constraint_is_not_met():
    rule = jm.host(lambda x: [np.ma.masked if x[0] < 0 else Fraction(-1), -(10**20)])
    result = solve(jm.host(lambda x: x[0]), constraints=rule)
    assert result.feasible
    assert result.fun >= 0


@pytest.mark.parametrize("bad", ["1.5", 1j, None, np.timedelta64(1, "s"), np.array([None])])
def test_what_is_not_a_real_number_is_refused(bad):
    with pytest.raises(TypeError, match="one real number"):
        solve(jm.host(lambda x: bad))


def test_marks_are_checked_and_combine():
    fun = jm.host(jm.noisy(np.sum, shared=True), workers=4)
    assert (fun.shared, fun.workers) == (True, 4)
    assert (jm.host(np.sum).batch, jm.host(np.sum, batch=9).batch) == (None, 9)
    with pytest.raises(ValueError, match="batch"):
        jm.host(np.sum, batch=0)
    with pytest.raises(TypeError, match="shared"):
        jm.noisy(np.sum, shared="yes")
