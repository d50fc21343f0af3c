import jax
import numpy as np
import pytest

from jaxmonkey import problems
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems import draws
from jaxmonkey.problems.rotation import rotation


def values(problem, points):
    return np.asarray(jax.jit(jax.vmap(problem))(np.asarray(points)))


def test_draws_never_change():
    assert draws.uniform("shift", 0, 2).tolist() == [0.20208171276310505, 0.827360340063439]


def test_a_shift_spreads_the_optimum_over_the_central_part_of_the_box():
    x_min = problems.get("rosenbrock", 10_000, shift=0).x_min
    np.testing.assert_allclose(np.quantile(x_min, [0, 0.5, 1]), [-3.5, 2.5, 8.5], atol=0.2)
    assert -3.5 < x_min.min() < x_min.max() < 8.5
    assert len(set(x_min)) == 10_000
    assert np.array_equal(x_min, problems.get("rosenbrock", 10_000, shift=0).x_min)
    assert not np.array_equal(x_min, problems.get("rosenbrock", 10_000, shift=1).x_min)


def test_a_shift_translates_the_function():
    plain, shifted = problems.get("rosenbrock", 5), problems.get("rosenbrock", 5, shift=3)
    steps = np.random.default_rng(0).uniform(-20, 20, (10, 5))
    np.testing.assert_allclose(values(shifted, shifted.x_min + steps), values(plain, plain.x_min + steps))


@pytest.mark.parametrize("name", ["schwefel_2_26", "egg_holder", "carrom_table", "styblinski_tang"])
@pytest.mark.parametrize("seeds", [{"shift": 0}, {"rotate": 1}, {"shift": 2, "rotate": 2}], ids=str)
def test_the_minimum_stays_the_minimum(name, seeds):
    problem = problems.get(name, 2, **seeds)
    points = np.random.default_rng(0).uniform(problem.box.lower, problem.box.upper, (50_000, 2))
    found = values(problem, np.vstack([problem.x_min, points]))
    assert problem.f_min == problems.get(name, 2).f_min
    assert found[0] == pytest.approx(problem.f_min, rel=1e-12)
    assert found.min() == found[0]


@pytest.mark.parametrize("dim", [1, 2, 7, 129, 130, 211])
def test_a_rotation_is_orthogonal_and_full(dim):
    matrix = values(rotation(dim, 0), np.eye(dim))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(dim), atol=1e-13)
    assert 1e-9 < np.abs(matrix).min() <= np.abs(matrix).max() < 5 / dim**0.5


def test_a_large_rotation_couples_distant_coordinates():
    problem = problems.get("rosenbrock", 200, rotate=0)
    hessian = np.asarray(jax.jit(jax.hessian(problem))(problem.x_min))
    couplings = np.abs(hessian[np.triu_indices(200, 1)])
    assert couplings.max() < 10 * np.median(couplings)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_rotated_sphere_is_the_sphere_at_a_large_prime_dimension(dtype, rtol):
    problem = problems.get("sphere", 100_003, shift=0, rotate=0)
    found = values(problem, np.array([problem.x_min, 0 * problem.x_min], dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, [0, np.sum(problem.x_min**2)], rtol=rtol)


def test_moved_puts_the_optimum_where_asked():
    problem = problems.moved(problems.get("schwefel", 3), 0)
    assert problem.x_min.tolist() == [0, 0, 0]
    assert jax.jit(problem)([0, 0, 0]) == pytest.approx(-3 * 418.9828872724)


def test_constraints_move_with_the_objective():
    plain, shifted = problems.get("ma_example_1"), problems.get("ma_example_1", shift=1)
    for before, after in zip(plain.constraints, shifted.constraints, strict=True):
        assert jax.jit(after)(shifted.x_min + 0.3) == pytest.approx(jax.jit(before)(plain.x_min + 0.3))


def test_a_users_function_is_only_called_in_its_box():
    problem = problems.moved(Problem(lambda x: x[0], Box(0, 1, shape=1), f_min=0, x_min=[0]), 0.5)
    np.testing.assert_allclose(values(problem, [[0.5], [0.75], [0.25]]), [0, 0.25, 0.75])


@pytest.mark.parametrize(
    ("problem", "x_min", "message"),
    [
        (problems.get("sphere", 2), [0, 101], r"x_min\[1\] is 101"),
        (problems.get("sphere", 2), np.nan, r"x_min\[0\] is nan"),
        (problems.get("sphere", 2), [0, 0, 0], "a number, or 2 of them"),
        (problems.get("pressure_vessel"), 20, "integer variables"),
        (Problem(sum, Box(0, 1, shape=1)), 0, "no x_min"),
        (Problem(sum, Box(0, 1, shape=1), x_min=[0], constraints=({},)), 0, "constraints are functions"),
        (Problem(sum, Box(0, 1, like={"a": 0.0}), x_min={"a": 0.0}), 0, "not vectors"),
    ],
)
def test_moved_refuses(problem, x_min, message):
    with pytest.raises(ValueError, match=message):
        problems.moved(problem, x_min)
