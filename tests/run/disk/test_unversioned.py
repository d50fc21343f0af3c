"""An installed package without a version may be installed again with other code."""

import functools
import importlib
import sys

import pytest

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.run import checkpoint
from jaxmonkey.studies import cell_identity

BOX = jm.Box(-1, 1, shape=2)


@pytest.fixture
def install(tmp_path, monkeypatch):
    (site := tmp_path / "site-packages").mkdir()
    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in "plant", "plant_units":
            sys.modules.pop(name, None)

    def install(offset):
        forget()
        (site / "plant_units.py").write_text(f"OFFSET = {offset}")
        (site / "plant.py").write_text("import plant_units\ndef f(x, *_): return x @ x + plant_units.OFFSET")
        importlib.invalidate_caches()
        return importlib.import_module("plant").f

    yield install
    forget()


def as_released(patch):
    for module in checkpoint, cell_identity:
        patch.setattr(module, "Fingerprint", lambda value, trusting=True: Fingerprint(value, True))


def test_an_import_within_a_function_is_followed(install):
    def lazy(x):
        import plant

        return plant.f(x)

    assert len({install(offset) and Fingerprint(lazy).digest for offset in (0, 0, 100)}) == 2


@pytest.mark.parametrize(("old", "noisy"), [(False, False), (False, True), (True, False), (True, True)])
def test_a_checkpoint_sees_new_code(old, noisy, install, tmp_path, monkeypatch):
    def search(offset):
        fun = jm.host(jm.noisy(install(offset)) if noisy else install(offset))
        return jm.minimize(fun, BOX, method="de", max_evals=100, checkpoint=tmp_path / "run.npz")

    with monkeypatch.context() as patch:
        if old:
            as_released(patch)
        first = search(0)
    if not (old and noisy):
        with pytest.raises(ValueError, match="another problem"):
            search(100)
    assert search(0).fun == first.fun


@pytest.mark.parametrize("old", [False, True])
def test_a_study_sees_new_code(old, install, tmp_path, monkeypatch):
    cell = functools.partial(studies.Cell, "de", runs=1, max_evals=100)

    def stored(offset):
        studies.run([cell(jm.Problem(jm.host(install(offset)), BOX))], tmp_path / "out", progress=False)
        return len(list((tmp_path / "out").rglob("*.npz")))

    with monkeypatch.context() as patch:
        if old:
            as_released(patch)
        assert stored(0) == 1
    assert [stored(0), stored(100)] == [1, 2]
