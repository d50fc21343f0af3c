"""The compiler's setting: the versions, flags and processor on which a compiled program depends."""

import contextlib
import functools
import importlib.metadata
import os
import platform
import sys
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.backend import get_compile_options

COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "PJRT_NPROC", "NPROC")


def setting(device: Any) -> tuple | None:
    """All that XLA reads when it compiles for `device`, or None if that cannot be known."""
    variables = [os.environ.get(name) for name in COMPILER_VARIABLES]
    # An accelerator's plugin reads its flags once, when it starts, and does not say what it read.
    if device.platform != "cpu" and variables != [_first_environment().get(n) for n in COMPILER_VARIABLES]:
        return None
    flags_in_force = get_compile_options(1, 1).SerializeAsString()
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, _optax_version()
    hardware = device.device_kind, device.client.platform_version, device.client.device_count()
    return versions, hardware, variables, flags_in_force, _CORES_AT_IMPORT, _cores(), _processor()


@functools.cache
def _optax_version() -> str:
    return importlib.metadata.version("optax")  # without importing it, which is slow


@functools.cache
def _first_environment() -> dict[str, str]:
    """The environment with which the process started."""
    import psutil  # here, to keep `import jaxmonkey` quick

    return psutil.Process().environ()


def _cores() -> tuple[int | None, ...]:
    """XLA splits a large kernel among the cores that it may use, which changes the order of a sum."""
    return os.cpu_count(), len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None


_CORES_AT_IMPORT = _cores()


@functools.cache
def _processor() -> tuple:
    """Its features. Where the system does not list them, the machine's name stands in."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = iter(file.readline, "\n")
        fields = "model name", "flags", "Features", "CPU part", "CPU implementer"
        if found := [line for _, line in zip(range(100), first, strict=False) if line.startswith(fields)]:
            return platform.machine(), *found
    return platform.machine(), platform.processor(), platform.node()
