"""Whatever has happened before, a search gives what it would give with no cache."""

import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmonkey as jm

# A process applies each set of changes in turn, and prints the result of a search under each.
SCRIPT = """
import json, sys
from unittest import mock
import contextlib
import jax.numpy as jnp
import jaxmonkey as jm
from jaxmonkey.core import random
from jaxmonkey.methods.baselines import de

step, derive = jm.DE.step, random._derive
CHANGES = {
    "class": lambda: mock.patch.object(jm.DE, "step", lambda s, e, x, rng: step(s, e, x, rng.fold(1))),
    "helper": lambda: mock.patch.object(random, "_derive", lambda a, b, index: derive(b, a, index)),
    "inside jit": lambda: mock.patch.object(random, "u32", lambda n: jnp.uint32(n ^ 2)),
    "objective": lambda: mock.patch.dict(globals(), shape=jnp.abs),
}
shape = jnp.square
for changes in json.loads(sys.argv[1]):
    with contextlib.ExitStack() as stack:
        for name in changes:
            stack.enter_context(CHANGES[name]())
        print(jm.minimize(lambda x: shape(x - 0.3).sum(), [(-5, 5)] * 2, method="de", max_evals=300).fun)
"""
CHANGES = ["class", "helper", "inside jit", "objective"]


def process(searches, **environment):
    plain = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = [sys.executable, "-P", "-c", SCRIPT, json.dumps(searches)]
    return subprocess.check_output(command, env=plain | environment, text=True).split()


@pytest.fixture(scope="module")
def uncached():
    found = {}

    def result(changes):
        if changes not in found:
            found[changes] = process([changes], JAXMONKEY_CACHE_DIR="")[0]
        return found[changes]

    return result


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=pytest.mark.exhaustive if k else pytest.mark.slow) for k in range(6)]
)
def test_no_sequence_of_events_changes_a_result(seed, tmp_path, uncached):
    draw, own = random.Random(seed), tmp_path / "own"
    variants = [(), *((name,) for name in draw.sample(CHANGES, 2))]
    assert len(set(map(uncached, variants))) == len(variants)
    with_jaxs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for _ in range(4):
        searches = draw.choices(variants, k=3)
        found = process(searches, JAXMONKEY_CACHE_DIR=str(own), **draw.choice([{}, {}, with_jaxs]))
        assert found == list(map(uncached, searches))
        if draw.random() < 0.5 and (entries := sorted(own.iterdir())):
            entry = draw.choice(entries)
            entry.write_bytes(entry.read_bytes()[:-9])


@pytest.mark.slow
def test_a_zipped_install_is_known_by_its_code(tmp_path, uncached):
    def zipped(name):
        archive = shutil.make_archive(str(tmp_path / name), "zip", tmp_path / "source")
        return process([()], PYTHONPATH=archive, JAXMONKEY_CACHE_DIR=str(tmp_path / "own"))[0]

    package = tmp_path / "source" / "jaxmonkey"
    shutil.copytree(Path(jm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    assert zipped("installed") == uncached(())
    source = package / "core" / "random.py"
    source.write_text(source.read_text().replace("0x85EBCA6B", "0x85EBCA6D"))
    assert zipped("installed") != uncached(())
