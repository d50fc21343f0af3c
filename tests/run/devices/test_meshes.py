import subprocess
import sys

import pytest

CASES = ["under_a_mesh", "with_sharded_data", "inside_shard_map"]


@pytest.mark.parametrize(
    ("name", "cases"),
    [
        ("descend", CASES),
        pytest.param("de", [*CASES, "in_other_forms"], marks=pytest.mark.slow),
        pytest.param("auto", CASES[-1:], marks=pytest.mark.slow),
        pytest.param("auto", [*CASES[:-1], "in_other_forms"], marks=pytest.mark.exhaustive),
    ],
)
def test_searches_on_a_mesh_find_the_mean_of_the_right_data(name, cases):
    command = [sys.executable, "-m", "tests.run.devices.on_two_devices", name, *cases]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
