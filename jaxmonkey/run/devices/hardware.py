"""The cores and the memory that this process may use: the least that any limit on it allows."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

PROC = Path("/proc/self")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    else:
        process = _psutil().Process()
        allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
    quotas = []
    for group in _control_groups(PROC, "cpu"):
        pair = _numbers(group / "cpu.max") or _numbers(
            group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        )
        if pair and pair[0] > 0:
            quotas.append(math.ceil(pair[0] / pair[1]))
    return min([allowed or 1, *quotas])


def memory(device: Any) -> int:
    """The bytes that a device can hold."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [_psutil().virtual_memory().total, *_address_space()]
    for group in _control_groups(PROC, "memory"):
        limits += _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def _address_space() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. XLA maps a gigabyte or more before it does any work."""
    psutil = _psutil()
    if not hasattr(psutil, "RLIMIT_AS"):  # neither Windows nor macOS enforces them
        return
    process = psutil.Process()
    for kind, used in (psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data"):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield max(0, limit - getattr(process.memory_info(), used))


@functools.cache
def _control_groups(proc: Path, controller: str) -> list[Path]:
    """The folders of this process's cgroups, of either version, and all above them: each may set a limit."""
    folders: list[Path] = []
    with contextlib.suppress(OSError):  # not Linux
        entries = (line.split(":", 2) for line in (proc / "cgroup").read_text(errors="replace").splitlines())
        paths = {name: PurePosixPath(path) for _, names, path in entries for name in names.split(",")}
        for line in (proc / "mountinfo").read_text(errors="replace").splitlines():
            mount, _, system = (part.split() for part in line.partition(" - "))
            if system[0] == "cgroup2" or (system[0] == "cgroup" and controller in system[-1].split(",")):
                path = paths.get("" if system[0] == "cgroup2" else controller, PurePosixPath("/"))
                root, top = (re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), p) for p in mount[3:5])
                # A container may have its own group mounted as the top.
                inner = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
                folders += [Path(top, part) for part in (inner, *inner.parents)]
    return folders


def _numbers(*files: Path) -> list[int]:
    """The numbers in some files. There are none if a file is missing, or says "max"."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _psutil() -> Any:
    import psutil  # here, to keep `import jaxmonkey` quick

    return psutil
