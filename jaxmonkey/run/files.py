"""Writing a file so that a kill at any moment leaves either the old one or the new one."""

import contextlib
import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    path = path.resolve()  # write through a link, not over it
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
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
