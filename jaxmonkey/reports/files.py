"""Writing a study's files: each is whole or absent, and a failure names it."""

import contextlib
import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

from jaxmonkey.run.disk.files import atomic_write


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system's error for a full disk names no file, and others name a temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None or not str(error.filename or ".partial").endswith(".partial"):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextlib.contextmanager
def text_file(path: Path) -> Iterator[TextIO]:
    with writing(path), atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        yield text
        text.detach()  # flushes, and leaves the closing to atomic_write


def write_text(path: Path, text: str) -> None:
    with text_file(path) as file:
        file.write(text)


def write_csv(
    path: Path, columns: Iterable[str], rows: Iterable[Iterable[Any]], quotes_text: bool = False
) -> None:
    """With `quotes_text`, a reader can tell text such as "007" from a number."""

    def inert(value: Any) -> Any:  # a spreadsheet would run such text as a formula
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    with text_file(path) as file:
        quoting: Any = csv.QUOTE_NONNUMERIC if quotes_text else csv.QUOTE_MINIMAL
        writer = csv.writer(file, lineterminator="\n", quoting=quoting)
        writer.writerow(map(inert, columns))
        writer.writerows(map(inert, row) for row in rows)
