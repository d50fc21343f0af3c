"""Is this the same Python object? That is asked of host functions, of the user's methods, and of patches.

A JAX function is known more exactly, by the program that it traces to: see `program.py`.

A `Fingerprint` follows an object to everything that decides what it does: code, closures, the globals that
it reads, classes, attributes, and helpers in the user's other modules. A library's code is known by its name
and version. An installed package without a version is followed as the user's code is.
"""

import contextlib
import copyreg
import dataclasses
import dis
import functools
import hashlib
import importlib.machinery
import importlib.util
import inspect
import re
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator
from types import CodeType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxmonkey.objective.arguments import flatten, is_data
from jaxmonkey.objective.box import Box

# An object with more parts than this is not followed to its end.
MOST_PARTS = 2_000_000
# A new version of these is taken to compute the same. That of any other library is a change.
_STEADY = {"jax", "jaxlib", "jaxmonkey", "numpy", "optax", "scipy", *sys.stdlib_module_names}
_ATOMS = (bool, int, float, complex, str, bytes, type(None), type(...))
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_IMMUTABLE_TYPE = 1 << 8  # a flag that only a class written in C has
_EXTENSIONS = tuple(importlib.machinery.EXTENSION_SUFFIXES)
_METHODS = (staticmethod, classmethod, property)


class Fingerprint:
    """A hash of `value` that is the same in any process, and changes when what `value` does may have.

    digest:  the hash.
    own:     the user's functions, classes and modules that were met.
    unread:  the types of what could not be read, such as an open connection. With any, equal digests do not
             show that two values are the same.

    `trusting` knows a package without a version by its name alone, as earlier releases did. It serves only
    to recognise their files.
    """

    def __init__(self, value: Any, trusting: bool = False) -> None:
        self._trusting = trusting
        self.own: list[Any] = []
        self.unread: list[str] = []
        self._hasher = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}  # each is kept alive, so that its id is not used again
        self._names: set[str] = set()  # any of which may be looked up in a module
        self._room = MOST_PARTS
        self._traverse(value)
        followed: set[tuple[int, str]] = set()
        while members := [member for member in self._members() if member[:2] not in followed]:
            followed.update(member[:2] for member in members)
            self._traverse(members)
        self.digest = self._hasher.hexdigest()[:32]
        self._seen.clear()

    def _members(self) -> Iterator[tuple[int, str, Any]]:
        for number, module in enumerate(self.own):
            if isinstance(module, ModuleType):
                names = sorted(name for name in self._names & vars(module).keys() if not _is_dunder(name))
                yield from ((number, name, vars(module)[name]) for name in names)

    def _traverse(self, root: Any) -> None:
        stack = [root]
        while stack and self._room > 0:
            label, parts = self._open(stack.pop())
            self._hasher.update(f"{len(label)}:{len(parts)}:".encode() + label.encode(errors="replace"))
            self._room -= 1
            stack.extend(reversed(parts))
        if stack:
            self.unread.append(f"more than {MOST_PARTS:,} objects")

    def _open(self, value: Any) -> tuple[str, Any]:
        """A label for `value`, and the sequence of its parts."""
        kind = type(value)
        if kind in _ATOMS:
            if kind is str and value.isidentifier():
                self._names.add(value)
            return hex(value) if kind is int else ascii(value), ()
        if str(kind.__module__).startswith("jaxmonkey.") and hasattr(value, "portable"):  # it has a digest
            return ("digest", (value.digest,)) if value.portable else self._unreadable(None)
        if isinstance(value, jax.Device):
            return f"device {value.platform} {value.id}", ()
        if kind is tuple:
            return "tuple", value
        if isinstance(value, jax.core.Tracer):
            return self._unreadable(value)
        if is_data(value) and not isinstance(value, int | float | complex):
            return f"{value.dtype} {value.shape} {hashlib.sha256(as_bytes(value)).hexdigest()}", ()
        if kind in (set, frozenset):  # their order differs between processes
            return "set", sorted(value, key=lambda item: without_addresses(repr(item)))
        if id(value) in self._seen:
            return f"again {self._seen[id(value)][0]}", ()
        self._seen[id(value)] = len(self._seen), value
        if kind is list:
            return "list", value
        if kind is dict:
            return "dict", list(value.items())
        if isinstance(value, ModuleType | type) or inspect.isfunction(value):
            return self._open_definition(value)
        if isinstance(value, CodeType):
            steps = tuple((step.opname, step.argval) for step in dis.get_instructions(value))
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags & 0b1100  # *args, **kwargs
            return "code", (counts, value.co_varnames, value.co_freevars, value.co_exceptiontable, steps)
        try:
            return "object", (kind, *self._contents(value))
        except Exception:  # whatever an object raises when it is asked what it holds
            return self._unreadable(value)

    def _open_definition(self, value: Any) -> tuple[str, Any]:
        is_function = inspect.isfunction(value)
        trusting = self._trusting
        library = _library(value.__globals__, trusting) if is_function else _library_of(value, trusting)
        if library is None:
            self.own.append(value)
        if isinstance(value, ModuleType):
            return "module" if library is None else f"{library} {value.__name__}", ()
        if not is_function:
            if library is not None:
                return f"{library} {value.__qualname__}", ()
            members = [(name, member) for name, member in vars(value).items() if _acts(name, member)]
            return "class", (value.__bases__, *sorted(members, key=lambda pair: pair[0]))
        code = value.__code__
        held = tuple(map(_cell, value.__closure__ or ())), value.__defaults__, value.__kwdefaults__
        if library is None:
            read = _read_by(code, value.__globals__, trusting)
            return "function", (code, held, tuple(vars(value).items()), *read)
        return f"{library} {code.co_qualname}", (held, code if code.co_name == "<lambda>" else None)

    def _contents(self, value: Any) -> Iterable[Any]:
        if inspect.ismethod(value):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return (value.func,)
        if isinstance(value, staticmethod | classmethod):
            return (value.__func__,)
        if isinstance(value, _LOCKS):
            return ()
        if isinstance(value, jax.tree_util.PyTreeDef):
            return value.node_data(), *value.children()  # type: ignore[attr-defined]
        if type(value).__name__ in ("Jaxpr", "ClosedJaxpr"):
            self.unread.append("jaxpr")  # its text leaves things out, such as an exported model's weights
            consts = map(as_bytes, getattr(value, "consts", ()))
            return without_addresses(str(value)), *consts, *constants(value)
        bases = [_library_of(base, self._trusting) for base in type(value).__mro__]
        # Not by the user's own rule for pickling, which may leave something out.
        state = object.__getstate__(value) if bases[0] is None else None
        if not any(bases[:-1]) and type(value) is not object:
            return (state,)
        if bases[0] is not None and "__wrapped__" in getattr(value, "__dict__", ()):  # jit, cache and so on
            return [
                (name, part)
                for name, part in vars(value).items()
                if name == "__wrapped__" or (name[0] != "_" and (callable(part) or type(part) in _ATOMS))
            ]
        reduce = copyreg.dispatch_table.get(type(value))
        recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):  # compiled code, which has only its name to show
            if (library := _library_of(value, self._trusting)) is None:
                self.unread.append(recipe)
            return library, recipe
        return state, *recipe[:3], *(tuple(items or ()) for items in recipe[3:5])

    def _unreadable(self, value: Any) -> tuple[str, Any]:
        self.unread.append(type(value).__name__)
        return "unread", (type(value), tuple(getattr(value, "__dict__", {}).items()))


def _library_of(value: Any, trusting: bool = False) -> str | None:
    """The package that defines a module, a class or a compiled function, or None if the user does."""
    if isinstance(value, ModuleType):
        return _library(vars(value), trusting)
    home = sys.modules.get(str(getattr(value, "__module__", None) or type(value).__module__))
    library = _library(getattr(home, "__dict__", {}), trusting)
    return library or ("compiled" if isinstance(value, type) and value.__flags__ & _IMMUTABLE_TYPE else None)


def _library(module: dict[str, Any], trusting: bool = False) -> str | None:
    """The installed package that has a module with these globals, or None if its code must be followed."""
    package, file = str(module.get("__name__")).partition(".")[0], module.get("__file__")
    if package == "jaxmonkey" or (package in _STEADY and (not file or _is_installed(file))):
        return package
    if not file or not _is_installed(file) or package == "__main__":
        return None
    if trusting:
        return f"{package} {getattr(sys.modules.get(package), '__version__', '')}"
    if (version := _version(str(module.get("__name__")))) is not None:
        return f"{package} {version}"
    return f"{package} {_file_hash(file)}" if file.endswith(_EXTENSIONS) else None


def _version(name: str) -> str | None:
    """That of the outermost package around a module that has one. A namespace package has none of its own."""
    parts = name.split(".")
    for depth in range(1, len(parts) + 1):
        version = str(getattr(sys.modules.get(".".join(parts[:depth])), "__version__", ""))
        if re.search("[1-9]", version):  # "unknown" and "0.0.0" are placeholders
            return version
    return None


@functools.cache
def _file_hash(file: str) -> str | None:
    """Compiled code cannot be followed. A process loads it once, so it is read once too."""
    with contextlib.suppress(OSError), open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


@functools.cache
def _is_installed(file: str) -> bool:
    standard = sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")
    return file.startswith(standard) or "site-packages" in file or "dist-packages" in file


def _read_by(code: CodeType, scope: dict[str, Any], trusting: bool = False) -> Iterator[Any]:
    """The globals that code reads, and the modules without a version that it imports as it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
            yield None if _is_dunder(step.argval) else scope[step.argval]
        elif step.opname == "IMPORT_NAME":
            level, names = steps[index - 2].argval, steps[index - 1].argval
            with contextlib.suppress(Exception):  # the function will say so itself, if it gets that far
                spec = None if level else importlib.util.find_spec(step.argval.partition(".")[0])
                if spec is None or not (spec.name in _STEADY or _is_installed(spec.origin or "")):
                    yield __import__(step.argval, scope, None, names, level)
                elif not trusting and spec.name not in _STEADY:
                    module = __import__(step.argval, scope, None, names, level)
                    if _version(step.argval) is None:
                        yield module
        elif isinstance(step.argval, CodeType):
            yield from _read_by(step.argval, scope, trusting)


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _acts(name: str, member: Any) -> bool:
    """Whether a member of a class is more than Python's own bookkeeping."""
    if _is_dunder(name):
        return (callable(member) or isinstance(member, _METHODS)) and not name.startswith("__annotate")
    return name != "_abc_impl"


def _cell(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not set yet
        return None


def digest(tree: Any) -> str:
    """A hash of the numbers and text in a pytree of data. Other objects count by their type alone."""
    hasher = hashlib.sha256()
    for leaf in flatten(tree)[0]:
        if is_data(leaf) or (isinstance(leaf, np.ndarray) and not leaf.dtype.hasobject):
            hasher.update(repr(np.shape(leaf)).encode() + as_bytes(leaf))
        else:
            hasher.update(
                (repr(leaf) if isinstance(leaf, str | bytes | int) else type(leaf).__name__).encode()
            )
    return hasher.hexdigest()[:16]


def settings(value: Any, hashed: Any = lambda value: Fingerprint(value).digest[:16]) -> Any:
    """A method's name and fields, for JSON. A field that is not plain data is `hashed`.

    A field that is marked as `added` is left out at its default, where the method does not store it.
    """
    if dataclasses.is_dataclass(value) and hasattr(value, "step"):
        stored = [
            f for f in dataclasses.fields(value) if not f.metadata.get("added") or f.name in vars(value)
        ]
        named = {f.name: settings(getattr(value, f.name), hashed) for f in stored}
        return {"name": type(value).__name__, **named}
    if isinstance(value, Box):
        return digest(value)
    if isinstance(value, tuple | list):
        return [settings(item, hashed) for item in value]
    if isinstance(value, bool | int | float | str | None):
        return value
    return np.asarray(value).tolist() if is_data(value) else hashed(value)


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def nested(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr, and all those inside it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params) if equation.params else ():
            if hasattr(inner, "eqns"):
                yield from nested(inner)


def constants(jaxpr: Any) -> Iterator[bytes]:
    """The values built into a jaxpr, which its text may abbreviate."""
    for inner in nested(jaxpr):
        if inner is not jaxpr:
            yield from map(as_bytes, getattr(inner, "consts", ()))
        operands = [*inner.outvars, *(operand for equation in inner.eqns for operand in equation.invars)]
        yield from (as_bytes(operand.val) for operand in operands if isinstance(operand, Literal))


def as_bytes(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
