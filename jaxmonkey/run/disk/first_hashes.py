"""How earlier releases hashed code. They miss some edits, and are kept, frozen, to recognise their files."""

import functools
import inspect
from collections.abc import Iterable
from types import CodeType
from typing import Any

import numpy as np

from jaxmonkey.objective import identity
from jaxmonkey.objective.arguments import is_data
from jaxmonkey.objective.program import Program, is_foreign


def settings(method: Any) -> Any:
    return _as_released(identity.settings(method, lambda value: identity.digest(list(_captured(value, {})))))


def _as_released(value: Any) -> Any:
    """Without the fields that the default gained after the first release, where they are unset.

    Released checkpoints have those, so only this hash leaves them out. Mark a new field as `added` instead.
    """
    if isinstance(value, list):
        return [_as_released(item) for item in value]
    if not isinstance(value, dict):
        return value
    unset = [name for name, field in value.items() if field is None and value["name"] == "Auto"]
    return {name: _as_released(field) for name, field in value.items() if name not in unset}


def source_digest(value: Any) -> str:
    return identity.digest(list(_captured(value, {}, with_source=True)))


def rules(program: Program, trusting: bool) -> str:
    """The hash of what a jaxpr only names: its custom rules, and the parameters of some primitives."""
    opaque = ("ffi_call", "call_hi_primitive", "custom_partitioning")
    foreign = [e.params for e in program.equations if is_foreign(e.primitive) or e.primitive.name in opaque]
    hidden = [*program.views, *foreign]
    return identity.Fingerprint(hidden, trusting and bool(foreign)).digest if hidden else ""


def is_printed_whole(program: Program, noisy: bool) -> bool:
    """Whether the text of its jaxpr, which those releases hashed, shows all that it computes.

    It leaves out the settings of random numbers too, but the values of a noisy function prove no more.
    """
    opaque = {"call_exported", "pallas_call", "ffi_call", *(() if noisy else ("random_bits", "random_split"))}
    return opaque.isdisjoint(equation.primitive.name for equation in program.equations)


def covers(hashed: Any, found: identity.Fingerprint, classes: Iterable[type] = ()) -> bool:
    """Whether `source_digest(hashed)` saw all the user's code in `found`, given the members of `classes`."""
    seen: dict[int, Any] = {}
    list(_captured(hashed, seen, with_source=True))
    special = [m for cls in classes for name, m in vars(cls).items() if name.startswith("__")]
    made = identity.Fingerprint([m for m in special if _is_generated(m)]).own
    known = [*filter(inspect.isfunction, seen.values()), *classes, *made]
    return not found.unread and set(map(id, found.own)) <= set(map(id, known))


def _is_generated(member: Any) -> bool:
    """Whether `dataclasses` wrote this method."""
    return inspect.isfunction(member) and "__create_fn__" in inspect.unwrap(member).__code__.co_qualname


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
        parts = (
            getattr(value, "__dict__", {}).values() or [identity.without_addresses(repr(value))] * with_source
        )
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
