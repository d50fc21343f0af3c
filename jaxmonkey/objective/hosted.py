"""Calls from compiled code to a Python function that JAX cannot trace.

The compiled code holds only a number that names the function, so another function of the same shape does
not compile again. An exception must not cross XLA: it is kept, the run halts, and the caller raises it.
"""

import dataclasses
import functools
import itertools
import logging
import math
import operator
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.objective.arguments import Rows, partition
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.records import record, static
from jaxmonkey.objective.variables import Variables
from jaxmonkey.objective.wrappers import Marked

_DONE, _HALTED = 1.0, -1.0
_handles = itertools.count()
_bindings: "weakref.WeakValueDictionary[int, Binding]" = weakref.WeakValueDictionary()


@record
class HostFunction:
    """The compiled side of a `Binding`."""

    handle: Array
    args: list[Array]
    outputs: int = static()

    def __call__(self, points: Array, keys: Array, live: Array) -> tuple[Array, Array, Array, Array]:
        """The values of the live points, which of them were evaluated, whether to halt, and the points.

        XLA may compute a point anew for each use, rounding differently, so the host returns those it saw.
        """
        operands, width = (points, *self.args), self.outputs + 1
        reply = jax.ShapeDtypeStruct((len(points), width + points.shape[1]), points.dtype)
        callback = _Callback(tuple((a.dtype, a.ndim) for a in operands))
        shape = jax.eval_shape(_to_words, reply)
        packed = jax.pure_callback(
            callback, shape, self.handle, live, keys, *map(_to_words, operands), vmap_method="expand_dims"
        )
        table, seen = jnp.split(lax.bitcast_convert_type(packed, points.dtype), [width], axis=1)
        return table[:, :-1], table[:, -1] == _DONE, (table[:, -1] == _HALTED).any(), seen

    def called(self, points: np.ndarray, keys: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, ...]:
        """The first three outputs of `__call__`, computed directly to save a callback's millisecond."""
        flat_points, flat_keys = points.reshape(live.size, -1), keys.reshape(live.size, 2)
        groups = [(np.flatnonzero(live), list[Any]())]
        table = _filled(_bindings[int(self.handle)], groups, flat_points, flat_keys).reshape(*live.shape, -1)
        return table[..., :-1], table[..., -1] == _DONE, (table[..., -1] == _HALTED).any(axis=-1)


class Binding:
    """A host function with its arguments. `finish` turns what it returns into `outputs` numbers."""

    def __init__(
        self, function: Marked, variables: Variables, args: Any, finish: Callable[[Any], Any], outputs: int
    ) -> None:
        self.function, self.variables, self.finish = function, variables, finish
        traced, self.combine = partition(args, lambda leaf: isinstance(leaf, jax.core.Tracer | Rows))
        self.error: BaseException | None = None
        self.deadline = math.inf
        self.logs_errors = False  # set under a trace, where no caller is left to raise `error`
        self.delegate: Callable[..., None] = operator.call  # may hand the work to the caller's thread
        self.handle, self.outputs = next(_handles), outputs
        self._traced = traced
        _bindings[self.handle] = self

    def compiled_side(self) -> HostFunction:
        traced, self._traced = self._traced, []
        handle: Any = np.int32(self.handle)
        if is_traced(jax.device_put(np.False_)):
            # The user's program may run at any later time. JAX keeps a callback for as long as its program,
            # so this one keeps the binding for just that long. Using its value saves it from being pruned.
            handle = jax.pure_callback(self._handle, jax.ShapeDtypeStruct((), np.int32))
        return HostFunction(handle, traced, self.outputs)

    def _handle(self) -> np.int32:
        return np.int32(self.handle)

    def fill(
        self, table: np.ndarray, rows: np.ndarray, points: Any, keys: Any, traced: Sequence[Any]
    ) -> None:
        """Evaluate `points[rows]` into `table[rows]`, marking each row as it is done."""

        def store(row: int, output: Any) -> None:
            table[row, :-1], table[row, -1] = self.finish(output), _DONE

        self.call(store, rows, points, keys, traced)

    def call(
        self,
        store: Callable[[int, Any], None],
        rows: np.ndarray,
        points: Any,
        keys: Any,
        traced: Sequence[Any],
    ) -> None:
        """Call the function on `points[rows]`, through its workers, and `store` each row's output."""
        function, args = self.function, self.combine(traced)

        def arguments(index: Any) -> tuple:
            noise = (keys[index],) if function.noisy else ()
            return (self.variables.unravel(np.array(points[index])), *noise, *args)

        def store_all(outputs: Any) -> None:
            for row, output in zip(rows, outputs, strict=True):
                store(row, output)

        if time.monotonic() > self.deadline:
            return
        if function.vectorized:
            values = np.asarray(function.fn(*arguments(rows)))
            if values.shape[:1] != rows.shape:
                raise ValueError(
                    f"A vectorized function got {len(rows)} points and returned shape {values.shape}: "
                    "return one value per point, along the first axis."
                )
            store_all(values)
        elif callable(function.workers):
            store_all(function.workers(_Starred(function.fn), [arguments(row) for row in rows]))
        else:

            def evaluate(row: int) -> None:
                if time.monotonic() <= self.deadline:
                    store(row, function.fn(*arguments(row)))

            _for_each(evaluate, rows, function.workers)


def _for_each(work: Callable[[int], None], rows: np.ndarray, threads: int) -> None:
    if threads == 1:
        for row in rows:
            work(row)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, rows))


@dataclasses.dataclass(frozen=True)
class _Starred:
    """`fn(*arguments)`, in a form that a process pool can pickle."""

    fn: Callable[..., Any]

    def __call__(self, arguments: tuple) -> Any:
        return self.fn(*arguments)


@dataclasses.dataclass(frozen=True)
class _Callback:
    """The host's side. Each operand arrives with one leading axis per enclosing `vmap`, perhaps of size 1."""

    operand_types: tuple[tuple[Any, int], ...]

    def __call__(self, handle: Any, live: Any, keys: Any, *operands: Any) -> np.ndarray:
        binding = _bindings[np.asarray(handle).flat[0]]
        points, *args = (
            _from_words(a, dtype) for a, (dtype, _) in zip(operands, self.operand_types, strict=True)
        )
        table = _table(binding, np.asarray(live), np.asarray(keys), points, args)
        return table[..., None].view(np.uint32) if table.itemsize == 8 else table


def _table(
    binding: Binding, live: np.ndarray, keys: np.ndarray, points: np.ndarray, args: list
) -> np.ndarray:
    """For each point: its values, its mark, and the point itself."""
    depth = points.ndim - 2
    arg_runs = np.broadcast_shapes((1,) * depth, *(a.shape[:depth] for a in args))
    runs = np.broadcast_shapes(arg_runs, *(a.shape[:depth] for a in (live, keys, points)))
    batch = (*runs, live.shape[-1])
    points, keys = (
        np.broadcast_to(a, (*batch, a.shape[-1])).reshape(-1, a.shape[-1]) for a in (points, keys)
    )
    live = np.broadcast_to(live, batch).ravel()
    group = np.broadcast_to(np.arange(math.prod(arg_runs)).reshape(*arg_runs, 1), batch).ravel()
    rows = np.flatnonzero(live)
    rows = rows[np.argsort(group[rows], kind="stable")]
    numbers, firsts = np.unique(group[rows], return_index=True)
    args = [np.broadcast_to(a, arg_runs + a.shape[depth:]) for a in args]
    groups = [
        (own, [a[np.unravel_index(number, arg_runs)] for a in args])
        for number, own in zip(numbers, np.split(rows, firsts)[1:], strict=True)
    ]
    return np.hstack([_filled(binding, groups, points, keys), points]).reshape(*batch, -1)


def _filled(
    binding: Binding, groups: list[tuple[np.ndarray, list]], points: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """For each point, its values and its mark. A group is the rows to evaluate with the same traced args."""
    table = np.zeros((len(points), binding.outputs + 1), points.dtype)
    for rows, _ in groups:
        table[rows, -1] = _HALTED  # until it is done
    try:
        for rows, traced in groups:
            if len(rows):
                binding.delegate(functools.partial(binding.fill, table, rows, points, keys, traced))
    except BaseException as error:
        binding.error = error
        if binding.logs_errors:
            logging.getLogger("jaxmonkey").exception("A host function raised, and its run has stopped.")
    return table


# A callback may run on a thread where `jax.enable_x64` is off, so 64-bit values travel as pairs of words.
def _to_words(array: Array) -> Array:
    return lax.bitcast_convert_type(array, jnp.uint32) if _is_wide(array.dtype) else array


def _from_words(words: Any, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(words)


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)
