"""A field that a method gains must not change how released studies and checkpoints know the method."""

import pickle
import re
from pathlib import Path

import jax
import pytest

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.objective import identity
from jaxmonkey.run.disk import first_hashes
from jaxmonkey.studies.cell_identity import Identity

SURFACE = (Path(__file__).parents[2] / "released" / "surface_63ec88d.txt").read_text()
ADDED = [
    (jm.CoordinateSearch, "gradients", False, True),
    (jm.MAKHA, "draws", "coordinate", "agent"),
    (jm.MAKHA, "somersault_bounds", "redraw", "clip"),
    (jm.MAKHA, "radius_widths", "each", "sum"),
    (jm.SMO, "local_limit_counts", "iterations", "trials"),
]


@pytest.mark.parametrize("name", re.findall(r"^method \S+: (\w+)$", SURFACE, re.MULTILINE))
def test_a_released_method_is_known_by_its_released_fields(name):
    """If this fails for a new field, declare it with `added`."""
    (signature,) = re.findall(rf"^jaxmonkey\.{name}\((.*)\)$", SURFACE, re.MULTILINE)
    released, method = re.findall(r"(\w+)=", signature), getattr(jm, name)()
    assert list(identity.settings(method)) == ["name", *released]
    assert list(vars(method)) == released  # which a hash of code that holds the method reads


@pytest.mark.parametrize(("cls", "field", "default", "other"), ADDED)
def test_an_added_field_counts_only_away_from_its_default(cls, field, default, other):
    def known_as(method):
        chain = jm.Chain([method, "de"])
        return first_hashes.settings(chain), identity.Fingerprint(chain).digest

    for value in default, other:
        method = cls(**{field: value})
        for copy in method, jax.tree.map(lambda leaf: leaf, method), pickle.loads(pickle.dumps(method)):
            assert getattr(copy, field) == value
            assert identity.settings(copy).get(field) == (None if value == default else other)
        assert (known_as(method) == known_as(cls())) == (value == default)


def test_a_cell_with_an_added_field_set_is_another_cell():
    methods = jm.MAKHA(), jm.MAKHA(draws="coordinate"), jm.MAKHA(draws="agent")
    plain, spelled, other = (Identity(studies.Cell(m, jm.problems.get("beale"))).key for m in methods)
    assert plain == spelled != other


@pytest.mark.parametrize(("written", "resumed"), [("iterations", "trials"), ("trials", "iterations")])
def test_a_checkpoint_does_not_resume_under_another_reading(written, resumed, tmp_path):
    def search(counts):
        method = jm.SMO(4, local_limit_counts=counts)
        return jm.minimize(jax.numpy.sum, [(0, 1)], method=method, max_iters=1, checkpoint=tmp_path / "a.npz")

    assert search(written).fun == search(written).fun
    with pytest.raises(ValueError, match="different method"):
        search(resumed)
