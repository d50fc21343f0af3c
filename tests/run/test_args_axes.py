import jax
import numpy as np
import pytest

import jaxmonkey as jm
from tests.still import Still

BOX = jm.Box(-5, 5, shape=2)
CENTRES = np.linspace(-3, 3, 10).reshape(5, 2)


def distance(x, centre, weight=1.0):
    return weight * ((x - centre) ** 2).sum()


def solve(fun=distance, centres=CENTRES, **options):
    options = {"method": "de", "args": (centres, 2.0), "args_axes": (0, None), "max_evals": 2000} | options
    return jm.minimize(fun, BOX, **options)


def test_each_run_has_its_row_wherever_it_stands(compilations, tmp_path):
    whole = solve()
    np.testing.assert_allclose(whole.x, CENTRES, atol=1e-2)
    before = len(compilations)
    backwards = solve(centres=jax.device_put(CENTRES[::-1].T), args_axes=[-1, None], runs=range(4, -1, -1))
    assert len(compilations) == before
    np.testing.assert_array_equal(backwards.x[::-1], whole.x)
    solve(checkpoint=tmp_path / "run.npz", callback=lambda result: bool(result.nit[0] == 3))
    np.testing.assert_array_equal(solve(checkpoint=tmp_path / "run.npz").x, whole.x)
    with pytest.raises(ValueError, match="different args"):
        solve(centres=CENTRES[::-1], checkpoint=tmp_path / "run.npz")


@pytest.mark.slow
def test_the_default_method_with_a_host_function_and_aux(tmp_path):
    calls = []

    def fun(x, data):
        calls.append(x)
        return distance(x, data["centre"]), data["centre"]

    options = {"args": ({"centre": CENTRES, "name": "a"},), "args_axes": ({"centre": 0, "name": None},)}
    result = solve(jm.host(fun), method="auto", x0=[0, 0], max_evals=60, has_aux=True, **options)
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-4)
    np.testing.assert_array_equal(result.aux, CENTRES)
    assert len(calls) == result.nfev.sum()


def test_rows_reach_constraints_aux_and_derivatives():
    def total(limits):  # each run is pressed against its own limit
        result = jm.maximize(
            lambda x, limit: (x[0], 2 * limit),
            [(0, 9)],
            method=Still(),
            x0=[[1.0], [2.0]],
            args=(limits,),
            args_axes=0,
            constraints=lambda x, limit: x**2 - limit,
            max_iters=0,
            has_aux=True,
            implicit_diff=True,
        )
        return result.x.sum() + result.aux.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.array([1.0, 4.0])), [2.5, 2.25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 4}, "runs is 4, but args_axes gives 5"),
        ({"args_axes": (0,)}, "args_axes is .* args has 2 items"),
        ({"args_axes": (0, 0)}, r"axis 0 of args\[1\], which has shape \(\)"),
        ({"args_axes": (2, None)}, r"axis 2 of args\[0\]"),
        ({"args_axes": (None, None)}, "args_axes .* names none"),
        ({"args_axes": ("0", None)}, "args_axes must hold"),
        ({"args_axes": 0, "args": (CENTRES, np.ones(3))}, r"args\[0\] has 5, args\[1\] has 3"),
        ({"centres": CENTRES[:0]}, r"args\[0\] has 0"),
    ],
)
def test_bad_axes_are_named_before_compiling(options, message, compilations):
    before = len(compilations)
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**options)
    assert len(compilations) == before
