"""Keeps LAPACK to one thread while small work runs: its idle threads spin, and starve the others."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock, _limit, _holders = threading.Lock(), contextlib.ExitStack(), set[object]()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """The old setting returns when the last of any overlapping calls ends."""
    holder = object()
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limit.close()


@functools.cache
def _libraries(lapack_is_loaded: bool) -> ThreadpoolController:
    """The loaded BLAS libraries, cached since finding them takes milliseconds.

    The argument is the cache's key: JAX loads SciPy's LAPACK only when it first compiles a call to it.
    """
    return ThreadpoolController()
