"""What a compiled program depends on besides its arguments: the code in memory, and the compiler's setting.

The code is read from the live functions and classes, never from source files. So a patched class, a package
that was upgraded after its import, and a zipped or frozen install are all known by what they would run.
"""

import contextlib
import functools
import hashlib
import inspect
import itertools
import marshal
import math
import operator
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.extend.backend import get_compile_options

from jaxmonkey.objective.identity import Fingerprint

# The folders whose code is traced into programs. A test problem enters as the objective's own operations.
TRACED_FOLDERS = ("jaxmonkey.core.", "jaxmonkey.methods.", "jaxmonkey.objective.", "jaxmonkey.run.")
# These are known by their versions, unless one of their functions has been replaced.
DEPENDENCIES = (jax, jnp, jnp.linalg, jax.lax, np, math)
COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "PJRT_NPROC", "NPROC")
_TRUSTED = {"jaxmonkey", "jax", "jaxlib", "numpy", "ml_dtypes", "threadpoolctl", "nanobind"}
_TRUSTED |= sys.stdlib_module_names - {"__main__"}
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype)


class Code(NamedTuple):
    digest: str
    portable: bool  # whether the digest vouches for the code in another process too


class _Reading:
    """The library's code at one moment, and a quick test of whether it is still so."""

    def __init__(self) -> None:
        self.foreign: list[Any] = []  # the user's functions and objects that stand in for the library's
        self.caches: list[Callable[[], None]] = []  # each empties what a function remembers of the old code
        self._mappings: list[Any] = []
        self._functions: list[FunctionType] = []
        self._seen: dict[int, Any] = {}
        modules = sorted(item for item in sys.modules.copy().items() if item[0].startswith(TRACED_FOLDERS))
        described = [self._members(vars(module)) for _, module in modules if not hasattr(module, "__path__")]
        described += [list(self._dependency(module)) for module in DEPENDENCIES]
        # Version 2 of marshal's format does not depend on reference counts.
        self.digest = hashlib.sha256(marshal.dumps(described, 2)).hexdigest()
        self._objects = list(self._live_objects())

    def is_current(self) -> bool:
        pairs = itertools.zip_longest(self._objects, self._live_objects())
        try:
            return all(itertools.starmap(operator.is_, pairs))
        except RuntimeError:  # another thread has changed a mapping meanwhile
            return False

    def _live_objects(self) -> Iterator[Any]:
        # IPython's autoreload keeps a function, and replaces its code and its defaults.
        codes, defaults = (map(operator.attrgetter(a), self._functions) for a in ("__code__", "__defaults__"))
        return itertools.chain(codes, defaults, *(mapping.values() for mapping in self._mappings))

    def _members(self, namespace: Any) -> list[Any]:
        self._mappings.append(namespace)
        return [
            (name, self._described(value))
            for name, value in list(namespace.items())
            if _is_definition(name, value)
        ]

    def _dependency(self, module: ModuleType) -> Iterator[Any]:
        self._mappings.append(vars(module))
        for name, value in sorted(vars(module).items()):
            if callable(value) and not name.startswith("_"):
                if _is_foreign(value) or _is_foreign(getattr(value, "__wrapped__", None)):
                    self.foreign.append(value)
                yield name, type(value).__name__, str(getattr(value, "__name__", ""))

    def _described(self, value: Any) -> Any:
        """`value` as nested tuples of text, bytes and code objects."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, np.ndarray):
            return str(value.dtype), value.shape, value.tobytes()
        if isinstance(value, tuple | list):
            return [self._described(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, ModuleType):
            return value.__name__
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        name = str(getattr(value, "__qualname__", type(value).__qualname__))
        self._seen[id(value)] = f"{name} {len(self._seen)}", value
        if _is_foreign(value):
            self.foreign.append(value)
            return name
        return name, self._contents(value)

    def _contents(self, value: Any) -> Any:
        if isinstance(value, dict | MappingProxyType):
            self._mappings.append(value)
            return self._described(list(value.items()))
        if isinstance(value, type):
            own = value.__module__.startswith(TRACED_FOLDERS)
            return (self._described(value.__bases__), self._members(vars(value))) if own else value.__module__
        if isinstance(value, FunctionType):
            self._functions.append(value)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, self._described([cells, value.__defaults__, value.__kwdefaults__])
        if isinstance(value, functools.partial):
            return self._described([value.func, value.args, value.keywords])
        wrapped = [getattr(value, name, None) for name in ("__wrapped__", "__func__", "fget", "func", "fun")]
        wrapped = [function for function in wrapped if inspect.isfunction(function)]
        if any(function.__module__.startswith(TRACED_FOLDERS) for function in wrapped):
            if hasattr(value, "clear_cache"):
                self.caches.append(value.clear_cache)
            if hasattr(value, "cache_clear"):
                self.caches.append(value.cache_clear)
            return self._described(wrapped)
        self.foreign += filter(_is_foreign, wrapped)
        return None


def _is_definition(name: str, value: Any) -> bool:
    """Whether it is code or a constant, and not Python's bookkeeping or a private, mutable store."""
    if name.startswith("__"):
        return callable(value) and not name.startswith("__annotate")
    is_store = name.startswith("_") and not (name.isupper() or callable(value) or hasattr(value, "__get__"))
    return not is_store or isinstance(value, (*_PLAIN, tuple))


def _is_foreign(value: Any) -> bool:
    if isinstance(value, FunctionType) and value.__globals__.get("__name__", "").startswith("namedtuple_"):
        return False
    definition = value if isinstance(value, FunctionType | type) else type(value)
    if isinstance(definition, type):
        home = str(definition.__module__)
    else:
        home = str(definition.__globals__.get("__name__"))  # `functools.wraps` copies `__module__`
    return home == "unittest.mock" or home.partition(".")[0] not in _TRUSTED


class _Library:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._reading: _Reading | None = None
        self._code: Code | None = None
        self.edits = 0

    def code(self) -> Code:
        """The digest of the library's code. If it has changed, the caches of its jitted functions are
        cleared.
        """
        with self._lock:
            if self._reading is None or not self._reading.is_current():
                self._reading = _Reading()
            foreign = self._reading.foreign
            code = Code(self._reading.digest + (Fingerprint(foreign).digest if foreign else ""), not foreign)
            if self._code not in (None, code):
                self.edits += 1
                for forget in self._reading.caches:
                    forget()
            self._code = code
            return code


library = _Library()


def of_method(method: Any) -> Code:
    """A digest of the user's own code in a method. `jit` compares by identity, and would miss an edit."""
    library.code()
    found = Fingerprint(jax.tree.structure(method))
    return Code(found.digest, False) if found.own else Code("", True)


def compiler(device: Any) -> tuple | None:
    """All that XLA reads when it compiles for `device`, or None if that cannot be known."""
    variables = [os.environ.get(name) for name in COMPILER_VARIABLES]
    # An accelerator's plugin reads its flags once, when it starts, and does not say what it read.
    if device.platform != "cpu" and variables != [_first_environment().get(n) for n in COMPILER_VARIABLES]:
        return None
    flags_in_force = get_compile_options(1, 1).SerializeAsString()
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return versions, variables, flags_in_force, _CORES_AT_IMPORT, _cores(), _processor()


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
