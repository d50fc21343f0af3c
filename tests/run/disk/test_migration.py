import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.run.disk import first_hashes
from jaxmonkey.run.disk.files import read_archive
from jaxmonkey.run.disk.renamed import is_same_field
from tests.released.default_1 import calls
from tests.released.default_2 import calls as calls_2

QUICK = "plain_6", "noisy_6"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in calls.CALLS]
)
def test_a_released_checkpoint_of_the_default_carries_over_and_goes_on(name, tmp_path):
    path = Path(shutil.copy(Path(calls.__file__).with_name(f"{name}.npz"), tmp_path))
    _, old = read_archive(path)
    opened = calls.search(name, path, max_iters=3)
    _, new = read_archive(path)
    for key in [key for key in old if key.startswith("tally.")]:
        np.testing.assert_array_equal(*(new[field] for field in new if is_same_field(key, field)), old[key])
    learnt = [array.tobytes() for key, array in old.items() if key.endswith(("mean", "root", "agents.x"))]
    replaced = name == "noisy_110"  # by another search, which starts at the best point
    assert replaced or set() < set(learnt) <= {array.tobytes() for array in new.values()}

    later = calls.search(name, path, max_iters=60 if "noisy" in name else 8)
    assert (later.nfev > opened.nfev).all()
    assert (later.fun < opened.fun).all()
    assert later.feasible.all()


@pytest.mark.parametrize("name", calls_2.CALLS)
def test_a_checkpoint_of_format_2_keeps_every_array_and_goes_on(name, tmp_path):
    path = Path(shutil.copy(Path(calls_2.__file__).with_name(f"{name}.npz"), tmp_path))
    _, old = read_archive(path)
    opened = calls_2.search(name, path, max_iters=3)
    kept = {array.tobytes() for array in read_archive(path)[1].values()}
    assert [key for key, array in old.items() if array.tobytes() not in kept] == []

    later = calls_2.search(name, path, max_iters=60 if "noisy" in name else 8)
    assert (later.nfev > opened.nfev).all()
    assert "noisy" in name or (later.fun <= opened.fun).all()


def test_the_default_keeps_the_settings_under_which_released_studies_know_it():
    chain = first_hashes.settings(jm.Chain(["auto"]))
    assert chain == {"name": "Chain", "methods": [{"name": "Auto", "gradients": False}], "shares": None}
    assert first_hashes.settings(jm.Auto(batch=8)) == {"name": "Auto", "gradients": False, "batch": 8}
