"""Compiles the library's functions. The latest programs stay in memory, and those of its own code on disk."""

import collections
import contextlib
import dataclasses
import functools
import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state

from jaxmonkey.core import engine
from jaxmonkey.core.meshes import ambient, varying
from jaxmonkey.core.task import State, Task, numpy_rules
from jaxmonkey.core.xla.options import compile_with
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.run import debugging
from jaxmonkey.run.disk import cache, compiler
from jaxmonkey.run.disk.library import library

# Each takes some hundreds of a process's 65,530 memory maps.
MOST_HELD = 48

_held: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


class _Type(NamedTuple):
    """Of a leaf. A `jax.ShapeDtypeStruct` is too slow to make, hash and compare in each call."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool
    sharding: Any

    def struct(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak_type, sharding=self.sharding)


@dataclasses.dataclass(frozen=True)
class Executable:
    ready: Callable[[], Any]  # waits for the compiler
    calls_lapack: bool = True

    @functools.cached_property
    def flat(self) -> Callable[..., Any]:
        """It takes the leaves of the arguments."""
        return self.ready()

    def __call__(self, *arguments: Any) -> Any:
        return self.flat(*jax.tree.leaves(arguments))


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as `jax.jit` would give it."""
    staged = is_staged(arguments)
    with ambient.entered(ambient.missing(arguments), staged):
        if staged or ambient.current() is not None:
            return varying.called(_jitted(function), *arguments)
    return compiled(function, arguments)(*arguments)


class Dispatcher:
    """`call` for one function in a loop. An eager call like the last one goes straight to its program."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._last: tuple[Any, Any] = None, None

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        # Under a trace, only the abstract mesh can be read.
        mesh = jax.sharding.get_abstract_mesh()
        setting = structure, get_opaque_trace_state(), mesh, library.edits
        last_setting, program = self._last
        if setting == last_setting:
            with contextlib.suppress(TypeError, ValueError):  # it refuses other types and devices
                return program(*leaves)
        if is_staged(arguments) or ambient.current() is not None or ambient.missing(arguments) is not None:
            return call(self.function, *arguments)
        program = compiled(self.function, arguments).flat
        outputs = program(*leaves)
        self._last = setting, program
        return outputs


def is_staged(arguments: Any) -> bool:
    """Whether a call with these is traced. Inside `jit` or `scan` it is, even if all are concrete."""
    return is_traced((arguments, jax.device_put(np.False_)))


def compiled(
    function: Callable[..., Any], arguments: tuple, options: Mapping[str, Any] | None = None, spent: int = 0
) -> Executable:
    """`function` for arguments of these types and places. A leaf may be a `jax.ShapeDtypeStruct`.

    The last `spent` leaves may be overwritten.
    XLA works on a thread of its own, so that the caller can trace the next function meanwhile.
    """
    leaves, structure = jax.tree.flatten(arguments)
    flat, options = _flat(function, structure), dict(options or {})
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return Executable(lambda: flat)
    types = _types(leaves)
    devices = {device for each in types if each.sharding for device in each.sharding.device_set}
    device = next(iter(devices), _default_device())

    def compile_in_background(name: str | None) -> Executable:
        jitted = jax.jit(flat, donate_argnums=range(len(types) - spent, len(types)))
        lowered = jitted.lower(*map(_Type.struct, types))
        # What JAX's own cache has loaded cannot be serialised again: the copy lacks its machine code.
        keeps = not jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        pool = ThreadPoolExecutor(1, thread_name_prefix="jaxmonkey-compile")
        program = pool.submit(compile_with, lowered, options)
        text = lowered.as_text()
        calls_lapack, calls_python = "lapack_" in text, "callback" in text
        stored = pool.submit(_stored, program, name if keeps and not calls_python else None, calls_lapack)
        pool.shutdown(wait=False)
        return Executable(stored.result, calls_lapack)

    def make(name: str | None) -> Executable:
        if name is None or len(devices) > 1:
            return compile_in_background(None)
        program, calls_lapack = _loaded(name, device)
        if program is None:
            return compile_in_background(name)
        settings = debugging.thread_settings()

        def compile_again() -> Any:
            with settings():  # the first run may be on another thread
                return compile_in_background(name).flat

        stored = _Stored(program, compile_again, spent)
        return Executable(lambda: stored, calls_lapack)

    return _remembered(make, function, structure, device, types, tuple(options.items()), spent)


def wait(*programs: Executable) -> list[Callable[..., Any]]:
    return [program.flat for program in programs]


def shapes(function: Callable[..., Any], arguments: tuple) -> Any:
    """`jax.eval_shape`. Tracing a method takes longer than a short search."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(each._replace(sharding=None) for each in _types(leaves))

    def make(name: str | None) -> Any:
        with _optional("read the cache"):
            if (entry := cache.read(name)) is not None:
                return entry
        shaped = jax.eval_shape(_flat(function, structure), *map(_Type.struct, types))
        shaped = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shaped)
        with _optional("write to the cache"):
            cache.write(name, shaped)
        return shaped

    return _remembered(make, function, structure, _default_device(), types, "shapes")


def state_shapes(task: Task) -> State:
    alone = dataclasses.replace(task, objective=dataclasses.replace(task.objective, devices=1))
    arguments = engine.outline(alone), np.zeros(2, np.uint32), np.int32(0)
    if jax.sharding.get_abstract_mesh().manual_axes:  # within `shard_map`, a type is more than a shape
        return jax.eval_shape(engine.begin, *varying.retyped(arguments))
    return shapes(engine.begin, arguments)


def _remembered(
    make: Callable[[str | None], Any], function: Any, structure: Any, device: Any, *facts: Any
) -> Any:
    """`make(name)`, where the name stands for all that it depends on, or is None if nothing can."""
    mesh = jax.sharding.get_abstract_mesh()
    settings = repr(sorted(jax.config.values.items()))
    context = function, structure, device, None if mesh.empty else mesh, settings
    key = context, facts
    with _optional("look for a program in memory"), _lock:
        if (entry := (key, library.edits)) in _held:
            _held.move_to_end(entry)
            return _held[entry]
    name = None
    with _optional("name a program"):
        # As text, since a fingerprint tells a dtype that came from disk from the equal one of NumPy's.
        found = Fingerprint((library.code(), setting := compiler.setting(device), context, repr(facts)))
        name = None if setting is None or found.own or found.unread else found.digest
    made = make(name)
    with _optional("keep a program in memory"), _lock:
        _held[key, library.edits] = made
        while len(_held) > MOST_HELD:
            _held.popitem(last=False)
    return made


@contextlib.contextmanager
def _optional(action: str) -> Iterator[None]:
    """The cache only saves time, so whatever goes wrong with it, the search compiles and goes on."""
    try:
        yield
    except Exception as error:
        logging.getLogger("jaxmonkey").debug("Could not %s: %r", action, error)


def _stored(compiling: Future, name: str | None, calls_lapack: bool) -> Any:
    program = compiling.result()
    with _optional("write to the cache"):
        if name and cache.folder():
            cache.write(name, (serialize_executable.serialize(program), calls_lapack))
    return program


def _loaded(name: str, device: Any) -> tuple[Any, bool]:
    """The stored program, or None; and whether it calls LAPACK."""
    with _optional("load a program"):
        if (entry := cache.read(name)) is not None:
            (data, inputs, outputs), calls_lapack = entry
            if calls_lapack:  # JAX finds LAPACK's routines when it first lowers a call to one for a CPU
                matrix = jax.ShapeDtypeStruct((1, 1), np.float32)
                jax.jit(jnp.linalg.cholesky).trace(matrix).lower(lowering_platforms=(device.platform,))
            program = serialize_executable.deserialize_and_load(
                data, inputs, outputs, device.client, [device]
            )
            return program, calls_lapack
    return None, False


class _Stored:
    """A program from disk, which is compiled again if its first run fails.

    No stored program calls back to Python, so running it twice has no other effect.
    """

    def __init__(self, program: Any, compile_again: Callable[[], Any], donated: int) -> None:
        self._program, self._compile_again, self._donated = program, compile_again, donated
        self._has_run = False

    def __call__(self, *leaves: Any) -> Any:
        if self._has_run:
            return self._program(*leaves)
        kept = len(leaves) - self._donated
        copies = [jax.device_put(leaf, may_alias=False) for leaf in leaves[kept:]]
        try:
            outputs = jax.block_until_ready(self._program(*leaves[:kept], *copies))
        except Exception:
            self._program = self._compile_again()
            outputs = self._program(*leaves)
        self._has_run = True
        return outputs


def _flat(function: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    @numpy_rules()
    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__
    return flat


@functools.cache
def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(numpy_rules()(function))


def _types(leaves: Sequence[Any]) -> tuple[_Type, ...]:
    """Those on the default device have no sharding, so that results stay free to move."""
    default = {_default_device()}

    def of(leaf: Any) -> _Type:
        fixed = not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", True)
        kind, place = jax.typeof(leaf), getattr(leaf, "sharding", None) if fixed else None
        placed = place is not None and place.device_set != default
        return _Type(kind.shape, kind.dtype, kind.weak_type, place if placed else None)

    return tuple(map(of, leaves))


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
