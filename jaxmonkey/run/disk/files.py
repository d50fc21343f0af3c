"""Files that a kill at any moment leaves either old or new, and archives of arrays with a JSON header."""

import contextlib
import glob
import json
import os
import threading
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np


class Damaged(ValueError):
    """A file that cannot be read."""


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    path = path.resolve()  # write through a link, not over it
    partial = path.with_name(f".{path.name}.{os.getpid()}{threading.get_native_id()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_writes(path: Path) -> None:
    """Remove what killed writers of `path` left behind."""
    path = path.resolve()
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        if partial.name.removeprefix(f".{path.name}.").removesuffix(".partial").isdigit():
            partial.unlink(missing_ok=True)


def write_archive(path: Path, header: Any, arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_archive(path: Path) -> tuple[Any, dict[str, Any]]:
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            if (broken := archive.testzip()) is not None:
                raise ValueError(f"{broken} fails its checksum")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        return json.loads(arrays.pop("header").tobytes()), arrays
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise Damaged(str(error)) from error
