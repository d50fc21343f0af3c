import os
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from examples.own_method import Hiker
from jaxmonkey.objective import identity, program
from jaxmonkey.run.disk import cache, compiler, compiling, library

BOX = jm.Box(-5, 5, shape=3)


def sphere(x):
    return ((x - 0.3) ** 2).sum()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMONKEY_CACHE_DIR", str(tmp_path / "kept"))
    monkeypatch.setattr(compiling, "_held", type(compiling._held)())
    return tmp_path / "kept"


@pytest.fixture
def afresh(folder, compilations):
    """Search as a new process would. Returns the best value, and how many programs were compiled."""

    def search(fun=sphere, method="pso"):
        compiling._held.clear()
        before = len(compilations)
        return float(jm.minimize(fun, BOX, method=method, max_evals=200).fun), len(compilations) - before

    return search


def test_a_kept_program_gives_the_same_result_and_a_damaged_one_is_made_again(folder, afresh):
    value, _ = afresh()
    assert afresh() == (value, 0)
    for k, path in enumerate(folder.iterdir()):
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2] if k % 2 else data[:-1] + bytes([data[-1] ^ 1]))
    assert afresh() == (value, 2)
    assert afresh() == (value, 0)


STEPS = [
    *((program, name) for name in ("_lowered", "_operation", "_jaxpr_digest", "constants")),
    (library, "Fingerprint"),
    *((library.Library, name) for name in ("code", "_find_patches")),
    (identity.Fingerprint, "_open"),
    *((compiler, name) for name in ("setting", "get_compile_options", "_processor")),
    (compiling, "Fingerprint"),
    *((compiling.serialize_executable, name) for name in ("serialize", "deserialize_and_load")),
    *((cache, name) for name in ("folder", "read", "write", "_checksum", "_trim", "atomic_write")),
]


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "step"), STEPS, ids=[step for _, step in STEPS])
def test_a_fault_in_any_step_of_the_key_or_the_cache_costs_only_time(
    owner, step, folder, afresh, monkeypatch
):
    def fail(*_, **__):
        faults.append(step)
        raise RuntimeError(step)

    faults, (value, _) = [], afresh(method="random")
    for entry in sorted(folder.iterdir(), key=os.path.getsize)[:-1]:  # so that it both reads and writes
        entry.unlink()
    program._digests.clear()
    monkeypatch.setattr(owner, step, fail)
    assert afresh(method="random")[0] == value
    assert faults


def test_the_library_as_it_is_imported_is_kept_and_a_patched_one_is_not(monkeypatch):
    assert library.library.code().portable
    for owner, name in (jm.DE, "step"), (jnp, "where"), (jm.DE.step, "__defaults__"):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, (1,))
            assert not library.library.code().portable
        assert library.library.code().portable


def test_a_new_objective_of_a_stepwise_method_compiles_only_itself(afresh):
    afresh(method="coordinate")
    assert afresh(lambda x: abs(x).sum(), "coordinate")[1] == 1
    assert afresh(jm.host(sphere), "coordinate")[1] == 0


def test_only_the_librarys_own_code_is_kept(folder, afresh):
    afresh(method=Hiker())
    assert not list(folder.glob("*"))


def test_the_name_of_a_program_covers_what_it_depends_on(folder, monkeypatch):
    def name(function=jm.Stream.split, leaf=1.0, options=()):
        compiling._held.clear()
        leaves, structure = jax.tree.flatten((leaf,))
        return compiling._remembered(
            lambda name: name, function, structure, jax.devices()[0], compiling._types(leaves), options
        )

    names = [name(), name(jm.Stream.fold), name(leaf=np.ones(2)), name(leaf=jm.DE()), name(leaf=jm.DE(9))]
    names.append(name(options=(("a", 1),)))
    with jax.default_matmul_precision("highest"):
        names.append(name())
    for part, value in ("jaxlib.__version__", "0"), ("os.cpu_count", os.getpid), ("_CORES_AT_IMPORT", (77,)):
        monkeypatch.setattr(f"jaxmonkey.run.disk.compiler.{part}", value)
        names.append(name())
    for variable in "XLA_FLAGS", "LIBTPU_INIT_ARGS":
        monkeypatch.setenv(variable, "--changed")
        names.append(name())
    assert None not in names
    assert len(set(names)) == len(names)
    assert name(lambda: None) is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs Unix's permissions")
def test_nothing_is_loaded_from_where_others_can_write(folder, monkeypatch):
    cache.write("entry", 1)
    assert cache.read("entry") == 1
    for path, unsafe, safe in (folder, 0o770, 0o700), (cache._path(folder, "entry"), 0o606, 0o600):
        path.chmod(unsafe)
        assert cache.read("entry") is None
        path.chmod(safe)
    monkeypatch.setattr(os, "getuid", lambda: 54321)
    assert cache.read("entry") is None


def test_it_can_be_turned_off_and_an_unusable_folder_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for setting in "", str(tmp_path / "file" / "below"):
        monkeypatch.setenv("JAXMONKEY_CACHE_DIR", setting)
        cache.write("entry", 1)
        assert cache.read("entry") is None
    monkeypatch.delenv("JAXMONKEY_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path.resolve() / "jaxmonkey"


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for age, name in enumerate("ab"):
        cache.write(name, os.urandom(1000))
        os.utime(cache._path(folder, name), (age, age))
    cache.read("a")
    cache.write("c", os.urandom(1000))
    assert [cache.read(name) is not None for name in "abc"] == [True, False, True]


def test_only_its_own_files_are_deleted(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    names = {
        "linear.programming.h5",
        "concert.program",
        ".notes.program.1.partial",
        "0" * 64 + ".program.bak",
    }
    for name in names:
        (cache.folder() / name).write_text("mine")
    cache.write("entry", 1)
    assert {path.name for path in folder.iterdir()} == names


def test_a_kept_program_that_fails_to_run_is_made_again(afresh, monkeypatch):
    def broken(*leaves):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function copy_fusion not found")

    value, _ = afresh(method="coordinate")
    with monkeypatch.context() as patch:
        patch.setattr(compiling.serialize_executable, "deserialize_and_load", lambda *_: broken)
        assert afresh(method="coordinate") == (value, 3)


def test_an_accelerators_flags_that_changed_since_the_start_cannot_be_known(monkeypatch):
    monkeypatch.setenv("LIBTPU_INIT_ARGS", "--changed")
    assert compiler.setting(types.SimpleNamespace(platform="tpu")) is None


def test_asktell_sees_an_edit_to_a_method(monkeypatch):
    class Scaled(jm.Method):
        factor = 0.5

        def init(self, search, rng):
            return search.evaluate(self.factor * jnp.ones((2, 3)))

        def step(self, search, state, rng):
            return search.evaluate(state.x)

    es = jm.AskTell(BOX, Scaled())
    assert es.ask(es.init(0))[0].max() == 0.5
    Scaled.factor = 2.0
    for each in es, jm.AskTell(BOX, Scaled()):
        assert each.ask(each.init(0))[0].max() == 2


def test_concurrent_writers_leave_a_whole_entry(folder):
    entries = [bytes([k]) * 100_000 + os.urandom(100_000) for k in range(4)]

    def write_and_read(entry):
        cache.write("entry", entry)
        return cache.read("entry")

    with ThreadPoolExecutor(4) as pool:
        assert all(found in entries for found in pool.map(write_and_read, entries * 5))


def test_programs_in_memory_are_bounded(folder, monkeypatch):
    monkeypatch.setattr(compiling, "MOST_HELD", 3)
    for size in range(1, 6):
        assert compiling.call(jnp.sum, np.ones(size)) == size
    assert len(compiling._held) == 3


@pytest.mark.slow
def test_a_new_process_runs_a_kept_program_that_calls_lapack(folder):
    script = "import jaxmonkey as jm; print(jm.minimize(lambda x: x @ x, [(-1, 2)] * 3, method='cmaes').fun)"
    first = subprocess.check_output([sys.executable, "-c", script])
    written = {path: path.stat().st_ino for path in folder.iterdir()}
    assert subprocess.check_output([sys.executable, "-c", script]) == first
    assert {path: path.stat().st_ino for path in folder.iterdir()} == written != {}


@pytest.mark.slow
def test_the_second_process_finds_the_defaults_programs(folder):
    script = "import jaxmonkey as jm; jm.minimize(lambda x: x @ x, [(-1, 2)] * 30, max_evals=100)"
    subprocess.check_call([sys.executable, "-c", script])
    written = set(folder.iterdir())
    subprocess.check_call([sys.executable, "-c", script])
    assert set(folder.iterdir()) == written != set()
