"""Objectives and methods named in text, on the command line or in a study file."""

import ast
import dataclasses
import importlib
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxmonkey.core.method import Method, fields
from jaxmonkey.methods import as_method
from jaxmonkey.objective.checks import known_name

_files: dict[tuple[Path, bytes], ModuleType] = {}


def is_reference(name: str) -> bool:
    return ":" in name or name.endswith(".py")


def load_object(reference: str, folder: Path | str = ".") -> Any:
    """The object that `file.py:name` or `package.module:name` refers to. A file is relative to `folder`."""
    source, _, name = (part.strip() for part in reference.rpartition(":"))
    if not source or not name:
        raise ValueError(f"{reference!r} names no object: write it as file.py:name.")
    is_file = source.endswith(".py")
    path = (Path(folder) / Path(source).expanduser()).resolve()
    if is_file and not path.is_file():
        raise FileNotFoundError(f"{reference!r} refers to the file {str(path)!r}, which does not exist.")
    try:
        module = _run_file(path) if is_file else importlib.import_module(source)
    except Exception as error:
        raise ValueError(f"Loading {source} failed with {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        name = known_name(f"object in {source}", name, (n for n in vars(module) if not n.startswith("_")))
    return getattr(module, name)


def _run_file(path: Path) -> ModuleType:
    key = path, path.read_bytes()
    if key not in _files:
        if str(path.parent) not in sys.path:  # as for a script, so that it can import its neighbours
            sys.path.append(str(path.parent))
        module = ModuleType(f"_jaxmonkey_user_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        exec(compile(key[1], path, "exec"), vars(module))
        _files[key] = module
    return _files[key]


def configured(name: Any, settings: Mapping[str, Any], folder: Path | str = ".") -> Method:
    """A method from its name or reference, with fields set. A value may be text, such as "1e-3" or "-1,1"."""
    method = as_method(load_object(name, folder) if isinstance(name, str) and is_reference(name) else name)
    names = [field.name for field in fields(method)]
    kind = f"{type(method).__name__} field"
    changes = {known_name(kind, field, names): _parsed(value) for field, value in settings.items()}
    return dataclasses.replace(method, **changes)  # type: ignore[type-var]


def _parsed(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    words = {"true": True, "false": False, "none": None}
    if (text := value.strip()).lower() in words:
        return words[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return tuple(map(_parsed, text.split(","))) if "," in text else text
