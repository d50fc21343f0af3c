"""What has been released keeps working: the public surface, and checkpoints of format 1.

The files in released/checkpoints_1 never change. A method whose state changes needs a migration.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmonkey as jm
from tests import surface

RELEASED = Path(__file__).parent / "released"


def rugged(x):
    return ((x - 0.3) ** 2 + np.sin(9 * x)).sum()


def search(method, path, max_iters):
    """The call that wrote the stored checkpoints, with max_iters=2. It has the contract suite's shapes."""
    box, x0 = jm.Box([-1, -1.5, -1], [1, 1.5, 1]), [-0.9, 1.4, -0.9]
    return jm.minimize(
        jm.host(rugged), box, method=method, x0=x0, max_iters=max_iters, max_evals=1e4, checkpoint=path
    )


def test_the_public_surface_is_pinned():
    assert list(surface.lines()) == (RELEASED / "surface.txt").read_text().splitlines()


def test_a_checkpoint_of_format_1_opens_whole_and_goes_on(method, tmp_path):
    if type(method) not in jm.METHODS.values():
        pytest.skip("not a released method")
    if isinstance(method, jm.GroupSearch | jm.LMMAES):
        pytest.skip("newer than format 1")
    path = Path(shutil.copy(RELEASED / "checkpoints_1" / f"{type(method).__name__}.npz", tmp_path))
    with np.load(path) as stored:
        x, fun, nfev = stored["tally.best.x"][0], stored["tally.best.score"][0], stored["tally.nfev"][0, 1]
    opened = search(method, path, 2)
    assert (opened.x.tolist(), opened.fun, opened.nfev, opened.nit) == (x.tolist(), fun, nfev, 2)
    continued = search(method, path, 4)
    assert continued.nit == 4
    assert continued.nfev > nfev
    assert continued.fun <= fun
