"""A user's JAX function, traced into a program and the data that it reads.

`jax.jit` knows a function by its identity: it compiles an equal lambda again, and misses a change to a
global that the function reads. Knowing it by its traced program avoids both.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxmonkey.objective.arguments import is_data, partition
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


class Program:
    """A jaxpr that equals any other with the same operations and constants."""

    def __init__(self, jaxpr: Any, derivative: str = "") -> None:
        self.jaxpr = jaxpr
        digest = hashlib.sha256((str(jaxpr) + derivative).encode())
        for constant in constants(jaxpr):
            digest.update(constant)
        self.digest = digest.digest()
        equations = [equation for inner in _nested(jaxpr) for equation in inner.eqns]
        # The text does not show what a callback runs.
        self.callbacks = [e.params["callback"] for e in equations if "callback" in e.params]
        self.portable = not self.callbacks  # the digest holds in another process too
        self.has_own_derivative = any(
            e.primitive.name.startswith(("custom_jvp", "custom_vjp")) for e in equations
        )
        # The elements in the largest array that one evaluation makes.
        self.size = max((getattr(v.aval, "size", 1) for e in equations for v in e.outvars), default=1)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self.digest, self.callbacks) == (other.digest, other.callbacks)


@record
class TracedFunction:
    """A function of a flat point and a noise key's data, with a vector as its value."""

    closed_over: list[Any]
    args: list[Any]
    program: Program = static()

    @property
    def outputs(self) -> int:
        return self.program.jaxpr.outvars[0].aval.shape[0]

    def at(self, x: Array, key: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.closed_over, x, key, *self.args)[0]

    def __call__(self, points: Array, keys: Array, live: Array) -> tuple[Array, Array, None, Array]:
        rows = min(MOST_ROWS, max(1, MOST_ELEMENTS // self.program.size))
        if len(points) > rows:
            return jax.lax.map(lambda row: self.at(*row), (points, keys), batch_size=rows), live, None, points
        return jax.vmap(self.at)(points, keys), live, None, points


def trace(name: str, call: Callable[..., Array], point: Any, args: Any) -> TracedFunction:
    """Trace `call(x, key_data, args)`, explaining the usual reasons why it cannot be done."""
    data, combine = partition(args, is_data)
    key = jax.ShapeDtypeStruct((2,), jnp.uint32)
    try:
        closed = jax.make_jaxpr(lambda x, key, *data: call(x, key, combine(data)))(point, key, *data)
    except _NOT_TRACEABLE as error:
        also = " Numbers in args are traced too: bind a size with functools.partial." if data else ""
        raise TypeError(
            f"{name} uses NumPy, math or a Python `if` on a traced value. {_USE_HOST}{also}"
        ) from error
    except Exception as error:
        if "immutable" in str(error) or isinstance(error.__cause__, _NOT_TRACEABLE):
            raise TypeError(f"{name} treats x as a NumPy array. {_USE_HOST}") from error
        error.add_note(f"Raised while tracing {name}. If JAX cannot trace it, wrap it in jm.host(...).")
        raise
    function = TracedFunction(list(closed.consts), data, Program(closed.jaxpr))
    if not function.program.has_own_derivative:
        return function
    try:  # nor does the text show a custom derivative
        gradient = jax.make_jaxpr(jax.grad(lambda x, key, f: f.at(x, key).sum()))(point, key, function)
    except Exception:  # there is none, which matters only to a method that asks for it
        return function
    return dataclasses.replace(function, program=Program(closed.jaxpr, Program(gradient.jaxpr).digest.hex()))


def _nested(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr, and all those inside it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _nested(inner)


def constants(jaxpr: Any) -> Iterator[bytes]:
    """The values built into a jaxpr, which its text may abbreviate."""
    for inner in _nested(jaxpr):
        if inner is not jaxpr:
            yield from map(as_bytes, getattr(inner, "consts", ()))
        operands = [*inner.outvars, *(operand for equation in inner.eqns for operand in equation.invars)]
        yield from (as_bytes(operand.val) for operand in operands if isinstance(operand, Literal))


def as_bytes(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
