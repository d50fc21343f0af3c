"""Where JAX has no usable gradient, a descent goes on without one."""

import warnings

import jax
import jax.numpy as jnp
import pytest
from scipy.optimize import NonlinearConstraint

import jaxmonkey as jm

BOX = [(0.5, 5)] * 2
slow = pytest.mark.slow


def valley(x):
    return (x[0] - 2) ** 2 + 100 * (x[1] - x[0] - 1) ** 2


def nan_slope(x):
    """Zero, with a gradient of NaN."""
    return jnp.linalg.norm(x - x)


def masked_root(x):
    return valley(x) + jnp.where(x[0] > 4, jnp.sqrt(x[0] - 4), 0)


def with_while_loop(x):
    root = jax.lax.while_loop(lambda r: abs(r * r - x[0]) > 1e-13, lambda r: (r + x[0] / r) / 2, x[0])
    return valley(jnp.stack([root**2, x[1]]))


def with_callback(x):
    return jax.pure_callback(valley, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "polish"},
        pytest.param({"method": "basin-hopping"}, marks=slow),
        pytest.param({"method": jm.Auto(gradients=True, parts="descent")}, marks=slow),
        pytest.param(
            {"method": jm.Auto(gradients=True, parts="sqp"), "constraints": lambda x: x[0] - 4}, marks=slow
        ),
    ],
)
@pytest.mark.parametrize("fun", [masked_root, pytest.param(lambda x: valley(x) + nan_slope(x), marks=slow)])
def test_differences_stand_in_for_a_gradient_of_nan_and_it_is_said_once(fun, options):
    with pytest.warns(RuntimeWarning, match="finite differences") as said:
        result = jm.minimize(fun, BOX, max_evals=600, runs=2, **options)
    assert result.fun.max() < 1e-10
    assert [warning.filename for warning in said] == [__file__]
    assert "finite differences" in result.best().message


@slow
def test_differences_stand_in_for_a_jacobian_of_nan():
    def residuals(x):
        return jnp.array([x[0] - 2, 10 * (x[1] - x[0] - 1), 0]) + nan_slope(x)

    with pytest.warns(RuntimeWarning, match="finite differences"):
        assert jm.least_squares(residuals, BOX, method="polish", max_evals=30).fun < 1e-12


@slow
def test_a_point_is_moved_onto_an_equality_whose_jacobian_is_nan():
    circle = NonlinearConstraint(lambda x: x @ x + nan_slope(x), 9, 9)
    assert jm.minimize(valley, BOX, method="de", constraints=circle, max_evals=100).feasible


@pytest.mark.parametrize(("fun", "has_gradients"), [(with_while_loop, True), (with_callback, False)])
def test_a_function_without_reverse_derivatives_gets_forward_ones_or_differences(fun, has_gradients):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = jm.minimize(fun, BOX, method="polish", max_evals=300)
    assert result.fun < 1e-10
    assert (result.ngev > 0) == has_gradients
