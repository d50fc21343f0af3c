"""Real child processes: a kill, several devices, and jax.distributed on loopback."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import study_parts

from jaxmonkey import studies
from jaxmonkey.studies import study_file

HERE = Path(__file__).parent


@contextlib.contextmanager
def child(code, *arguments, **variables):
    elsewhere = ("proxy", "slurm", "ompi")  # nothing may lead a child away from this machine
    environment = {k: v for k, v in os.environ.items() if not any(word in k.lower() for word in elsewhere)}
    environment |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", **variables}
    environment["PYTHONPATH"] = os.pathsep.join([str(HERE), str(HERE.parents[1])])
    command = [sys.executable, "-c", code, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_study_resumes_to_the_same_results(tmp_path):
    killed, alone = tmp_path / "killed", tmp_path / "alone"
    code = "import sys, study_parts; study_parts.run_fragile(sys.argv[1])"
    with child(code, killed, STUDY_TEST_SIGNAL="SIGKILL") as process:
        _, errors = process.communicate(timeout=300)
    assert process.returncode == -signal.SIGKILL, errors
    saved = {path: path.stat().st_mtime_ns for path in (killed / "cells").iterdir()}
    assert len(saved) == 2
    study_parts.run_fragile(killed)
    study_parts.run_fragile(alone)
    assert (killed / "runs.csv").read_bytes() == (alone / "runs.csv").read_bytes()
    assert len(list((killed / "cells").iterdir())) == 4
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


def test_five_runs_on_two_devices_are_those_of_one():
    code = """if True:
        import json, jax, study_parts
        sharded, shard_map = [], jax.shard_map
        jax.shard_map = lambda *a, mesh, **k: sharded.append(mesh.size) or shard_map(*a, mesh=mesh, **k)
        result = study_parts.run(runs=5, tolerance=1e-3).outcomes[0].result
        print(json.dumps([sharded, result.x.tolist(), result.nfev.tolist()]))
    """
    with child(code, JAX_NUM_CPU_DEVICES="2") as process:
        output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    sharded, x, nfev = json.loads(output)
    one = study_parts.run(runs=6, tolerance=1e-3).outcomes[0].result
    assert set(sharded) == {2}
    assert nfev == one.nfev[:5].tolist()
    np.testing.assert_allclose(x, one.x[:5], rtol=1e-12)


def test_two_processes_share_a_study(tmp_path):
    parts, file = Path(study_parts.__file__).as_posix(), tmp_path / "study.toml"
    methods = ", ".join(f"{{ method = '{parts}:Scatter', reach = 0.{k} }}" for k in range(1, 5))
    file.write_text(
        f"methods = [{methods}]\nproblems = ['{parts}:bowl', {{ problem = '{parts}:broken', host = true }}]\n"
        "dims = 2\nruns = 6\nbounds = [-1, 1]\nargs = [0.25]\nmax_evals = 200"
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    job |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    job["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    code = """if True:
        import sys
        from jaxmonkey.cli import main
        from jaxmonkey.studies import grids, store
        save = store.Store.save
        store.Store.save = lambda *given: print("saved", given[1]) or save(*given)
        grids.write_report = lambda *given: print("reported")
        sys.exit(main(sys.argv[1:]))
    """
    arguments = "study", file, "--out", tmp_path / "shared", "--distributed"
    with (
        child(code, *arguments, **job, SLURM_PROCID="0") as first,
        child(code, *arguments, **job, SLURM_PROCID="1") as second,
    ):
        outputs, errors = zip(*(process.communicate(timeout=300) for process in (first, second)), strict=True)
    assert all("4 of 8 cells failed" in text for text in errors), errors
    assert [(text.count("saved"), text.count("reported")) for text in outputs] == [(2, 1), (2, 0)]
    with pytest.warns(studies.CellFailed):
        studies.study(**study_file.read(file), out=tmp_path / "alone", report=False)
    assert (tmp_path / "shared/runs.csv").read_bytes() == (tmp_path / "alone/runs.csv").read_bytes()


def test_the_manuals_script_runs_as_two_processes(tmp_path, monkeypatch):
    page = (HERE.parents[1] / "docs" / "distributed.md").read_text("utf-8")
    (script,) = re.findall(r"^```py\n(.*?)^```", page, re.M | re.S)
    with socket.create_server(("127.0.0.1", 0)) as probe:  # the page's own port may be taken
        script, changes = re.subn(r"127\.0\.0\.1:\d+", f"127.0.0.1:{probe.getsockname()[1]}", script)
    assert changes == 1
    monkeypatch.chdir(tmp_path)
    with child(script, 0) as first, child(script, 1) as second:
        errors = [process.communicate(timeout=300)[1] for process in (first, second)]
    assert (first.returncode, second.returncode) == (0, 0), errors
    assert len(studies.load("shared").outcomes) == 4
