"""Keeps traced programs between processes. JAX's own cache saves compiling them, but not tracing them."""

import contextlib
import contextvars
import dataclasses
import functools
import gzip
import hashlib
import importlib.metadata
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxmonkey.core.execution import Execution
from jaxmonkey.objective.hosted import HostFunction
from jaxmonkey.objective.program import Program
from jaxmonkey.run.disk.files import atomic_write

T = TypeVar("T")

_keeping = contextvars.ContextVar("keeping", default=False)


class _Foreign(Exception):
    """A program depends on code that is not the library's, and that may change unseen."""


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """Within this, traces are kept beside JAX's compiled programs, if those are in a local folder."""
    token = _keeping.set(True)
    try:
        yield
    finally:
        _keeping.reset(token)


def remembered(update: Callable[..., T]) -> Callable[..., T]:
    """`update`, for use under `jit`, from its kept trace. It must return a new value of its last argument."""

    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        path = None
        if _keeping.get() and (folder := _folder()):
            with contextlib.suppress(_Foreign):
                path = folder / f"{_digest(update.__name__, structure, leaves)}-trace"
        if path is None:
            return update(*arguments)
        flat = jax.jit(lambda *leaves: jax.tree.leaves(update(*jax.tree.unflatten(structure, leaves))))
        updated = _read_or_write(path, flat, leaves)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(arguments[-1]), updated)

    return call


def _folder() -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder) if folder and Path(folder).is_dir() else None


def _read_or_write(path: Path, function: Any, leaves: list[Any]) -> Callable[..., Any]:
    with contextlib.suppress(OSError, EOFError, zlib.error):  # absent or damaged
        return jax.export.deserialize(bytearray(gzip.decompress(path.read_bytes()))).call
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves)]
    try:
        data = jax.export.export(function)(*shapes).serialize()
    except (ValueError, NotImplementedError):  # an operation with no stable form
        return function
    with contextlib.suppress(OSError), atomic_write(path) as file:
        file.write(gzip.compress(data, 1))
    return jax.export.deserialize(data).call


def _digest(name: str, structure: Any, leaves: list[Any]) -> str:
    """Of everything that a trace depends on."""
    types = [(t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, leaves)]
    facts = name, _plain(structure), types, sorted(jax.config.values.items()), jax.default_backend(), _code()
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """The static part of a pytree as numbers and text."""
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _plain((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, Execution):
        return dataclasses.astuple(value)
    if isinstance(value, Program) and value.portable:
        return value.digest
    is_own = isinstance(value, type) and value.__module__.partition(".")[0] in ("builtins", "jaxmonkey")
    if is_own and value is not HostFunction:
        return value.__module__, value.__qualname__
    raise _Foreign


@functools.cache
def _code() -> tuple[str, ...]:
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
    return hashlib.sha256(source).hexdigest(), *map(importlib.metadata.version, ("jax", "jaxlib", "optax"))
