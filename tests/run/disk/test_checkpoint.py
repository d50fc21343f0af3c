import json
import os
import subprocess
import sys
import time

import chex
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmonkey as jm
from jaxmonkey.objective import identity


def rugged(x, centre):
    return ((x - centre) ** 2 + jnp.sin(9 * x)).sum()


CALL = {"fun": rugged, "bounds": [(-1, 1)] * 3, "method": "de", "args": (0.3,), "runs": 3, "max_iters": 15}


def solve(path, **change):
    return jm.minimize(**CALL | change, checkpoint=path)


@pytest.fixture
def path(tmp_path):
    solve(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def assert_refused(path, message, **change):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(path, **change)
    assert path.read_bytes() == before


def test_a_larger_budget_continues_the_search(path):
    (path.parent / ".run.npz.123.partial").write_text("left by a kill")
    chex.assert_trees_all_equal(solve(path), solve(None))
    chex.assert_trees_all_equal(solve(path, max_iters=40), solve(None, max_iters=40))
    assert [file.name for file in path.parent.iterdir()] == ["run.npz"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "ma"}, "different method"),
        ({"method": jm.DE(weight=0.123)}, "different method"),
        ({"bounds": [(-1, 2)] * 3}, "different box"),
        ({"bounds": [(-1, 1)] * 4}, "different dimension"),
        ({"integrality": True}, "different box"),
        ({"args": (0.4,)}, "different args"),
        ({"x0": np.zeros(3)}, "different x0"),
        ({"max_evals": 100}, "800 evaluations already"),
        ({"seed": 1}, "different seed"),
        ({"runs": 4}, "different runs"),
        ({"constraints": rugged}, "constraints"),
        ({"fun": lambda x, centre: rugged(x, centre) + 1e-6}, "another problem"),
    ],
)
def test_another_search_is_refused(path, change, message):
    assert_refused(path, message, **change)


def test_a_damaged_file_is_refused(path):
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content in (b"", b"my notes", whole[: len(whole) // 2], whole[:-10], bytes(flipped)):
        path.write_bytes(content)
        assert_refused(path, "damaged")
    np.savez(path, other=np.zeros(3))
    assert_refused(path, "not a checkpoint")


def test_a_newer_format_is_refused(path):
    np.savez(
        path,
        header=np.frombuffer(json.dumps({"format": "jaxmonkey checkpoint", "version": 99}).encode(), "u1"),
    )
    assert_refused(path, "newer")


def test_a_simulator_that_crashes_loses_nothing(tmp_path):
    calls = []

    def simulator(x, centre):
        return float(((x - centre) ** 2).sum())

    def crashing(x, centre):
        calls.append(x)
        if len(calls) == 1000:
            raise RuntimeError("out of licences")
        return simulator(x, centre)

    path = tmp_path / "run.npz"
    with pytest.raises(RuntimeError, match="licences"):
        solve(path, fun=jm.host(crashing))
    assert_refused(path, "another problem", fun=jm.host(lambda x, centre: 2 * simulator(x, centre)))
    chex.assert_trees_all_equal(solve(path, fun=jm.host(simulator)), solve(None, fun=jm.host(simulator)))


def test_schedules_and_optimisers_are_told_apart():
    def described(rate):
        return identity.settings(
            jm.MA(step_length=optax.cosine_decay_schedule(rate, 9), climb_rule=optax.sgd(0.1))
        )

    assert described(0.1) == described(0.1) != described(0.2)
    assert identity.settings(jm.MA(climb_rule=optax.sgd(0.1))) != identity.settings(
        jm.MA(climb_rule=optax.sgd(0.2))
    )


@pytest.mark.slow
def test_the_same_command_resumes_after_a_kill(tmp_path):
    path = tmp_path / "run.npz"
    options = "run --method de --problem rastrigin --dim 20 --max-iters 20000 --json"
    command = [sys.executable, "-m", "jaxmonkey", *options.split()]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen([*command, "--checkpoint", path], env=environment) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    with np.load(path) as file:
        assert file["tally.nit"][0, 1] < 20000
    resumed = json.loads(subprocess.check_output([*command, "--checkpoint", path], env=environment))
    whole = jm.minimize(jm.problems.get("rastrigin", 20), method="de", max_iters=20000)
    assert (resumed["x"], resumed["nfev"]) == ([whole.x.tolist()], [whole.nfev])


def test_resuming_calls_a_host_function_only_for_points_that_count(tmp_path):
    calls = []
    fun = jm.host(lambda x, centre: calls.append(x) or float(x @ x))
    solve(tmp_path / "run.npz", fun=fun, max_iters=2)
    assert solve(tmp_path / "run.npz", fun=fun, max_iters=4).nfev.sum() == len(calls)


def test_an_edit_anywhere_in_a_function_changes_its_digest():
    template = "def f(x, table={{{key!r}: 1}}):\n    return (lambda: x {sign} scale + len({text!r}))()"

    def digest(key="a", sign="+", text="a", scale=1):
        exec(template.format(key=key, sign=sign, text=text), module := {"scale": scale, "__name__": "model"})
        return identity.Fingerprint(module["f"]).digest

    assert digest() == digest()
    assert len({digest(), digest(key="b"), digest(sign="-"), digest(text="b"), digest(scale=2)}) == 5


def test_a_change_near_the_best_point_alone_is_noticed(tmp_path):
    def well(depth):
        return lambda x, centre: (x**2).sum() - depth * (abs(x).max() < 0.1)

    solve(tmp_path / "run.npz", fun=well(np.ones(1)), max_iters=40)
    assert_refused(tmp_path / "run.npz", "another problem", fun=well(np.zeros(1)), max_iters=40)
