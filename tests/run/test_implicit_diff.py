"""Derivatives of the answer. Most tests start at a known answer, so that no search has to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.optimize import LinearConstraint

import jaxmonkey as jm
from jaxmonkey.core.implicit import linear
from tests.still import Still

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BOX = jm.Box(-2, 2, shape=2)


def at(x0, fun, *args, box=BOX, entry=jm.minimize, **options):
    return entry(fun, box, method=Still(), x0=x0, args=args, max_iters=0, implicit_diff=True, **options)


def valley(x, a):
    return (a[0] - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2 + a[1] * jnp.sum(jnp.cosh(x))


def test_a_search_agrees_with_optimistix_and_with_finite_differences():
    @jax.jit
    def ours(a):
        result = jm.minimize(valley, BOX, method="de", args=(a,), max_evals=8000, implicit_diff=True)
        return jnp.append(result.x, result.fun)

    def theirs(a):
        x = optx.minimise(valley, optx.BFGS(1e-12, 1e-12), jnp.zeros(2), a).value
        return jnp.append(x, valley(x, a))

    a = jnp.array([1.2, 0.3])
    slopes = jax.jacrev(ours)(a)
    np.testing.assert_allclose(slopes, jax.jit(jax.jacfwd(theirs))(a), rtol=1e-5)
    differences = [(ours(a + step) - ours(a - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(slopes, np.transpose(differences), rtol=1e-3)


def test_bounds_and_constraints_are_held_under_vmap_in_forward_mode():
    def nearest(a, x0):  # to (a, a / 2), within a disc, and with x[1] at least -0.2
        box, disc = jm.Box([-2, -0.2], 2), lambda x: x @ x - 1
        result = at(x0, lambda x: ((x - jnp.array([a, a / 2])) ** 2).sum(), box=box, constraints=disc)
        return jnp.append(result.x, result.fun)

    root, edge = 5**-0.5, 0.96**0.5
    cases = [  # inside; on the disc; on the bound; on both; inside, but very near the bound
        (0.4, [0.4, 0.2], [1, 0.5, 0]),
        (2.0, [2 * root - 1e-5, root], [0, 0, 5 - 5**0.5]),
        (-0.8, [-0.8, -0.2], [1, 0, -0.2]),
        (-3.0, [1e-6 - edge, -0.2], [0, 0, 2 * (edge - 3) - 1.3]),
        (-0.3999, [-0.3999, -0.2], [1, 0.5, 0]),
    ]
    a, x0, expected = map(np.array, zip(*cases, strict=True))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(nearest)))(a, x0), expected, atol=1e-8)


@pytest.mark.slow
def test_a_linear_programme_with_an_integer_follows_its_data_and_its_bounds():
    def best(limit, top):
        box = jm.Box(0, {"n": 5, "w": jnp.array([top, 9, 9])}, like={"n": 0.0, "w": np.zeros(3)})
        rules = [lambda p, limit: p["w"].sum() + p["n"] - limit, LinearConstraint([[0, 0, 1, -2]], 0, 0)]
        options = {"constraints": rules, "integrality": {"n": True, "w": False}, "entry": jm.maximize}
        start = {"n": 1.0, "w": np.array([2.0, 2, 1])}
        result = at(start, lambda p, _: p["w"] @ np.array([3.0, 1, 1]) + p["n"], limit, box=box, **options)
        return jnp.hstack([result.x["n"], result.x["w"], result.fun])

    by_limit, by_top = jax.jit(jax.jacrev(best, (0, 1)))(6.0, 2.0)
    np.testing.assert_allclose(by_limit, [0, 0, 2 / 3, 1 / 3, 1], atol=1e-9)
    np.testing.assert_allclose(by_top, [0, 1, -2 / 3, -1 / 3, 2], atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_log_variables_and_aux():
    def answer(a):  # x = exp(a^2), and the least value is a^3
        def fun(x):
            return (jnp.log(x[0]) - a**2) ** 2 + a**3, a * x[0]

        result = at([np.exp(0.25)], fun, box=jm.Box([0.1], [10], log=True), has_aux=True)
        return jnp.array([result.x[0], result.fun, result.aux])

    expected = jax.hessian(lambda a: jnp.array([jnp.exp(a**2), a**3, a * jnp.exp(a**2)]))(0.5)
    np.testing.assert_allclose(jax.jit(jax.hessian(answer))(0.5), expected, rtol=1e-7)


def test_a_large_problem_in_float32_needs_no_matrix():
    n = 50_000
    weights, centre = np.linspace(1, 9, n, dtype=np.float32), np.sin(np.arange(n, dtype=np.float32))

    def total(centre):
        def fun(x):
            return (weights * (x - centre) ** 2).sum() + (x**2).sum()

        x0 = jnp.clip(jax.lax.stop_gradient(centre) * weights / (weights + 1), -0.5, 0.5)
        return at(x0, fun, box=jm.Box(-0.5, 0.5, shape=n)).x.sum()

    unbounded = centre * weights / (weights + 1)
    centre = np.where(abs(abs(unbounded) - 0.5) < 0.01, 0, centre)
    with jax.enable_x64(False):
        program = jax.jit(jax.grad(total)).lower(centre).compile()
        slopes = program(centre)
    free = abs(centre * weights / (weights + 1)) < 0.5
    np.testing.assert_allclose(slopes, free * weights / (weights + 1), atol=1e-3)
    assert program.memory_analysis().temp_size_in_bytes < 200 * 4 * n


def test_an_indefinite_system_is_solved_from_products():
    random = np.random.default_rng(0)
    matrix, b = random.normal(size=(200, 200)), random.normal(size=200)
    matrix += matrix.T
    np.testing.assert_allclose(matrix @ linear.solve(lambda v: matrix @ v, jnp.asarray(b)), b, atol=1e-9)


@jax.jit
def slopes_of_mixture(x0, a, kink, tie, bowl):
    def answer(a):
        def fun(x):
            gap = x[0] - a
            return gap**2 + kink * jnp.abs(x[0]) + tie * jnp.maximum(gap, -2 * gap) + bowl * x[1] ** 2 + a

        result = at(x0, fun)
        return result.x[0], result.fun

    return jax.grad(lambda a: answer(a)[0])(a), jax.grad(lambda a: answer(a)[1])(a)


@pytest.mark.parametrize(
    ("x0", "a", "kink", "tie", "bowl", "reason"),
    [
        ([0.6, 0], 0.5, 0, 0, 1, "not converged"),
        ([1e-9, 0], 0.2, 1, 0, 1, "kink"),
        ([1e-9, 0], 2e-6, 1e-5, 0, 1, "kink"),
        ([0.5, 0], 0.5, 0, 1, 1, "kink"),
        ([0.5, 1], 0.5, 0, 0, 0, "flat"),
        ([2, 0], 2, 0, 0, 1, "touches a bound"),
    ],
)
def test_where_the_theorem_fails_there_is_nan_and_a_warning(x0, a, kink, tie, bowl, reason):
    assert slopes_of_mixture(np.array([0.5, 0]), 0.5, 0.0, 0.0, 1.0) == pytest.approx((1, 1))
    with pytest.warns(RuntimeWarning, match=reason):
        of_x, of_fun = map(float, slopes_of_mixture(np.array(x0, float), *map(float, (a, kink, tie, bowl))))
    assert np.isnan(of_x)
    assert of_fun == pytest.approx(1) if reason in ("flat", "touches a bound") else np.isnan(of_fun)


def test_a_failed_run_that_is_not_used_does_no_harm():
    def first(a):
        starts = jnp.array([[0.5, 0.5], [1.0, 1.0]])
        return jax.vmap(lambda x0: at(x0, lambda x: ((x - a) ** 2).sum()).x)(starts)[0].sum()

    assert jax.jit(jax.grad(first))(0.5) == pytest.approx(2)


@pytest.mark.parametrize("fun", [jm.host(np.sum), jm.noisy(lambda x, key: x.sum())])
def test_a_function_without_derivatives_is_refused(fun):
    with pytest.raises(ValueError, match="implicit_diff needs"):
        at([0, 0], fun)


def test_a_constrained_answer_has_a_derivative_outside_jit():
    def least(centre):
        options = {"constraints": lambda x, c: x.sum() - 1, "max_evals": 4000, "implicit_diff": True}
        box = jm.Box(-5, 5, shape=2)
        return jm.minimize(lambda x, c: ((x - c) ** 2).sum(), box, method="de", args=(centre,), **options).fun

    np.testing.assert_allclose(jax.grad(least)(1.0), 2, atol=1e-4)
