"""A user's JAX function, traced into a program and the data that it reads."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.arguments import at_row, is_data, is_rows, partition
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.identity import as_bytes
from jaxmonkey.objective.program import Program, has_rule, hoisted, without_data
from jaxmonkey.objective.records import record, static

# Above this, JAX 0.10.2 gives wrong sums of batched matrix-vector products on a CPU.
MOST_ROWS = 16_384
# Points are evaluated in chunks whose largest array has at most this many elements.
MOST_ELEMENTS = 2**24
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_USE_HOST = "Write it with jax.numpy, or wrap it in jm.host(...) to run it as plain Python."


@record
class TracedFunction:
    """A function of a flat point and a noise key's data, with a vector as its value."""

    closed_over: list[Any]
    args: list[Any]
    program: Program = static()
    numbers: Any = None  # the Python numbers in it, as one vector

    @property
    def outputs(self) -> int:
        return self.program.jaxpr.outvars[0].aval.shape[0]

    def at(self, x: Array, key: Array) -> Array:
        return self.all_at(x, key)[0]

    @property
    def place_of_x(self) -> int:
        """Among the inputs of its jaxpr."""
        return len(self.closed_over) + (0 if self.numbers is None else len(self.numbers))

    def all_at(self, x: Array, key: Array) -> list[Array]:
        data = [*self.closed_over, *(() if self.numbers is None else self.numbers)]
        return jax.core.eval_jaxpr(self.program.jaxpr, data, x, key, *self.args)

    def __call__(self, points: Array, keys: Array, live: Array) -> tuple[Array, Array, None, Array]:
        rows = min(MOST_ROWS, max(1, MOST_ELEMENTS // self.program.size))
        if self.program.batched is not None and (whole := self.program.batched(len(points))) is not None:
            values = jax.core.eval_jaxpr(whole, self.closed_over, points, keys, *self.args)[0]
        elif len(points) > rows:
            values = jax.lax.map(lambda row: self.at(*row), (points, keys), batch_size=rows)
        else:
            values = jax.vmap(self.at)(points, keys)
        return values, live, None, points


def trace(
    name: str, call: Callable[..., Any], point: Any, args: Any, vectorized: bool = False
) -> TracedFunction:
    """Trace `call(x, key_data, args)`. If it is `vectorized`, the first two and its value have rows."""
    given, combine = partition(args, lambda leaf: is_data(leaf) or is_rows(leaf))
    data = at_row(given, 0)
    types = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, data)]
    key = jax.ShapeDtypeStruct((2,), jnp.uint32)

    def one(x: Array, key: Array, *data: Any) -> Array:
        return call(x[None], key[None], combine(data))[0] if vectorized else call(x, key, combine(data))

    def many(rows: int) -> Any:
        batch = (jax.ShapeDtypeStruct((rows, *each.shape), each.dtype) for each in (point, key))
        return jax.make_jaxpr(lambda x, keys, *data: call(x, keys, combine(data)))(*batch, *types)

    with _explained(name, bool(data)):
        if vectorized:  # a size at which a sum over the wrong axis shows
            many(3 if point.shape == (2,) else 2)
        closed = jax.make_jaxpr(lambda *inputs: one(*inputs))(point, key, *data)
    as_traced, batched = without_data(closed.jaxpr), None
    jaxpr, numbers = (as_traced, None) if vectorized else hoisted(as_traced, point.dtype)
    function = TracedFunction(list(closed.consts), data, Program(jaxpr), numbers)
    if vectorized and not is_traced(closed.consts):  # a cache must not keep a function that holds tracers
        batched = _batched(
            closed, lambda: jax.make_jaxpr(lambda *inputs: one(*inputs))(point, key, *types), many
        )
    if (views := list(_views(function, point, key))) or batched:
        function = dataclasses.replace(function, program=Program(jaxpr, views, batched))
    function.program.as_traced = as_traced
    return dataclasses.replace(function, args=given)


@contextlib.contextmanager
def _explained(name: str, has_data: bool) -> Iterator[None]:
    """The usual reasons why a function cannot be traced."""
    try:
        yield
    except _NOT_TRACEABLE as error:
        also = " Numbers in args are traced too: bind a size with functools.partial." if has_data else ""
        raise TypeError(
            f"{name} uses NumPy, math or a Python `if` on a traced value. {_USE_HOST}{also}"
        ) from error
    except Exception as error:
        if "immutable" in str(error) or isinstance(error.__cause__, _NOT_TRACEABLE):
            raise TypeError(f"{name} treats x as a NumPy array. {_USE_HOST}") from error
        error.add_note(f"Raised while tracing {name}. If JAX cannot trace it, wrap it in jm.host(...).")
        raise


def _views(function: TracedFunction, point: Any, key: Any) -> Iterator[Any]:
    """The jaxprs of the function's custom rules, such as derivatives. Its own jaxpr only names them."""

    def backward(x: Array, key: Array, f: TracedFunction) -> Array:
        return jax.grad(lambda x: f.at(x, key).sum())(x)

    def forward(x: Array, key: Array, f: TracedFunction) -> Array:
        return jax.jvp(lambda x: f.at(x, key), (x,), (x,))[1]

    def mapped(x: Array, key: Array, f: TracedFunction) -> Array:
        return jax.vmap(f.at)(jnp.stack([x, x]), jnp.stack([key, key]))

    if has_rule(function.program.jaxpr, ("custom_vmap", "call_hi_primitive")):
        yield jax.make_jaxpr(mapped)(point, key, function)
    for derivative in (backward, forward) if function.program.has_own_derivative else ():
        with contextlib.suppress(Exception):  # there is none, which matters only to a method that asks for it
            yield jax.make_jaxpr(derivative)(point, key, function)
            return


def _batched(first: Any, one: Callable[[], Any], many: Callable[[int], Any]) -> Callable[[int], Any]:
    """A vectorized function's jaxpr for any number of rows, reading the same data as its `first` trace.

    It is None where that cannot be shown, as when the function has changed since. `vmap` then does the work.
    """

    def same_data(other: Any) -> bool:
        return len(other.consts) == len(first.consts) and all(
            a is b or (np.shape(a) == np.shape(b) and a.dtype == b.dtype and as_bytes(a) == as_bytes(b))
            for a, b in zip(other.consts, first.consts, strict=True)
        )

    @functools.cache
    def jaxpr_for(rows: int) -> Any:
        again, whole = one(), many(rows)
        digest = Program(first.jaxpr).digest
        unchanged = same_data(again) and digest is not None and digest == Program(again.jaxpr).digest
        return without_data(whole.jaxpr) if unchanged and same_data(whole) else None

    return jaxpr_for
