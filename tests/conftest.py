import gc
import importlib
import importlib.metadata
import os
import signal
import tempfile
from pathlib import Path

# These tests spend their time compiling, and unoptimised code computes the same values.
XLA_FLAGS = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # later versions have only the slower emitters
    XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", XLA_FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would starve the other test workers

# The workers of one run share programs, and leave the user's own cache alone.
if "JAXMONKEY_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxmonkey-tests-")
    os.environ["JAXMONKEY_CACHE_DIR"] = _cache.name

import jax
import pytest

import jaxmonkey as jm
from examples.own_method import Hiker

jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with Ctrl-C ignored

# Nearly every test in these files compiles a large program of its own.
MANY_PROGRAMS = {
    *(
        "constrained_default",
        "evaluation_cache",
        "groups",
        "identity",
        "implicit_diff",
        "migration",
        "models",
    ),
    *(
        "options_together",
        "samples",
        "scipy_method",
        "simulators",
        "study_processes",
        "wide_batch",
        "wide_layout",
    ),
}

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _compilations.append(event) if event.endswith("backend_compile_duration") else None
    )
)


def pytest_addoption(parser):
    parser.addoption(
        "--method",
        action="append",
        metavar="MODULE:CLASS",
        help="run the contract suite on this method, in place of those in jm.METHODS",
    )


def pytest_generate_tests(metafunc):
    if "method" not in metafunc.fixturenames:
        return
    named = {**jm.METHODS, "example": Hiker}
    if references := metafunc.config.getoption("method"):
        pairs = [reference.split(":") for reference in references]
        named = {name: getattr(importlib.import_module(module), name) for module, name in pairs}
    # One worker takes all of a method's tests, so that they share compiled programs.
    cases = [pytest.param(cls(), id=name, marks=pytest.mark.xdist_group(name)) for name, cls in named.items()]
    metafunc.parametrize("method", cases, scope="module")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Compiling is what takes the time, so most methods get one program in CI: that for a host function.

    All unmarked tests of the contract share it, and so do those of the released checkpoints.
    """
    for item in items:
        if item.path.stem.removeprefix("test_") in MANY_PROGRAMS:
            item.add_marker("slow")
        if "method" not in item.fixturenames or item.config.getoption("method"):
            continue
        name = item.get_closest_marker("xdist_group").args[0]
        if item.get_closest_marker("own_program"):
            item.add_marker("slow" if name in ("auto", "maga") else "exhaustive")
        elif item.get_closest_marker("second_program"):
            if name not in ("de", "maga", "example"):
                item.add_marker("slow" if name == "auto" else "exhaustive")
        elif name not in ("auto", "de", "maga", "example"):
            item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # spares the collector the modules, which it would walk thousands of times


@pytest.fixture(autouse=True)
def _free_old_programs():
    """Each program takes hundreds of memory maps, and XLA aborts when Linux's 65,530 are used up."""
    before, maps = len(_compilations), Path("/proc/self/maps")
    yield
    if len(_compilations) > before and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    return _compilations
