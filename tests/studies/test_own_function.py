"""`shift` and `rotate` on a function of the user's, through `x_min`."""

import pickle
import shutil

import jax
import numpy as np
import pytest
import study_parts

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.cli import main
from jaxmonkey.studies import study_file
from jaxmonkey.studies.cell_identity import Identity


def slope(x):
    """Least at 1, and steeper in each coordinate than in the last, so that a rotation shows."""
    return (np.arange(1, x.shape[-1] + 1) * (x - 1) ** 2).sum(axis=-1)


def cell(fun=slope, dim=3, **changes):
    settings = {"bounds": (-5, 5), "x_min": 1, "shift": 1} | changes
    (only,) = studies.grid("random", fun, dim, **settings)
    return only


def points(dim):
    return np.random.default_rng(0).uniform(-5, 5, (4, dim))


@pytest.mark.parametrize("dim", [3, 10_000])
def test_every_kind_of_function_is_moved_alike(dim):
    plain, batched, host, batched_host = (
        cell(fun, dim, rotate=2).problem
        for fun in (slope, jm.vectorized(slope), jm.host(slope), jm.host(slope, vectorized=True))
    )
    x = np.vstack([plain.x_min, points(dim)])
    expected = jax.jit(jax.vmap(plain))(x)
    assert expected[0] == 0 < expected[1:].min()
    assert len(set(plain.x_min)) == dim
    np.testing.assert_allclose(jax.jit(batched.fun)(x), expected)
    np.testing.assert_allclose(batched_host(x), expected)
    as_a_pool_gets_it = pickle.loads(pickle.dumps(host.fun))
    np.testing.assert_allclose([as_a_pool_gets_it(row) for row in x], expected)


def test_a_function_is_called_outside_its_box_only_if_it_is_least_everywhere():
    wrapped, free = (cell(jm.host(np.copy), least_everywhere=flag).problem for flag in (False, True))
    x = points(3)
    np.testing.assert_allclose(free(x), x - free.x_min + 1)
    assert abs(wrapped(x)).max() <= 5 < abs(free(x)).max()


def test_a_sphere_that_is_least_everywhere_is_the_built_in_one():
    own = cell(lambda x: x @ x, bounds=(-100, 100), x_min=0, least_everywhere=True).problem
    assert own([-99.0, 99, 0]) == pytest.approx(jm.problems.get("sphere", 3, shift=1)([-99.0, 99, 0]))


def test_a_joint_host_function_still_runs_once_for_each_point():
    calls = []
    fun, constraint = jm.joint(jm.host(lambda x: (calls.append(x) or slope(x), -1.0)))
    problem = jm.Problem(fun, jm.Box(-5, 5, shape=2), x_min=1, constraints=(constraint,))
    result = jm.minimize(jm.problems.shifted(problem, 0), method=study_parts.Scatter(), max_evals=20)
    assert result.nfev == len(calls) == 20


@pytest.mark.parametrize("fun", [slope, jm.host(slope)], ids=["jax", "host"])
def test_a_cell_is_known_by_what_moves_its_function(fun):
    def key(**changes):
        return Identity(cell(fun, **changes)).key

    changes = [{}, {"x_min": 2}, {"x_min": [1, 1, 2]}, {"shift": 2}, {"rotate": 1}, {"rotate": 2}]
    changes += [{"least_everywhere": True}]
    assert len({key(**change) for change in changes}) == len(changes)
    assert key(x_min=[1, 1, 1]) == key()
    assert key(shift=None) == key(shift=None, x_min=None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_min": None}, "slope cannot be shifted or rotated.* Give x_min"),
        ({"x_min": None, "shift": None, "rotate": 0}, "Give x_min"),
        ({"x_min": [1]}, "list of 1, but slope is to run at n = 3"),
        ({"x_min": [1, 2, 3], "dim": [3, 4]}, "list of 3, but slope is to run at n = 4"),
        ({"x_min": [0, 6, 0]}, r"x_min\[1\] is 6.0: choose a value in the box"),
        ({"x_min": 6, "shift": None}, "in the box"),
        ({"x_min": np.nan}, "x_min must be a finite number"),
        ({"x_min": np.array([0, np.inf, 0])}, r"x_min\[1\] must be a finite number"),
        ({"x_min": "centre"}, "x_min must be a finite number"),
        ({"x_min": True}, "x_min must be a finite number"),
        ({"x_min": [0, [1], 0]}, r"x_min\[1\] must be a finite number"),
        ({"bounds": {"a": (0, 1)}}, "x_min needs points that are vectors"),
    ],
)
def test_a_bad_x_min_is_refused_before_anything_runs(changes, message):
    with pytest.raises(ValueError, match=message):
        cell(**changes)


@pytest.mark.parametrize("entry", ['"mine.py:bowl"', '"mine.py:fragile"\nhost = true'], ids=["jax", "host"])
def test_a_study_file_finds_the_moved_optimum_and_says_that_it_wraps(entry, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmonkey.reports.page._figures", lambda study: ())
    shutil.copy(study_parts.__file__, tmp_path / "mine.py")
    (tmp_path / "study.toml").write_text(
        'methods = ["random"]\ndims = 2\nruns = 2\nshift = 0\ntolerance = 1e-2\nmax_evals = 5000\n'
        f"[[problems]]\nproblem = {entry}\nbounds = [-1, 1]\nargs = 0.25\nf_min = 0\nx_min = [0.25, 0.25]"
    )
    assert main(["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
    (outcome,) = study = studies.load(tmp_path / "out")
    (moved,) = studies.grid(**study_file.read(tmp_path / "study.toml"))
    assert abs(outcome.result.x - moved.problem.x_min).max() <= 0.1 < abs(moved.problem.x_min - 0.25).min()
    assert "wrapped to the opposite side" in repr(study)
