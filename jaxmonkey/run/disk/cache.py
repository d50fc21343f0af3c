"""A folder of pickles that outlive the process. A name of None stands for what is not kept.

Loading a pickle runs code, so a folder or a file that another user could write to is left alone.
"""

import contextlib
import hashlib
import os
import pickle
import re
import stat
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs

from jaxmonkey.run.disk.files import atomic_write

MOST_BYTES = 2**28
# An entry, or what a killed writer left of one. The folder may be the user's own, so nothing else is deleted.
OWN_FILE = re.compile(r"[0-9a-f]{64}\.program|\.[0-9a-f]{64}\.program\.\d+\.partial")


def folder() -> Path | None:
    """Where entries are kept, or None if they are not."""
    settings, chosen = jax.config.values, os.environ.get("JAXMONKEY_CACHE_DIR")
    if chosen == "" or not settings["jax_enable_compilation_cache"]:
        return None
    with contextlib.suppress(OSError, RuntimeError, KeyError):  # the last two: a user without a home
        shared = settings["jax_compilation_cache_dir"]
        parent = shared if shared and "://" not in shared else os.environ.get("XDG_CACHE_HOME")
        usual = Path(parent, "jaxmonkey") if parent else platformdirs.user_cache_path("jaxmonkey", False)
        path = Path(chosen or usual).expanduser().resolve()
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _private(path.stat()):
            return path
    return None


def read(name: str | None) -> Any:
    """The entry, or None if it is absent or damaged."""
    if name is None or (place := folder()) is None or not (path := _path(place, name)).exists():
        return None
    with path.open("rb") as file:
        check, data = file.read(32), file.read()
        if not _private(os.fstat(file.fileno())) or check != _checksum(name, data):
            return None
    with contextlib.suppress(OSError):
        path.touch()  # the least recently used go first
    return pickle.loads(zlib.decompress(data))


def write(name: str | None, entry: Any) -> None:
    if name is None or (place := folder()) is None:
        return
    data = zlib.compress(pickle.dumps(entry), 1)
    with atomic_write(_path(place, name)) as file:
        os.chmod(file.name, 0o600)
        file.write(_checksum(name, data) + data)
    _trim(place)


def _path(place: Path, name: str) -> Path:
    return place / f"{hashlib.sha256(name.encode()).hexdigest()}.program"


def _trim(place: Path) -> None:
    found, total = [], 0
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # another process was quicker
            if OWN_FILE.fullmatch(path.name) and stat.S_ISREG((facts := path.lstat()).st_mode):
                found.append((facts, path))
    for facts, path in sorted(found, key=lambda pair: -pair[0].st_mtime):
        total += facts.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _private(facts: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows has no such bits, and keeps a user's own folders private
        return True
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()
