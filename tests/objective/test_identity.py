"""After one edit to a function, no cache, checkpoint or store gives a result of the old one."""

import functools
import os
import re
import sqlite3
import subprocess
import sys
from types import ModuleType

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import pallas as pl

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.run.request import Request
from jaxmonkey.studies import cell_identity
from jaxmonkey.studies.cell_identity import Identity
from jaxmonkey.studies.store import Store

BOX, START = jm.Box(-99, 99, shape=2), np.array([0.25, 0.5])
HELPERS = """
GAIN = 1.5
def bend(x): return GAIN * x
def late(x): return x + 0.5
"""
MODEL = """
import dataclasses, functools, jax, numpy as np, jaxmonkey as jm
import edited_helpers as helpers

OFFSET, SLOPES = 0.5, np.array([1.0, 2.0])

class Base:
    share = 0.5
    def mix(self, x): return x * self.share

class Model(Base):
    __slots__ = ("slot",)
    def __init__(self): self.slot, self.weight, self.table = 0.25, 2.0, {"a": [1.0]}
    @property
    def level(self): return 0.75
    def __call__(self, x): return self.mix(x) * self.weight + self.slot + self.table["a"][0] + self.level

def closing(array): return lambda x: x + array
def add(x, y, z=0.5): return x + y + z
def square(x): return x * x + 0.25

array, model, bound = np.array([1.0, 2.0]), Model(), functools.partial(add, y=0.5)
shift = closing(array)

def push(x):
    from edited_helpers import late
    return late(helpers.bend(bound(shift(model(square(x)))))) + OFFSET

def value(x): return push(x).sum()

def backward(x, g): return (g * SLOPES,)
def ruled(x):
    rough = jax.custom_vjp(lambda x: -x.sum())
    rough.defvjp(lambda x: (-x.sum(), x), lambda x, g: backward(x, g))
    return rough(x)

class Own(jm.Method):
    def init(self, search, rng): return search.evaluate(push(search.start))[0], ()
    def step(self, search, state, rng): return search, state

class Field(jm.Method):
    move: object = None
    def init(self, search, rng): return search.evaluate(self.move(search.start))[0], ()
    def step(self, search, state, rng): return search, state
"""
EDITS = {
    "constant": "def square(x): return x * x + {}",
    "operator": "def square(x): return x * x - 0.25",
    "global": "OFFSET = {}",
    "helper": "helpers.bend = lambda x: {} * x",
    "helper's global": "helpers.GAIN = {}",
    "imported late": "helpers.late = lambda x: x + {}",
    "attribute": "model.weight = {}",
    "slot": "model.slot = {}",
    "nested attribute": "model.table['a'][0] = {}",
    "class attribute": "Base.share = {}",
    "inherited method": "Base.mix = lambda self, x: x + self.share",
    "special method": "Model.__call__ = lambda self, x: x * {}",
    "property": "Model.level = property(lambda self: {})",
    "closed-over array": "array[1] = {}",
    "default": "add.__defaults__ = ({},)",
    "partial": "bound.keywords['y'] = {}",
}
RULE_EDITS = {"rule": "def backward(x, g): return (g * SLOPES * {},)", "rule's array": "SLOPES[0] = {}"}


class Once(jm.Method):
    def init(self, search, rng):
        return search.evaluate(search.start)[0], ()

    def step(self, search, state, rng):
        return search, state


class Slope(Once):
    def init(self, search, rng):
        search, _, slope = search.gradient(search.start[0])
        return search.evaluate(slope[None])[0], ()


def total(x):
    return x.sum()


def through_callback(model):
    def fun(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(model.value, shape, x, vmap_method="sequential")

    return fun


# For each use of the edited code: the objective, the method, and the value that the search must report.
USES = {
    "traced": lambda m: (m.value, Once(), m.value(START)),
    "vectorized": lambda m: (jm.vectorized(lambda x: m.push(x).sum(1)), Once(), m.value(START)),
    "host": lambda m: (jm.host(m.value), Once(), m.value(START)),
    "callback": lambda m: (through_callback(m), Once(), m.value(START)),
    "method": lambda m: (total, m.Own(), m.value(START)),
    "field": lambda m: (total, m.Field(m.push), m.value(START)),
    "derivative": lambda m: (m.ruled, Slope(), -m.backward(START, 1.0)[0].sum()),
}


@pytest.fixture
def load(monkeypatch):
    def load():
        for name, text in ("edited_helpers", HELPERS), ("edited_model", MODEL):
            monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
            exec(text, vars(module))
        return module

    return load


def edit(model, text, seed):
    exec(text.format(np.random.default_rng(seed).uniform(2.5, 3)), vars(model))


def cell(use, model):
    fun, method, _ = USES[use](model)
    return studies.Cell(method, jm.Problem(fun, BOX), runs=1, max_iters=0, x0=START, method_label="m")


def edits_for(use):
    return RULE_EDITS if use == "derivative" else EDITS


@pytest.mark.parametrize("use", USES)
def test_every_edit_gives_a_cell_another_key_and_nothing_else_does(use, load):
    before = Identity(cell(use, load())).key
    for seed, (name, text) in enumerate(edits_for(use).items()):
        model = load()
        assert Identity(cell(use, model)).key == before
        edit(model, text, seed)
        assert Identity(cell(use, model)).key != before, name


@pytest.mark.parametrize(
    "seed",
    [
        0,
        *(pytest.param(s, marks=pytest.mark.slow if s < 2 else pytest.mark.exhaustive) for s in range(1, 16)),
    ],
)
@pytest.mark.parametrize("use", USES)
def test_no_cache_checkpoint_or_store_gives_a_result_of_the_old_function(use, seed, load, tmp_path):
    def search(**options):
        fun, method, _ = USES[use](model)
        return jm.minimize(fun, BOX, method=method, x0=START, max_iters=0, **options).fun

    def stored():
        return next(iter(studies.run([cell(use, model)], tmp_path / "study"))).values[0]

    model, path, texts = load(), tmp_path / "run.npz", list(edits_for(use).values())
    old = USES[use](model)[2]
    assert [search(checkpoint=path), search(checkpoint=path), stored()] == pytest.approx([old] * 3)
    order = np.random.default_rng(list(USES).index(use)).permutation(len(texts))
    edit(model, texts[order[seed % len(texts)]], seed)
    new = USES[use](model)[2]
    assert new != pytest.approx(old)
    assert [search(), stored()] == pytest.approx([new] * 2)
    with pytest.raises(ValueError, match=r"another (problem|search)"):
        search(checkpoint=path)


def test_values_that_look_alike_are_told_apart():
    def swapped(b, a):
        return a - b

    values = [
        *(0, 0.0, -0.0, False, "0", b"0", None, [[1], 2], [[1, 2]], {"a": 1}, {"b": 1}, {1}, {2}),
        *(
            np.zeros(2),
            np.zeros(2, int),
            np.zeros((2, 1)),
            np.array([0, 0], object),
            np.array([0, 1], object),
        ),
        *(
            np.ma.array([0, 0], mask=[0, 1]),
            np.ma.array([0, 0], mask=[1, 0]),
            re.compile("a"),
            re.compile("b"),
        ),
        *(np.sin, np.cos, jnp.sin, jnp.cos, jax.jit(total), jax.jit(swapped), functools.cache(total)),
        *(
            swapped,
            lambda a, b: a - b,
            np.vectorize(total),
            np.random.default_rng(0),
            np.random.default_rng(1),
        ),
    ]
    prints = list(map(Fingerprint, values))
    assert len({found.digest for found in prints}) == len(values)
    assert not any(found.unread for found in prints)


def program(fun):
    return Request.read(fun, BOX, "de").task(())[0].objective.function.program


def test_digests_are_the_same_in_another_process(load):
    script = (
        "import sys, types, jax, jaxmonkey as jm; jax.config.update('jax_enable_x64', True)\n"
        f"for name, text in ('edited_helpers', {HELPERS!r}), ('edited_model', {MODEL!r}):\n"
        "    m = sys.modules[name] = types.ModuleType(name); exec(text, vars(m))\n"
        "task, _ = jm.run.request.Request.read(m.ruled, jm.Box(-99, 99, shape=2)).task(())\n"
        "print(jm.objective.identity.Fingerprint((m.Own(), {'a', 'b', 'c'})).digest)\n"
        "print(task.objective.function.program.digest.hex())"
    )
    there = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": "7"})
    model = load()
    here = [Fingerprint((model.Own(), {"a", "b", "c"})).digest, program(model.ruled).digest.hex()]
    assert there.decode().split() == here


def test_a_program_is_portable_only_if_its_digest_shows_all_of_it(load):
    assert program(jm.noisy(lambda x, key: jax.nn.relu(x + jax.random.normal(key)).sum())).portable
    assert not program(through_callback(load())).portable
    assert not program(lambda x: eqxi.nonbatchable(x).sum()).portable


def test_a_custom_batching_rule_is_part_of_a_program():
    def ruled(factor):
        fun = jax.custom_batching.custom_vmap(total)
        fun.def_vmap(lambda size, batched, x: (factor * x.sum(1), True))
        return program(fun)

    assert ruled(1.0) != ruled(2.0)


def test_a_new_python_number_does_not_compile(compilations):
    def search(c):
        def fun(x):
            return jnp.where(x > c, (x - c) ** 2, c * jnp.clip(x, -c, c)).sum()

        assert jm.minimize(fun, BOX, method=Once(), x0=START, max_iters=0).fun == pytest.approx(fun(START))

    search(0.3)
    before = len(compilations)
    search(0.4)
    assert len(compilations) == before
    assert program(lambda x: (x**2.5).sum()) != program(lambda x: (x**3.5).sum())


def test_what_cannot_be_read_is_checked_by_its_values(tmp_path):
    database = sqlite3.connect(":memory:", check_same_thread=False)
    database.execute("create table t as select 1.0 as c")
    fun = jm.host(lambda x: x.sum() * database.execute("select c from t").fetchone()[0])
    entry = studies.Cell(Once(), jm.Problem(fun, BOX), runs=1, max_iters=0, x0=START)
    options = {"method": Once(), "x0": START, "max_iters": 0, "checkpoint": tmp_path / "run.npz"}
    studies.run([entry], tmp_path)
    assert jm.minimize(fun, BOX, **options).fun == jm.minimize(fun, BOX, **options).fun
    assert Identity(entry).recall(Store(tmp_path).read) is not None
    database.execute("update t set c = 2")
    assert Identity(entry).recall(Store(tmp_path).read) is None
    with pytest.raises(ValueError, match="another problem"):
        jm.minimize(fun, BOX, **options)
    database.close()


def test_an_edited_noisy_host_function_does_not_resume(load, tmp_path):
    model = load()
    fun = jm.host(jm.noisy(lambda x, key: model.value(x)))
    search = functools.partial(jm.minimize, fun, BOX, method=Once(), x0=START, max_iters=0)
    assert search(checkpoint=tmp_path / "run.npz").fun == search(checkpoint=tmp_path / "run.npz").fun
    edit(model, EDITS["helper"], 0)
    with pytest.raises(ValueError, match="noisy"):
        search(checkpoint=tmp_path / "run.npz")


def released_key(identity, release):
    return [key for key, _ in identity._keys(lambda key: None)][-release]


@pytest.mark.parametrize(("use", "found"), [("host", True), ("field", False), ("derivative", False)])
def test_a_cell_under_the_first_releases_key_is_used_if_it_is_shown_to_be_the_same(
    use, found, load, tmp_path
):
    model, store = load(), Store(tmp_path)
    studies.run([cell(use, model)], tmp_path)
    first = Identity(cell(use, model))
    store.path(first.key).rename(store.path(cell_identity._key(first._first_settings)))
    assert (first.recall(store.read) is not None) == found
    edit(model, EDITS["helper"], 0)
    assert Identity(cell(use, model)).recall(store.read) is None


def exported(centre):
    model = jax.export.export(jax.jit(lambda x: ((x - centre) ** 2).sum()))(START)
    return jm.vectorized(lambda x: jax.lax.map(model.call, x))


def with_setting(choice):
    def fun(x):
        with jax.threefry_partitionable(bool(choice)):
            return (x * jax.random.uniform(jax.random.key(0), (2,))).sum()

    return fun


def with_index_map(block):
    def copy(given, out):
        out[...] = given[...]

    specs = {"in_specs": [pl.BlockSpec((1,), lambda i: block)], "out_specs": pl.BlockSpec((1,), lambda i: i)}
    call = pl.pallas_call(copy, jax.ShapeDtypeStruct((1,), float), grid=(1,), interpret=True, **specs)
    return lambda x: call(x)[0]


def with_inner_array(k):
    inner = jax.jit(lambda x: x @ np.arange(200.0).reshape(2, 100) ** k)
    return lambda x: inner(x).sum()


@pytest.mark.parametrize("make", [exported, with_setting, with_index_map, with_inner_array])
def test_what_a_printed_jaxpr_leaves_out_is_seen(make, tmp_path):
    def entry(fun):
        return studies.Cell(Once(), jm.Problem(fun, BOX), runs=1, max_iters=0, x0=START)

    def search(fun, **options):
        return jm.minimize(fun, BOX, method=Once(), x0=START, max_iters=0, **options).fun

    old, new = make(0), make(1)
    true = new(START[None])[0] if make is exported else new(START)
    assert program(old) == program(make(0)) != program(new)
    assert search(old, checkpoint=tmp_path / "run.npz") != search(new) == pytest.approx(true)
    with pytest.raises(ValueError, match="another problem"):
        search(new, checkpoint=tmp_path / "run.npz")

    studies.run([entry(old)], tmp_path)
    store, stored = Store(tmp_path), Identity(entry(old))
    assert Identity(entry(new)).recall(store.read) is None
    store.path(stored.key).rename(store.path(released_key(stored, 3)))
    assert Identity(entry(new)).recall(store.read) is None
    assert Identity(entry(old)).recall(store.read) is not None


def test_stop_gradient_is_seen_though_it_lowers_to_nothing():
    assert program(lambda x: x @ jax.lax.stop_gradient(x)) != program(lambda x: x @ x)
