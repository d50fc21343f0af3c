"""What has been released keeps working: the public surface, and checkpoints of each format.

The files in released/checkpoints_* never change. A method whose state changes needs a migration.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.run.disk.files import read_archive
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


@pytest.mark.parametrize("release", ["63ec88d", "1ed4083"])
def test_the_released_surface_is_still_there(release):
    """A signature may gain arguments, but those that it had keep their order and their defaults."""
    current = dict(map(name_and_arguments, surface.lines()))
    for name, arguments in map(
        name_and_arguments, (RELEASED / f"surface_{release}.txt").read_text().splitlines()
    ):
        assert [argument for argument in current[name] if argument in arguments] == arguments
        positional = arguments[: arguments.index("*")] if "*" in arguments else arguments
        assert current[name][: len(positional)] == positional


def name_and_arguments(line):
    name, bracket, arguments = line.partition("(")
    return name + bracket, arguments.removesuffix(")").split(", ")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_checkpoint_opens_whole_and_goes_on(method, version, tmp_path):
    stored = RELEASED / f"checkpoints_{version}" / f"{type(method).__name__}.npz"
    if type(method) not in jm.METHODS.values() or not stored.exists():
        pytest.skip("newer than this format")
    path = Path(shutil.copy(stored, tmp_path))
    with np.load(path) as stored:
        x, fun, nfev = stored["tally.best.x"][0], stored["tally.best.score"][0], stored["tally.nfev"][0, 1]
    opened = search(method, path, 2)
    assert (opened.x.tolist(), opened.fun, opened.nfev, opened.nit) == (x.tolist(), fun, nfev, 2)
    continued = search(method, path, 4)
    assert continued.nit == 4
    assert continued.nfev > nfev
    assert continued.fun <= fun


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_released_polish_goes_on_from_its_point_with_its_curvature(version, tmp_path):
    path = Path(shutil.copy(RELEASED / f"checkpoints_{version}" / "Polish.npz", tmp_path))
    _, old = read_archive(path)
    search("polish", path, 2)
    _, new = read_archive(path)
    fields = {key.removeprefix("method.") for key in old if key.startswith("method.")} - {"laps", "record"}
    assert old["method.memory.inverse_hessian.steps"].any()
    for field in fields:
        walkers = new[f"method.walkers.{field.replace('last_slope', 'last_gradient')}"]
        np.testing.assert_array_equal(walkers[:, 0], old[f"method.{field}"])
    assert not new["progress.starting"].any()

    search("polish", path, 3)
    steps = read_archive(path)[1]["method.walkers.memory.inverse_hessian.steps"][0, 0]
    np.testing.assert_array_equal(steps[1:], old["method.memory.inverse_hessian.steps"][0, :-1])
