import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxmonkey import problems


def test_names_are_forgiving_and_dim_has_a_default():
    problem = problems.get("Schwefel")
    assert (problem.name, problem.dim) == ("schwefel_2_26", 30)
    assert problems.get("GEA/f2", dim=1e3).name == "gea/F2"


def test_lists_and_integers_are_points():
    assert problems.get("sum_squares", 2)([1, 2]) == 9


def test_a_batch_is_not_mistaken_for_a_point():
    with pytest.raises(ValueError, match=r"shape \(4, 2\).*jax.vmap"):
        problems.get("sphere", 2)(np.zeros((4, 2)))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rastrign", {}, "Did you mean 'rastrigin'"),
        (None, {}, "Unknown problem None"),
        ("magga/f1", {}, "Did you mean 'maga'"),
        ("maga/f11", {}, "Unknown maga function 'f11'"),
        ("beale", {"dim": 3}, "exactly 2 dimensions, got dim=3"),
        ("unstable_plant", {"dim": 3}, "exactly 4 dimensions"),
        ("smo/f20", {"dim": 30}, "dim=10 only"),
        ("rosenbrock", {"dim": 1}, "at least 2"),
        ("fletcher_powell", {"dim": 10_000}, "1,600,000,000 bytes"),
        ("sphere", {"dim": 0}, "dim must be"),
        ("sphere", {"shift": -1}, "shift must be"),
        ("sphere", {"shift": True}, "shift must be"),
        ("sphere", {"rotate": 0.5}, "rotate must be"),
    ],
)
def test_bad_input(name, options, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, **options)


@pytest.mark.parametrize(
    ("paper", "count"), [("ma", 12), ("maga", 10), ("smo", 26), ("makha", 27), ("gea", 6)]
)
def test_a_suite_has_all_of_its_papers_functions(paper, count):
    entries = problems.suite(paper)
    assert [label.lower() for label in entries] == [f"f{i + 1}" for i in range(count)]
    for entry in entries.values():
        box, x_min = entry.problem.box, entry.problem.x_min
        assert ((box.lower <= x_min) & (x_min <= box.upper)).all()
        assert entry.target > entry.problem.f_min


def test_only_magas_target_is_relative():
    maga = problems.suite("maga", dim=1000)
    assert maga["f1"].target == pytest.approx(-418982.8872724 * (1 - 1e-4), abs=1e-6)
    assert maga["f2"].target == 1e-4
    assert problems.suite("smo")["f3"].target == pytest.approx(-12569.486618 + 1e-3, abs=1e-6)


def test_dim_resizes_only_what_scales():
    entries = problems.suite("smo", dim=7)
    assert [entries[label].problem.dim for label in ("f1", "f7", "f20")] == [7, 2, 10]


@pytest.mark.parametrize(
    ("label", "first", "f_min"),
    [
        ("smo/f20", -39.3119, -450),
        ("smo/f21", 35.6267, -450),
        ("smo/f22", -276.2684, -180),
        ("smo/f23", -16.823, -140),
        ("makha/f21", 100, 0),
    ],
)
def test_the_papers_offsets_and_biases(label, first, f_min):
    problem = problems.get(label)
    assert problem.x_min[0] == first
    assert jax.jit(problem)(problem.x_min) == problem.f_min == f_min


def test_building_problems_starts_no_backend():
    script = (
        "import jax; jax.config.update('jax_platforms', 'absent'); from jaxmonkey import problems; "
        "[problems.get(name) for name in problems.names()]; problems.get('smo/f20', shift=0, rotate=0)"
    )
    root = Path(problems.__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
