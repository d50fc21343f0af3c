"""Each function against the textbook formula in plain Python, and against published values."""

from itertools import accumulate, pairwise
from math import atan, cos, e, exp, floor, hypot, pi, prod, sin, sqrt

import jax
import numpy as np
import pytest

from jaxmonkey import problems
from jaxmonkey.problems import draws


def u(x, a):
    return sum(100 * (t - a) ** 4 if t > a else 100 * (-t - a) ** 4 if t < -a else 0 for t in x)


def penalized_1(*x):
    y = [1 + (t + 1) / 4 for t in x]
    chain = sum((a - 1) ** 2 * (1 + 10 * sin(pi * b) ** 2) for a, b in pairwise(y))
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + chain + (y[-1] - 1) ** 2) + u(x, 10)


def penalized_2(*x):
    chain = sum((a - 1) ** 2 * (1 + sin(3 * pi * b) ** 2) for a, b in pairwise(x))
    last = (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (sin(3 * pi * x[0]) ** 2 + chain + last) + u(x, 5)


def ackley(*x):
    squares, cosines = sum(t * t for t in x), sum(cos(2 * pi * t) for t in x)
    return -20 * exp(-0.2 * sqrt(squares / len(x))) - exp(cosines / len(x)) + 20 + e


def sine_envelope(*x):
    radii = [hypot(a, b) for a, b in pairwise(x)]
    return sum(0.5 + (sin(r) ** 2 - 0.5) / (0.001 * r * r + 1) ** 2 for r in radii)


def trigonometric(*x):
    return sum((len(x) + i * (1 - cos(t)) - sin(t) - sum(map(cos, x))) ** 2 for i, t in enumerate(x, 1))


def zakharov(*x):
    s = sum(0.5 * i * t for i, t in enumerate(x, 1))
    return sum(t * t for t in x) + s**2 + s**4


def fletcher_powell(*x):
    chi, psi = np.floor(201 * draws.uniform("fletcher_powell weights", 0, 2, len(x), len(x))) - 100
    omega = problems.get("fletcher_powell", len(x)).x_min
    return np.sum((chi @ np.sin(omega) + psi @ np.cos(omega) - chi @ np.sin(x) - psi @ np.cos(x)) ** 2)


def helical_valley(a, b, c):
    theta = atan(b / a) / (2 * pi) + (0.5 if a < 0 else 0)
    return 100 * ((c - 10 * theta) ** 2 + (hypot(a, b) - 1) ** 2) + c * c


def foxholes(a, b):
    grid = [-32, -16, 0, 16, 32]
    return 1 / (
        0.002 + sum(1 / (j + 1 + (a - grid[j % 5]) ** 6 + (b - grid[j // 5]) ** 6) for j in range(25))
    )


def goldstein_price(a, b):
    s, t = a + b, 2 * a - 3 * b  # the function is a product of a quartic in each
    return (1 + (s + 1) ** 2 * (3 * s * s - 14 * s + 19)) * (30 + t * t * (3 * t * t - 16 * t + 18))


def kowalik(a, b, c, d):
    rates = [1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]
    data = zip(rates, [0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16], strict=True)
    return sum((y / 1e4 - a * (1 + b * t) / (1 + c * t + d * t * t)) ** 2 for y, t in data)


def shekel(m):
    columns = ["4186325867", "418679512", "4186323867", "418679312"]
    c = [[*map(int, column), 3.6] for column in columns]
    beta = [1, 2, 2, 4, 4, 6, 3, 7, 5, 5]
    return lambda *x: (
        -sum(1 / (sum((x[j] - c[j][i]) ** 2 for j in range(4)) + beta[i] / 10) for i in range(m))
    )


def hartmann(a, p):
    def exponent(i, x):
        return sum(a[j][i] * (x[j] - p[j][i] / 1e4) ** 2 for j in range(len(x)))

    return lambda *x: -sum(alpha * exp(-exponent(i, x)) for i, alpha in enumerate([1, 1.2, 3, 3.2]))


# fmt: off
FORMULAS = {
    "ackley": ackley,
    "cigar": lambda first, *rest: first**2 + 100000 * sum(t * t for t in rest),
    "ellipsoid": lambda *x: sum(1e6 ** (i / (len(x) - 1)) * t * t for i, t in enumerate(x)),
    "extended_cube": lambda *x: sum(100 * (b - a**3) ** 2 + (1 - a) ** 2 for a, b in pairwise(x)),
    "fletcher_powell": fletcher_powell,
    "griewank": lambda *x: hypot(*x) ** 2 / 4000 - prod(cos(t / sqrt(i)) for i, t in enumerate(x, 1)) + 1,
    "penalized_1": penalized_1,
    "penalized_2": penalized_2,
    "rastrigin": lambda *x: sum(t * t - 10 * cos(2 * pi * t) + 10 for t in x),
    "rosenbrock": lambda *x: sum(100 * (a * a - b) ** 2 + (a - 1) ** 2 for a, b in pairwise(x)),
    "schwefel_1_2": lambda *x: sum(s * s for s in accumulate(x)),
    "schwefel_2_21": lambda *x: max(map(abs, x)),
    "schwefel_2_22": lambda *x: sum(map(abs, x)) + prod(map(abs, x)),
    "schwefel_2_26": lambda *x: sum(-t * sin(sqrt(abs(t))) for t in x),
    "sine_envelope": sine_envelope,
    "sphere": lambda *x: sum(t * t for t in x),
    "step": lambda *x: sum(floor(t + 0.5) ** 2 for t in x),
    "styblinski_tang": lambda *x: 0.5 * sum(t**4 - 16 * t * t + 5 * t for t in x),
    "sum_squares": lambda *x: sum(i * t * t for i, t in enumerate(x, 1)),
    "trigonometric": trigonometric,
    "zakharov": zakharov,
    "beale": lambda a, b: sum((c - a * (1 - b**i)) ** 2 for i, c in enumerate([1.5, 2.25, 2.625], 1)),
    "bird": lambda a, b: sin(a) * exp((1 - cos(b)) ** 2) + cos(b) * exp((1 - sin(a)) ** 2) + (a - b) ** 2,
    "booth": lambda a, b: 5 * a * a + 5 * b * b + 8 * a * b - 34 * a - 38 * b + 74,
    "branin": lambda a, b: (b - 1.275 * (a / pi) ** 2 + 5 * a / pi - 6) ** 2 + (10 - 1.25 / pi) * cos(a) + 10,
    "bukin_6": lambda a, b: 100 * sqrt(abs(b - 0.01 * a * a)) + 0.01 * abs(a + 10),
    "carrom_table": lambda a, b: -(cos(a) * cos(b)) ** 2 * exp(2 * abs(1 - hypot(a, b) / pi)) / 30,
    "cross_leg_table": lambda a, b: -(abs(sin(a) * sin(b) * exp(abs(100 - hypot(a, b) / pi))) + 1) ** -0.1,
    "dekkers_aarts": lambda a, b: 1e5 * a * a + b * b - hypot(a, b) ** 4 + 1e-5 * hypot(a, b) ** 8,
    "easom": lambda a, b: -cos(a) * cos(b) * exp(-hypot(a - pi, b - pi) ** 2),
    "egg_holder": lambda a, b: -(b + 47) * sin(sqrt(abs(b + a / 2 + 47))) - a * sin(sqrt(abs(a - b - 47))),
    "foxholes": foxholes,
    "goldstein_price": goldstein_price,
    "hartmann_3": hartmann(
        [(3, 0.1, 3, 0.1), (10, 10, 10, 10), (30, 35, 30, 35)],
        [(3689, 4699, 1091, 381.5), (1170, 4387, 8732, 5743), (2673, 7470, 5547, 8828)]),
    "hartmann_6": hartmann(
        [(10, 0.05, 3, 17), (3, 10, 3.5, 8), (17, 17, 1.7, 0.05),
         (3.5, 0.1, 10, 10), (1.7, 8, 17, 0.1), (8, 14, 8, 14)],
        [(1312, 2329, 2348, 4047), (1696, 4135, 1451, 8828), (5569, 8307, 3522, 8732),
         (124, 3736, 2883, 5743), (8283, 1004, 3047, 1091), (5886, 9991, 6650, 381)]),
    "helical_valley": helical_valley,
    "himmelblau": lambda a, b: (a * a + b - 11) ** 2 + (b * b + a - 7) ** 2,
    "kowalik": kowalik,
    "levy_13": lambda a, b: sin(3 * pi * a) ** 2 + (a - 1) ** 2 * (1 + sin(3 * pi * b) ** 2)
        + (b - 1) ** 2 * (1 + sin(2 * pi * b) ** 2),
    "powell": lambda a, b, c, d: (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4,
    "schaffer": sine_envelope,
    "shekel_5": shekel(5),
    "shekel_7": shekel(7),
    "shekel_10": shekel(10),
    "shubert": lambda *x: prod(sum(i * cos((i + 1) * t + i) for i in range(1, 6)) for t in x),
    "six_hump_camel": lambda a, b: 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4,
    "wood": lambda a, b, c, d: 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
        + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2,
    "zettl": lambda a, b: ((a - 1) ** 2 + b * b - 1) ** 2 + 0.25 * a,
    "ma_example_1": lambda a, b: -sin(2 * pi * a) ** 3 * sin(2 * pi * b) / (a**3 * (a + b)),
}

# As the papers print them. A function not listed has the minimum 0.
PUBLISHED = {
    "bird": "-106.765", "branin": "0.397887", "carrom_table": "-24.15682", "cross_leg_table": "-1",
    "dekkers_aarts": "-24777", "easom": "-1", "egg_holder": "-959.64", "foxholes": "0.998",
    "goldstein_price": "3", "hartmann_3": "-3.86278", "hartmann_6": "-3.32237", "kowalik": "0.0003075",
    "ma_example_1": "-0.095825", "schwefel_2_26": "-12569.5", "shekel_5": "-10.1532", "shekel_7": "-10.4029",
    "shekel_10": "-10.5364", "shubert": "-186.7309", "six_hump_camel": "-1.0316",
    "styblinski_tang": "-1174.98", "zettl": "-0.003791",
}
# fmt: on
APPLICATIONS = {"pressure_vessel", "spring", "welded_beam", "unstable_plant", "delayed_plant"}


def test_every_function_has_a_check():
    assert set(problems.names()) == {*FORMULAS, *APPLICATIONS, "noisy_quartic", "lennard_jones"}


@pytest.mark.parametrize("name", FORMULAS)
def test_values_minimum_and_gradient(name):
    problem, rng = problems.get(name), np.random.default_rng(0)
    lower, upper = problem.box.lower, problem.box.upper
    anywhere = rng.uniform(lower, upper, (2000, problem.dim))
    nearby = problem.x_min + np.geomspace(1e-6, 1, 200)[:, None] * rng.normal(size=(200, problem.dim))
    points = np.vstack([problem.x_min, np.clip(nearby, lower, upper), anywhere])
    values, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(problem)))(points))

    expected = [FORMULAS[name](*x) for x in points[::20].tolist()]
    np.testing.assert_allclose(values[::20], expected, rtol=1e-9, atol=1e-11)
    assert values[0] == pytest.approx(problem.f_min, rel=1e-13, abs=0)
    printed = PUBLISHED.get(name, "0")
    assert round(problem.f_min, len(printed.partition(".")[2])) == float(printed)
    assert np.isfinite(gradients).all()
    if not problem.constraints:
        assert values.min() >= problem.f_min - 1e-13 * abs(problem.f_min)


@pytest.mark.parametrize("name", sorted({*FORMULAS, *APPLICATIONS}))
def test_float32_stays_float32(name):
    problem = problems.get(name)
    x = jax.ShapeDtypeStruct((problem.dim,), np.float32)
    assert {jax.eval_shape(f, x).dtype.name for f in (problem, *problem.constraints)} == {"float32"}


@pytest.mark.parametrize("label", [f"f{i}" for i in range(1, 11)])
def test_ten_thousand_dimensions(label):
    problem = problems.suite("maga", dim=10_007)[label].problem
    noise = np.random.default_rng(1).uniform(-1, 1, problem.dim)
    points = np.stack([problem.x_min, problem.x_min + 1e-3 * noise, noise * problem.box.upper])
    for dtype, rtol in ((np.float64, 1e-8), (np.float32, 1e-3)):
        values = np.asarray(jax.jit(jax.vmap(problem))(points.astype(dtype)))
        expected = [FORMULAS[problem.name](*x) for x in points[1:].astype(dtype).tolist()]
        np.testing.assert_allclose(values, [problem.f_min, *expected], rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("name", ["griewank", "penalized_1", "penalized_2", "schwefel_1_2"])
def test_one_dimension(name):
    assert jax.jit(problems.get(name, 1))(np.array([12.3])) == pytest.approx(FORMULAS[name](12.3))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_product_that_overflows_on_the_way_is_still_right(dtype):
    with_zero, balanced = np.append(np.full(9999, 8.0), 0), np.repeat([8, 1 / 8], 5000)
    values = jax.jit(jax.vmap(problems.get("schwefel_2_22", 10_000)))(np.array([with_zero, balanced], dtype))
    np.testing.assert_allclose(values, [8 * 9999, 40626], rtol=1e-6)


def test_the_quartic_adds_uniform_noise():
    problem = problems.get("ma/f9")
    keys = jax.random.split(jax.random.key(0), 1000)
    noise = np.asarray(jax.jit(jax.vmap(problem, (None, 0)))(np.full(30, 0.5), keys)) - 30 / 16
    assert problem.fun.noisy
    assert problems.get("ma/f9", shift=0, rotate=0).fun.noisy
    np.testing.assert_allclose(np.quantile(noise, [0, 0.5, 1]), [0, 0.5, 1], atol=0.05)
