"""Every number that is given as a variable is searched, or is refused."""

import collections
import fractions
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmonkey as jm
from jaxmonkey.objective.box import as_box
from jaxmonkey.objective.checks import takes_one
from jaxmonkey.run.request import Request

NAMED = {"rate": (0, 1), "net": {"depth": (1, 8), "w": (np.zeros(2), 2)}}


def read(bounds=None, **options):
    return Request.read(jnp.sum, bounds, "de", **options)


@pytest.mark.parametrize("mark", [jm.host, lambda fun: fun], ids=["host", "traced"])
def test_a_complex_leaf_is_searched_and_keeps_its_type(mark):
    def loss(p):
        assert p["z"].dtype == np.complex64
        return abs(p["z"] - (1 - 2j)) ** 2 + (p["gain"] - 1) ** 2

    x0 = {"z": np.complex64(0), "gain": np.float64(0)}
    result = jm.minimize(mark(loss), x0=x0, scale=2.0, method="de", max_evals=2000)
    assert complex(result.x["z"]) == pytest.approx(1 - 2j, abs=0.02)


def test_a_complex_bound_limits_each_part():
    search = jm.AskTell(jm.Box(-1 + 2j, 1 + 3j, shape=2), "de")
    points, _ = search.ask(search.init(0))
    assert points.shape[1:] == (2,)
    assert (abs(points.real) <= 1).all()
    assert (abs(points.imag - 2.5) <= 0.5).all()
    assert np.ptp(points.imag) > 0.5


@pytest.mark.parametrize(
    ("bounds", "lower"),
    [
        ([(-1 - 2j, 1 + 2j)], [-1 - 2j]),
        ([(None, 1 + 2j)], [complex(-np.inf, -np.inf)]),
        ({"z": (-1 - 2j, 1j), "a": (0, 1)}, [0, -1 - 2j]),
        (jm.Box(-1, 1, like=np.zeros(1, complex)), [-1 - 1j]),
        (jm.Box(-1 - 2j, 1 + 2j, like={"a": 0.0, "z": 0j}), [-1, -1 - 2j]),
        (jm.Box(-1, 1, like={"z": np.complex64(0)}, search=True), [-1 - 1j]),
    ],
)
def test_forms_of_complex_bounds(bounds, lower):
    assert np.hstack(jax.tree.leaves(as_box(bounds, finite=False).lower)).tolist() == lower


def test_a_complex_start_and_scale_have_two_parts():
    request = read(x0=[1 + 2j], scale=1 + 3j)
    assert request.start.tolist() == [[1, 2]]
    assert request.space.width.tolist() == [4, 12]


def test_bounds_by_name():
    def loss(p):
        return (p["rate"] - 0.3) ** 2 + abs(p["net"]["depth"] - 3.3) + ((p["net"]["w"] - 1) ** 2).sum()

    result = jm.minimize(loss, NAMED, method="de", integrality={"net": {"depth": True}}, max_evals=3000)
    assert result.x["net"]["depth"] == 3
    assert result.x["rate"] == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("kind", [dict, collections.OrderedDict, types.MappingProxyType, pd.Series])
def test_a_start_is_read_by_name(kind):
    bounds = collections.OrderedDict(b=(0, None), a=[0, 1])
    request = read(bounds, x0=kind({"b": 5.0, "a": 0.5}), scale=kind({"b": 1.0, "a": 0.125}))
    assert request.start.tolist() == [[0.5, 5]]
    assert request.space.width.tolist() == [0.5, 4]


def test_a_scale_follows_the_labels_of_a_series():
    request = read(x0=pd.Series({"b": 0.0, "a": 0.0}), scale=pd.Series({"a": 1.0, "b": 2.0}))
    assert request.space.width.tolist() == [8, 4]


@pytest.mark.parametrize(
    "numbers",
    [pd.Series({"b": 1.0, "a": 2.0}), pd.Series([1, 2], dtype="Int64"), pd.DataFrame([[1, 2]]), range(1, 3)],
)
def test_other_containers_of_numbers_are_searched(numbers):
    assert read(x0=numbers, scale=1.0).start.tolist() == [[1, 2]]
    x0 = {"a": numbers, "b": fractions.Fraction(1, 2), "name": "net"}
    assert read(x0=x0, scale=1.0).start.tolist() == [[1, 2, 0.5]]
    assert jm.Box(0, 3, like=x0).size == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: read([(0, 1)], x0=np.array([0.5j])), r"x0 is complex, but x\[0\] is real"),
        (lambda: read([(0j, 1 + 1j)], x0=[2j]), r"x\[0\].imag is 2"),
        (lambda: read(x0=[0.0], scale=np.array([1j])), "scale must hold real"),
        (lambda: jm.Box(np.array([0j]), 1, like=np.zeros(1)), "lower must hold real"),
        (lambda: read({"a": {"b": 3}}), r"bounds\['a'\]\['b'\] is 3"),
        (lambda: read({"a": ("low", "high")}), "not a pair of numbers"),
        (lambda: read({"a": [(0, 1), (2, 3)]}), "may be two pairs"),
        (lambda: read({"a": (1, 0)}), r"x\['a'\].*swap"),
        (lambda: read(NAMED, x0={"rate": 0.5}), "x0 lacks 'net'"),
        (lambda: read(NAMED, integrality={"depth": True}), "integrality has the name 'depth'"),
    ],
)
def test_what_cannot_be_searched_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_shared_nnx_variables_are_refused_only_if_searched():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax may lag behind the newest JAX
    first, second = (nnx.Linear(2, 2, use_bias=False, rngs=nnx.Rngs(0)) for _ in range(2))
    rngs = nnx.Rngs(0)
    assert read(x0=[first, second, rngs, rngs], scale=1.0).box.size == 8
    second.kernel = first.kernel
    for model in (nnx.Sequential(first, first), nnx.Sequential(first, second)):
        with pytest.raises(ValueError, match=r"nnx\.split"):
            read(x0=model, scale=1.0)
        assert read(x0=nnx.split(model)[1], scale=1.0).box.size == 4


def test_widen_goes_beyond_the_first_points_up_to_the_bounds():
    result = jm.minimize(
        lambda x: ((x - jnp.array([100, -100, 100])) ** 2).sum(),
        [(None, None), (None, None), (None, 30)],
        method="widen",
        x0=np.zeros(3),
        scale=0.9,
        integrality=[False, True, False],
    )
    assert result.x.tolist() == pytest.approx([100, -100, 30], abs=0.05)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_an_annotation_need_not_be_defined():
    def constraint(x: OnlyForTypeCheckers):  # noqa: F821
        return x

    assert takes_one(constraint)


def test_integer_arrays_in_x0_are_said_to_be_held_fixed():
    x0 = {"w": np.zeros(2), "n": np.array([1, 2])}
    with pytest.warns(UserWarning, match=r"held fixed: x0\['n'\]") as said:
        jm.Solver(lambda p: p["w"] @ p["n"], x0=x0, scale=1)
    assert said[0].filename == __file__
