import os
from types import SimpleNamespace

import psutil
import pytest

from jaxmonkey.run.devices import hardware

CPU = SimpleNamespace(memory_stats=lambda: None)
V1 = """1 0 0:1 {root} {top}/memory rw - cgroup cgroup rw,memory
2 0 0:2 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct"""
V2 = "1 0 0:1 {root} {top} rw shared:9 - cgroup2 cgroup2 rw"
NO_LIMIT = 2**63 - 4096


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 10^12 bytes, with these cgroups."""

    def build(mounts="", root="/", groups=None, files=None):
        top = tmp_path / "sys fs"
        for name, text in (files or {}).items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")
        if groups:
            (tmp_path / "cgroup").write_text(groups)
            (tmp_path / "mountinfo").write_text(mounts.format(root=root, top=str(top).replace(" ", r"\040")))
        return hardware.cores(), hardware.memory(CPU)

    monkeypatch.setattr(hardware, "PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**12))
    return build


def test_the_limits_of_a_job_hold_for_the_steps_inside_it(machine):
    files = {
        "slurm/job/memory.max": 5000,
        "slurm/job/cpu.max": "250000 100000",
        "slurm/job/step/memory.max": "max",
        "slurm/job/step/cpu.max": "max 100000",
        "slurm/other/memory.max": 1,
    }
    assert machine(V2, "/", "0::/slurm/job/step", files) == (3, 5000)


@pytest.mark.parametrize(("root", "folder"), [("/", "docker/a/"), ("/docker/a", "")])
def test_version_1_is_read_from_outside_and_inside_a_container(machine, root, folder):
    files = {
        "memory/memory.limit_in_bytes": NO_LIMIT,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
    } | {
        f"memory/{folder}memory.limit_in_bytes": 7000,
        f"cpu/{folder}cpu.cfs_quota_us": 50000,
        f"cpu/{folder}cpu.cfs_period_us": 100000,
    }
    assert machine(V1, root, "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/", files) == (1, 7000)


def test_a_system_without_cgroups_or_rlimits_has_its_real_size(machine, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: [0, 1, 2], raising=False)
    assert machine() == (3, 10**12)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system does not limit the address space")
def test_a_limit_on_the_address_space_leaves_what_is_not_mapped(machine):
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**33, before[1]))
    try:
        assert machine()[1] == pytest.approx(2**33, rel=0.1)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
