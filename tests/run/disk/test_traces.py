import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmonkey as jm
from examples.own_method import Hiker
from jaxmonkey.core import engine
from jaxmonkey.run import driver
from jaxmonkey.run.disk import traces

BOX = jm.Box(-5, 5, shape=3)


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.fixture
def search(monkeypatch, tmp_path):
    """A search as if in a new process. It returns the answer, and whether it traced the iteration."""
    calls, advance = [], engine.advance
    monkeypatch.setattr(engine, "advance", lambda *arguments: calls.append(1) or advance(*arguments))
    monkeypatch.setattr(traces, "_folder", lambda: tmp_path)

    def run(fun=bowl, method="de", **options):
        jax.clear_caches()
        driver._compiled.clear()
        calls.clear()
        with traces.kept():
            result = jm.minimize(fun, BOX, method=method, max_evals=200, **options)
        return np.asarray(result.x).tolist(), bool(calls)

    yield run
    jax.clear_caches()


def test_a_kept_trace_gives_the_same_answer_without_tracing(search):
    answer = np.asarray(jm.minimize(bowl, BOX, method="de", max_evals=200).x).tolist()
    assert [search(), search()] == [(answer, True), (answer, False)]
    other, traced = search(method=jm.DE(weight=0.3), seed=1)
    assert other != answer
    assert not traced


def test_another_objective_method_or_library_is_traced_anew(search, monkeypatch):
    search()
    assert search(lambda x: ((x - 2) ** 2).sum())[1]
    assert search(method=jm.DE(boundary="clip"))[1]
    monkeypatch.setattr(traces, "_code", lambda: "edited")
    assert search()[1]


def test_a_damaged_trace_is_replaced(search, tmp_path):
    answer, _ = search()
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-100])
    assert [search(), search()] == [(answer, True), (answer, False)]


@pytest.mark.parametrize(
    ("fun", "chosen"),
    [
        (bowl, Hiker()),
        (bowl, jm.Polish(optax.sgd(0.1))),
        (jm.host(bowl), "de"),
        (lambda x: jax.debug.callback(lambda: None) or jnp.sum(x), "de"),
    ],
    ids=["own method", "optax", "host", "callback"],
)
def test_nothing_is_kept_of_code_that_could_change_unseen(search, tmp_path, fun, chosen):
    search(fun, chosen)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_repeated_command_reads_its_cache(tmp_path):
    """CMA-ES calls LAPACK, which a process that never traced the call must still load."""
    line = "-m jaxmonkey run --problem sphere --dim 3 --method cmaes --runs 4 --max-evals 300 --json"

    def run():
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        output = subprocess.check_output([sys.executable, *line.split()], env=environment)
        return json.loads(output)["x"], {p.name: p.stat().st_mtime_ns for p in tmp_path.glob("*/*")}

    first, second = run(), run()
    assert first == second
    assert sum(name.endswith("-trace") for name in first[1]) == 1
