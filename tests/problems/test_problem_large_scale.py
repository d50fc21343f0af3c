"""The CEC 2013 functions against their printed definitions, on made-up files of the official form."""

import shutil

import jax
import numpy as np
import pytest

from jaxmonkey.problems import cec2013

BASES = [*["elliptic", "rastrigin", "ackley"] * 2, "schwefel", "elliptic", "rastrigin", "ackley", "schwefel"]
BASES += ["rosenbrock", *["schwefel"] * 3]


def base(name, z):
    if name == "rosenbrock":
        return np.sum(100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2)
    ramp, h = np.arange(len(z)) / (len(z) - 1), np.log(abs(z))
    waves = np.sin(np.where(z > 0, 10, 5.5) * h) + np.sin(np.where(z > 0, 7.9, 3.1) * h)
    z = np.sign(z) * np.exp(h + 0.049 * waves)
    if name == "elliptic":
        return np.sum(10 ** (6 * ramp) * z**2)
    z = np.where(z > 0, abs(z) ** (1 + 0.2 * ramp * abs(z) ** 0.5), z)
    if name == "schwefel":
        return np.sum(np.cumsum(z) ** 2)
    z = 10 ** (ramp / 2) * z
    if name == "rastrigin":
        return np.sum(z**2 - 10 * np.cos(2 * np.pi * z) + 10)
    return 20 + np.e - 20 * np.exp(-0.2 * np.mean(z**2) ** 0.5) - np.exp(np.mean(np.cos(2 * np.pi * z)))


def write_files(folder, number):
    rng, dim = np.random.default_rng(number), 905 if number in (13, 14) else 1000
    sizes = [25] * 4 + [50, 50, 100] if number <= 7 else [25, 25, 50, 100] * 5
    data = {"xopt": rng.uniform(-1, 1, 1000 if number == 14 else dim), "p": 1 + rng.permutation(dim)}
    data |= {"s": rng.permutation(sizes), "w": rng.uniform(0.5, 2, len(sizes))}
    data |= {f"R{size}": np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (25, 50, 100)}
    for tag, numbers in data.items():
        np.savetxt(folder / f"F{number}-{tag}.txt", numbers, delimiter=",")
    return data


def as_defined(number, data, x):
    name, shift = BASES[number - 1], data["xopt"]
    if number in (1, 2, 3, 12, 15):
        return base(name, x - shift)
    total, used = 0, 0
    for i, (size, weight) in enumerate(zip(data["s"], data["w"], strict=True)):
        group = data["p"][used - 5 * i * (number >= 13) :][:size] - 1
        centre = shift[used : used + size] if number == 14 else shift[group]
        total, used = total + weight * base(name, data[f"R{size}"] @ (x[group] - centre)), used + size
    if number <= 7:
        rest = (x - shift[: len(x)])[data["p"][used:] - 1]
        total += rest @ rest if number == 7 else base(name, rest)
    return total


@pytest.mark.parametrize(
    "number",
    [n if n in (2, 3, 4, 7, 12, 14) else pytest.param(n, marks=pytest.mark.slow) for n in range(1, 16)],
)
def test_an_instance_from_files_has_the_defined_values(number, tmp_path):
    data, problem = write_files(tmp_path, number), cec2013(number, data=tmp_path)
    x = np.random.default_rng(0).uniform(-2, 2, problem.dim)
    found, least = jax.jit(jax.vmap(problem))(np.stack([x, x if number == 14 else problem.x_min]))
    assert found == pytest.approx(as_defined(number, data, x), rel=1e-10)
    assert number == 14 or least == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("dim", [2, 3, 37, 905, 10_000])
def test_a_seeded_instance_exists_in_any_dimension(dim):
    for number in (4, 13, 14):
        problem = cec2013(number, dim)
        value = jax.eval_shape(problem, np.zeros(dim, np.float32))
        assert (problem.dim, value.shape, value.dtype) == (dim, (), np.float32)


@pytest.mark.parametrize("number", [7, 13])
def test_a_seeded_instance_is_least_at_x_min_and_every_variable_counts(number):
    problem = cec2013(number, 13, seed=1)
    least, *moved = jax.jit(jax.vmap(problem))(problem.x_min + np.eye(14, 13, -1))
    assert least == problem.f_min == 0 < min(moved)
    assert not np.isin(problem.x_min, cec2013(number, 13, seed=2).x_min).any()


def test_the_gradient_is_zero_at_the_optimum():
    problem = cec2013(3, 4)
    assert not jax.jit(jax.grad(problem))(problem.x_min).any()


@pytest.mark.parametrize(
    ("tag", "text", "message"),
    [
        ("R50", "1,2,3\n", "3 numbers, and should hold 2,500"),
        ("w", "", "0 numbers"),
        ("xopt", "<html>", "not a list of numbers"),
        ("xopt", "nan\n" * 1000, "cannot be"),
        ("p", "1," * 1000, "cannot be"),
        ("s", "25\n" * 7, "cannot be"),
    ],
    ids=lambda value: value[:8],
)
def test_a_damaged_file_is_named(tag, text, message, tmp_path):
    write_files(tmp_path, 4)
    (tmp_path / f"F4-{tag}.txt").write_text(text)
    with pytest.raises(ValueError, match=f"F4-{tag}.txt.*{message}"):
        cec2013(4, data=tmp_path)
    shutil.rmtree(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"F4-xopt\.txt"):
        cec2013(4, data=tmp_path)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="from 1 to 15"):
        cec2013(16)
    with pytest.raises(ValueError, match="905 dimensions"):
        cec2013(13, 1000, data="anywhere")
