"""A study's folder. docs/studies.md defines format 1, which every later version must read."""

import dataclasses
import json
import os
import platform
import re
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmonkey._version import __version__
from jaxmonkey.objective.box import Box
from jaxmonkey.reports import conditions
from jaxmonkey.reports.conditions import PLACEMENT
from jaxmonkey.reports.files import write_csv, write_text, writing
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.study import COLUMNS, Study
from jaxmonkey.run.disk.files import Damaged, read_archive, write_archive
from jaxmonkey.run.result import History, Result

FORMAT = 1
_ARRAYS = "x", "fun", "nfev", "ngev", "nit", "success", "status", "feasible", "violation"
_FLAGS = "stalled", "gradient_failed"  # these shape the message, and are stored only if a run has one set


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "optax")}
    return {"jaxmonkey": __version__, **libraries, "python": platform.python_version()}


def plain(result: Result, box: Box) -> Result:
    """A result as the store holds it: NumPy arrays, with each point flat, and an option as its index."""
    if box._variables.chosen:
        result = dataclasses.replace(result, x=box._variables.ravel_points("x", result.x))
    arrays: dict[str, Any] = {name: np.asarray(getattr(result, name)) for name in _ARRAYS[1:]}
    leaves = [leaf for leaf in jax.tree.leaves(result.x) if hasattr(leaf, "shape")]
    x = np.concatenate([np.reshape(np.asarray(leaf), (len(arrays["fun"]), -1)) for leaf in leaves], axis=1)
    history = History(*map(np.asarray, result.history))
    arrays |= {f"_{name}": np.asarray(getattr(result, f"_{name}")) for name in _FLAGS}
    return Result(x=x, history=history, **arrays)


class Store:
    """A cell's file is named by the hash of its settings: no label is a path, and no change overwrites."""

    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"out must be the path of a folder, got {folder!r:.80}.")
        self.folder = Path(folder).expanduser()

    def check(self) -> None:
        """Refuse a folder that a study could not use, and change nothing."""
        nearest = next(path for path in (self.folder / "cells" / "x").absolute().parents if path.exists())
        if not nearest.is_dir():
            raise ValueError(f"out needs a folder, but {str(nearest)!r} is a file: name a folder.")
        if (self.folder / "study.json").exists():
            self.index()  # never write over a later format, or over a file that is not ours
        if not os.access(nearest, os.W_OK):
            raise PermissionError(f"out {str(self.folder)!r} cannot be written to: choose another folder.")

    def create(self) -> None:
        (self.folder / "cells").mkdir(parents=True, exist_ok=True)

    def path(self, key: str) -> Path:
        if not re.fullmatch("[0-9a-f]+", key):
            raise Damaged(f"{key!r} is not the key of a cell.")
        return self.folder / "cells" / f"{key}.npz"

    def save(self, key: str, outcome: Outcome) -> None:
        names = "method", "problem", "dim", "f_min", "settings", "versions", "seconds"
        header = {"format": FORMAT} | {name: getattr(outcome, name) for name in names}
        arrays = {name: getattr(outcome.result, name) for name in _ARRAYS}
        arrays |= {"history_nfev": outcome.result.history.nfev, "history_fun": outcome.result.history.fun}
        flags = {name: getattr(outcome.result, f"_{name}") for name in _FLAGS}
        arrays |= {name: flag for name, flag in flags.items() if np.any(flag)}
        with writing(self.path(key)):
            write_archive(self.path(key), header, arrays)

    def read(self, key: str) -> Outcome | None:
        """The saved cell, or None if there is none."""
        path = self.path(key)
        if not path.exists():
            return None
        try:
            header, saved = read_archive(path)
            if header["format"] == FORMAT:
                history = History(saved["history_nfev"], saved["history_fun"])
                flags = {
                    f"_{name}": saved.get(name, np.zeros(saved["status"].shape, bool)) for name in _FLAGS
                }
                result = Result(history=history, **flags, **{name: saved[name] for name in _ARRAYS})
                del header["format"]
                return Outcome(result=result, **header)
        except (ValueError, KeyError, TypeError) as error:
            raise Damaged(f"{path} is damaged ({error}). Run the study again to replace it.") from error
        raise _later_format(path, header["format"])

    def write_index(self, title: str, cells: Iterable[Mapping[str, Any]]) -> None:
        index = {"format": FORMAT, "title": title, "cells": list(cells)}
        write_text(self.folder / "study.json", json.dumps(index, indent=1))

    def index(self) -> dict[str, Any]:
        path = self.folder / "study.json"
        if not path.is_file():
            raise FileNotFoundError(f"{self.folder} holds no study.json: name the `out` folder of a study.")
        try:
            index = json.loads(path.read_bytes())
            version = index["format"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise Damaged(f"{path} is not a study's index. Move it away, or use another folder.") from None
        if version != FORMAT:
            raise _later_format(path, version)
        return index

    def write_runs(self, study: Study) -> None:
        columns = *COLUMNS, *conditions.stops(study)
        write_csv(self.folder / "runs.csv", columns, (row.values() for row in study.rows()))


def load(folder: str | os.PathLike[str]) -> Study:
    """The study that last ran in `folder`, as far as it got. This needs none of its functions.

    Args:
        folder: The `out` of an earlier study.

    Returns:
        The `Study`.

    Example:
        >>> import tempfile
        >>> import jaxmonkey as jm
        >>> with tempfile.TemporaryDirectory() as out:
        ...     _ = jm.study(["de"], ["sphere"], 3, runs=3, max_evals=5000, out=out, report=False)
        ...     jm.studies.load(out).problems
        ['sphere']
    """
    store = Store(folder)
    index, outcomes, failures = store.index(), {}, {}
    for cell in index["cells"]:
        place = cell["method"], cell["problem"], cell["dim"]
        saved = store.read(cell["key"]) if cell["key"] else None
        outcomes[place] = saved and described(saved, cell)
        if saved is None:
            failures[place] = cell["error"] or "It has not finished."
    return Study._of(outcomes, failures, index["title"])


def described(outcome: Outcome, entry: Mapping[str, Any]) -> Outcome:
    """The outcome with what the index says of it, which may change without running the cell again."""
    placement = {name: entry[name] for name in (*PLACEMENT, "wrapped") if name in entry}
    settings = {**outcome.settings, **placement}
    labels = {name: entry[name] for name in ("method", "problem", "f_min")}
    return dataclasses.replace(outcome, settings=settings, **labels)


def _later_format(path: Path, version: Any) -> ValueError:
    return ValueError(f"{path} has format {version}, and this version reads {FORMAT}: upgrade jaxmonkey.")
