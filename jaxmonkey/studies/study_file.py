"""A study as a TOML file, whose keys are the arguments of `study`."""

import codecs
import contextlib
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxmonkey.objective.checks import known_name, whole_number
from jaxmonkey.objective.wrappers import host
from jaxmonkey.run.loading import is_reference, load_object
from jaxmonkey.studies.grids import SETTINGS

MOST_LEVELS = 16
_FLAT = f"use at most {MOST_LEVELS} levels of lists and tables"
_MARKS = {  # UTF-32's begins like UTF-16's, so it comes first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords for `study`. This runs the Python files that the study names, as in "model.py:loss"."""
    path = Path(path).expanduser()
    text = _text(path)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} nests its brackets too deeply: {_FLAT}.") from None
    except ValueError as error:
        raise ValueError(
            f'{path} is not valid TOML: {error}. Write lines such as runs = 10000 and methods = ["de"], '
            "with names in straight quotes and no separators in numbers."
        ) from None
    for key in filter(lambda key: _deeper(document[key], MOST_LEVELS), document):
        raise ValueError(f"{key!r:.80} in {path} is nested too deeply: {_FLAT}.")
    keywords = _settings(document, ["title", "methods", "problems"], f"key in {path.name}")
    for kind, example, read_entry in ("methods", "de", _method), ("problems", "sphere", _problem):
        if kind not in keywords:
            raise ValueError(
                f'{path} has no {kind}: add a line such as {kind} = ["{example}"], above any table.'
            )
        keywords[kind] = _each(keywords[kind], read_entry, path.parent)
    return keywords


def _deeper(value: Any, levels: int) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(levels == 0 or _deeper(part, levels - 1) for part in parts)


def _text(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if encoding is None:  # without a mark, UTF-16 shows in the zero byte of the first letter
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"Line {line} of {path} is not {error.encoding} text: save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


def _settings(table: Mapping[str, Any], others: Iterable[str], kind: str) -> dict[str, Any]:
    settings = _renamed(table, lambda key: known_name(kind, key, [*others, *SETTINGS]))
    for name in settings.keys() & set(SETTINGS) - {"args"}:
        settings[name] = _unquoted(settings[name])
    if "seed" in settings:
        settings["seed"] = whole_number("seed", settings["seed"], 0)
    if "args" in settings:
        args = settings["args"]
        settings["args"] = tuple(args) if isinstance(args, list) else (args,)
    return settings


def _unquoted(value: Any) -> Any:
    """A number that was written in quotes, as that number."""
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    for kind in (int, float) if isinstance(value, str) else ():
        with contextlib.suppress(ValueError):
            return kind(value)
    return value


def _renamed(table: Mapping[str, Any], spelling: Callable[[str], str]) -> dict[str, Any]:
    renamed: dict[str, Any] = {}
    for key, value in table.items():
        if spelling(key) in renamed:
            raise ValueError(f"The key {key!r} is given twice, in different spellings: remove one.")
        renamed[spelling(key)] = value
    return renamed


def _each(entries: Any, read_entry: Callable[[Any, Path], Any], folder: Path) -> Any:
    if isinstance(entries, dict):
        return {label: read_entry(entry, folder) for label, entry in entries.items()}
    return [read_entry(entry, folder) for entry in (entries if isinstance(entries, list) else [entries])]


def _method(entry: Any, folder: Path) -> Any:
    if not isinstance(entry, dict):
        return _loaded(entry, folder)
    table = _renamed(entry, lambda key: key.strip().lower().replace("-", "_"))
    # A method may have fields named like these, as Restart has a patience.
    for key in table.keys() & {"title", "problems", *SETTINGS} - {"tol", "patience", "x_min"}:
        raise ValueError(f"{key} is in a table of methods, but belongs to the study: move it to the top.")
    return table | {key: _loaded(table[key], folder) for key in table.keys() & {"method"}}


def _problem(entry: Any, folder: Path) -> Any:
    if not isinstance(entry, dict):
        return _loaded(entry, folder)
    table = _settings(entry, ["problem", "label", "host"], "key of a problem")
    if "problem" in table:
        table["problem"] = _loaded(table["problem"], folder)
    on_host = table.pop("host", False)
    if not isinstance(on_host, bool):
        raise ValueError(f"host must be true or false, without quotes; got {on_host!r}.")
    if on_host:
        if not callable(function := table.get("problem")) or hasattr(function, "box"):
            raise ValueError(
                'host = true needs a plain function of your own, as in problem = "model.py:loss".'
            )
        table["problem"] = host(function)
    return table


def _loaded(name: Any, folder: Path) -> Any:
    return load_object(name, folder) if isinstance(name, str) and is_reference(name) else name
