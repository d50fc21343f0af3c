import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxmonkey as jm
from jaxmonkey.core.space import Space
from jaxmonkey.objective.box import as_box


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0, np.inf], [1, np.inf], r"Coordinate 1, x\[1\].*finite"),
        ([0, 0], [np.nan, 1], r"Coordinate 0.*finite"),
        ([0, 0, 3], [1, 1, 2], r"x\[2\].*\[3.0, 2.0\].*swap"),
        ([0, -1e308], [1, 1e308], r"x\[1\].*overflows"),
        (
            {"a": [0, 0], "b": np.zeros((2, 2))},
            {"a": 1, "b": np.array([[1, 1], [-1, 1]])},
            r"x\['b'\]\[1, 0\]",
        ),
        ([], [], "no dimensions"),
        (0, 1, "shape=n"),
        ([0, 0], [1, 1, 1], "do not fit"),
        (["a"], ["b"], "shape=n|real numbers"),
    ],
)
def test_a_bad_box_is_named(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        jm.Box(lower, upper)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((np.zeros(3), np.ones(3)), "jm.Box"),
        ((np.zeros(2), np.ones(2)), "jm.Box"),
        (([0, 0, 0], [1, 1, 1]), "jm.Box"),
        (([-5, -5], [5, 5]), "jm.Box"),
        ((0, 1), "jm.Box"),
        (None, "missing"),
        ([(0, 1), (0,)], "pairs"),
        ([(0, 1), (0, None)], r"x\[1\].*finite"),
        (jm.Box([0, -np.inf], [1, 1]), r"Coordinate 1, x\[1\].*finite.*scale"),
        ([], "no dimensions"),
    ],
)
def test_bad_bounds_show_the_remedy(bounds, message):
    with pytest.raises(ValueError, match=message):
        as_box(bounds)


def test_every_form_of_bounds_is_the_same_box():
    pairs = [(-1, 2), (0, 3)]
    forms = [
        pairs,
        tuple(pairs),
        [list(pair) for pair in pairs],
        np.array(pairs),
        jnp.array(pairs),
        zip([-1, 0], [2, 3], strict=True),
        Bounds([-1, 0], [2, 3]),
        jm.Box([-1, 0], (2.0, 3.0)),
        jm.Box(jnp.array([-1, 0]), np.array([2, 3])),
    ]
    for box in map(as_box, forms):
        assert (box.lower.tolist(), box.upper.tolist(), box.dtype) == ([-1, 0], [2, 3], np.float64)


def test_scalar_scipy_bounds_take_their_size_from_x0():
    assert as_box(Bounds(0, 1), x0=np.zeros(4)).shape == (4,)


def test_bounds_spread_over_subtrees():
    like = {"layer": {"w": np.zeros((2, 3)), "b": np.zeros(3)}, "gains": (0.0, 0.0), "name": "net"}
    box = jm.Box({"layer": -1, "gains": (1, 2), "name": 0}, 5, like=like)
    assert box.size == 11
    assert box.lower["gains"] == (1, 2)
    assert (box.lower["layer"]["w"] == np.full((2, 3), -1)).all()
    assert box.upper["name"] == "net"
    with pytest.raises(ValueError, match=r"like\['mask'\] holds bool"):
        jm.Box(0, 1, like={"mask": np.ones(2, bool)})
    with pytest.raises(ValueError, match="structure"):
        jm.Box({"lair": 0}, 1, like=like)


@pytest.mark.parametrize(
    ("x64", "given", "used"), [(1, "f4", "f4"), (1, "f8", "f8"), (0, "f8", "f4"), (1, "i4", "f8")]
)
def test_precision_follows_the_setting_and_the_box(x64, given, used):
    with jax.enable_x64(bool(x64)):
        assert jm.Box(np.zeros(2, given), np.ones(2, given)).dtype == np.dtype(used)


def test_narrowing_to_float32_rounds_inward():
    lower, upper = np.array([-0.1, 0.7, 1.0]), np.array([0.1, 0.9, 1.0])
    with jax.enable_x64(False):
        space = Space.of(jm.Box(lower, upper))
        with pytest.raises(ValueError, match="overflows float32"):
            jm.Box(-3e38, 3e38, shape=2)
    assert (space.lower >= lower).all()
    assert (space.upper <= upper).all()
    assert space.lower[2] == space.upper[2] == 1
