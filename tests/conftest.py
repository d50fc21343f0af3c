import importlib
import os

# These tests spend their time compiling, and unoptimised code computes the same values.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would starve the other test workers

import jax
import pytest

import jaxmonkey as jm

jax.config.update("jax_enable_x64", True)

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
    named = dict(jm.METHODS)
    if references := metafunc.config.getoption("method"):
        pairs = [reference.split(":") for reference in references]
        named = {name: getattr(importlib.import_module(module), name) for module, name in pairs}
    # One worker takes all of a method's tests, so that they share compiled programs.
    cases = [pytest.param(cls(), id=name, marks=pytest.mark.xdist_group(name)) for name, cls in named.items()]
    metafunc.parametrize("method", cases, scope="module")


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    return _compilations
