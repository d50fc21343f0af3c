"""The library's own code, as part of the key of a compiled program.

It is known by its source files, as they were when it was imported. A definition that is replaced after that,
as by a mock or by IPython's autoreload, is a patch. The programs of a patched library stay off the disk.
"""

import hashlib
import math
import operator
import sys
import threading
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.identity import Fingerprint

# The code that is traced into programs. A test problem enters as the objective's own operations.
TRACED = tuple(f"jaxmonkey.{folder}." for folder in ("core", "fronts", "methods", "objective", "run"))
NEVER_TRACED = "jaxmonkey.run.disk."
# These are known by their versions, but they can be patched too.
DEPENDENCIES = (jax, jnp, jnp.linalg, jax.lax, np, math)


class Code(NamedTuple):
    digest: Any
    portable: bool  # whether the digest stands for the code in another process too


class Library:
    def __init__(self) -> None:
        self.edits = 0  # how often its code has changed
        self._lock = threading.Lock()
        self._patches: list[Any] = []
        self._patch_digest = ""

    def imported(self) -> None:
        """Take the definitions as they are now for those of the source files."""
        modules = [module for name, module in sorted(sys.modules.copy().items()) if name.startswith(TRACED)]
        self._source = _source_digest(modules)
        traced = [module for module in modules if not module.__name__.startswith(NEVER_TRACED)]
        own = [namespace for module in traced for namespace in _namespaces(module)]
        self._namespaces = [(namespace, dict(namespace)) for namespace in own]
        self._namespaces += [(vars(module), _unpatched(module)) for module in DEPENDENCIES]
        self._definitions = [value for namespace in own for value in namespace.values()]
        functions = [value for value in self._definitions if isinstance(value, FunctionType)]
        self._functions = [(function, function.__code__, function.__defaults__) for function in functions]

    def code(self) -> Code:
        """The code as it is now. After a change, its jitted functions are traced afresh."""
        with self._lock:
            patches = list(self._find_patches())
            digest = Fingerprint(patches).digest if patches else ""  # a patch may read a changing variable
            if digest != self._patch_digest or list(map(id, patches)) != list(map(id, self._patches)):
                self._patches, self._patch_digest = patches, digest
                self.edits += 1
                for definition in self._definitions:
                    if hasattr(definition, "__wrapped__") and hasattr(definition, "clear_cache"):
                        definition.clear_cache()
            return Code(self._source, portable=self._source is not None and not patches)

    def _find_patches(self) -> Iterator[Any]:
        for live, original in self._namespaces:
            if len(live) == len(original) and all(map(operator.is_, live.values(), original.values())):
                continue
            changed = [item for item in list(live.items()) if original.get(item[0]) is not item[1]]
            original.update(item for item in changed if _is_bookkeeping(*item))  # so that it is quick again
            yield from (part for item in changed if not _is_bookkeeping(*item) for part in item)
        for function, code, defaults in self._functions:  # autoreload changes these in place
            if function.__code__ is not code or function.__defaults__ is not defaults:
                yield from (function.__code__, function.__defaults__)


library = Library()


def of_method(method: Any) -> Code:
    """The user's own code in a method. `jit` compares by identity, and would miss an edit."""
    try:
        library.code()
        found = Fingerprint(jax.tree.structure(method))
    except Exception:  # code that cannot be read equals no other, and is compiled afresh
        return Code(object(), portable=False)
    return Code(found.digest, portable=False) if found.own else Code("", portable=True)


def _source_digest(modules: list[Any]) -> str | None:
    """None in a frozen application, whose loader has no files to show."""
    try:
        sources = [module.__spec__.loader.get_data(module.__file__) for module in modules]
    except Exception:
        return None
    return hashlib.sha256(b"\0".join(sources)).hexdigest()


def _namespaces(module: ModuleType) -> Iterator[Any]:
    """The module's own, and those of its classes and its constant tables."""
    yield vars(module)
    for name, value in vars(module).items():
        if isinstance(value, type) and value.__module__ == module.__name__:
            yield vars(value)
        elif isinstance(value, dict) and name.isupper():
            yield value


def _unpatched(module: ModuleType) -> dict[str, Any]:
    """A dependency's definitions, without any function that the user has put there already."""

    def is_users(value: Any) -> bool:
        if not isinstance(value, FunctionType):
            return False
        package = value.__globals__.get("__name__", "").partition(".")[0]
        return package not in ("jax", "numpy") and package not in sys.stdlib_module_names

    return {name: None if is_users(value) else value for name, value in vars(module).items()}


def _is_bookkeeping(name: Any, value: Any) -> bool:
    """Python adds such entries as it runs: a submodule, or `__slotnames__`."""
    return isinstance(value, ModuleType) or (str(name).startswith("__") and not callable(value))
