"""What makes two searches the same, as plain data that a file can hold."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Iterable
from types import CodeType
from typing import Any

import numpy as np

from jaxmonkey.objective.arguments import flatten, is_data
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.traced import as_bytes


def digest(tree: Any) -> str:
    """A hash of the numbers and text in a pytree. Other objects count by their type alone."""
    hasher = hashlib.sha256()
    for leaf in flatten(tree)[0]:
        if is_data(leaf) or (isinstance(leaf, np.ndarray) and not leaf.dtype.hasobject):
            hasher.update(repr(np.shape(leaf)).encode() + as_bytes(leaf))
        else:
            hasher.update(
                (repr(leaf) if isinstance(leaf, str | bytes | int) else type(leaf).__name__).encode()
            )
    return hasher.hexdigest()[:16]


def settings(value: Any) -> Any:
    """A method's name and fields, for JSON."""
    if dataclasses.is_dataclass(value) and hasattr(value, "step"):
        named = {field.name: settings(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"name": type(value).__name__, **named}
    if isinstance(value, Box):
        return digest(value)
    if isinstance(value, tuple | list):
        return [settings(item) for item in value]
    if isinstance(value, bool | int | float | str | None):
        return value
    if is_data(value):
        return np.asarray(value).tolist()
    return digest(list(_captured(value, {})))


def same_settings(saved: Any, current: Any) -> bool:
    """Whether they agree, but for fields that were added after the saved ones were written."""
    if isinstance(saved, dict) and isinstance(current, dict):
        return all(name in current and same_settings(value, current[name]) for name, value in saved.items())
    if isinstance(saved, list) and isinstance(current, list):
        return len(saved) == len(current) and all(map(same_settings, saved, current))
    return saved == current


def source_digest(function: Any) -> str:
    """A hash of a Python function's name, text and the constants that it reads."""
    return digest(list(_captured(function, {}, with_source=True)))


def _captured(value: Any, seen: dict[int, Any], with_source: bool = False) -> Iterable[Any]:
    """The names and numbers that an object is made of, through closures and attributes."""
    if is_data(value) or isinstance(value, str | bytes | int | np.ndarray | None):
        yield value
        return
    if id(value) in seen or inspect.ismodule(value):
        return
    seen[id(value)] = value  # kept alive, so that its id is not used again
    yield getattr(value, "__name__", type(value).__name__)
    parts: Iterable[Any] = ()
    if isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, dict):
        parts = [part for item in value.items() for part in item]
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif inspect.ismethod(value):
        parts = value.__func__, value.__self__
    elif inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_set(cell)]
        parts = [*cells, value.__defaults__, value.__kwdefaults__]
        for code in _code_blocks(value.__code__):
            constants = [c for c in code.co_consts if not inspect.iscode(c) and c is not value.__doc__]
            if with_source:
                read = (value.__globals__.get(name) for name in code.co_names)
                own = [g for g in read if _is_value(g) or getattr(g, "__module__", None) == value.__module__]
                parts = [*parts, *constants, code.co_code, *code.co_names, *own]
            else:  # what stays the same from one Python to the next
                parts = [*parts, *(c for c in constants if isinstance(c, float))]
    elif not inspect.isclass(value):
        parts = getattr(value, "__dict__", {}).values() or [repr(value)] * with_source
    for part in parts:
        yield from _captured(part, seen, with_source)


def _code_blocks(code: CodeType) -> Iterable[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _code_blocks(inner)


def _is_value(value: Any) -> bool:
    return is_data(value) or isinstance(value, str | tuple | list | dict)


def _is_set(cell: Any) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False
