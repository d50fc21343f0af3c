"""A traced function as the key of what is compiled from it.

`jax.jit` knows a function by its identity: it compiles an equal lambda again, and misses a change to a
global that the function reads. Knowing it by what XLA is given avoids both.
"""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive, Var

from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.identity import as_bytes, constants, nested, without_addresses

# Primitives that run as fast with a literal passed as data. XLA gains from a constant divisor or exponent.
_TAKE_DATA = {"add", "sub", "mul", "max", "min", "lt", "le", "gt", "ge", "clip", "_where"}
# More numbers than this come from an unrolled loop, and loading them would crowd out the work.
MOST_NUMBERS = 32
_DERIVATIVE_RULES = ("custom_jvp", "custom_vjp", "call_hi_primitive")
MOST_DIGESTS = 256

_digests: dict[Any, bytes] = {}


class Program:
    """A jaxpr that equals any other with the same `digest`, callbacks and primitives.

    views:    closed jaxprs of its custom rules, such as a derivative, which its own StableHLO lacks.
    digest:   a hash of it and its views. It is None if there is none, and the program then equals no other.
    portable: whether the digest shows all of it, and so stands for it in another process too.
    """

    def __init__(
        self, jaxpr: Any, views: Sequence[Any] = (), batched: Callable[..., Any] | None = None
    ) -> None:
        self.jaxpr = self.as_traced = jaxpr
        self.batched = batched
        self.views = (
            () if is_traced([view.consts for view in views]) else views
        )  # a cache must not keep those
        jaxprs = [jaxpr, *(view.jaxpr for view in views)]
        self.equations = [e for outer in jaxprs for inner in nested(outer) for e in inner.eqns]
        self.callbacks = [e.params["callback"] for e in self.equations if "callback" in e.params]
        self._unseen = [*self.callbacks, *(e.primitive for e in self.equations if is_foreign(e.primitive))]
        self.digest: bytes | None = None
        with contextlib.suppress(Exception):  # a digest only saves compiling, so it must not stop a search
            view_data = [as_bytes(array) for view in views for array in view.consts]
            self.digest = _hash([*map(_jaxpr_digest, jaxprs), *view_data, bytes([batched is None])])
        self.portable = self.digest is not None and not self._unseen
        self.has_own_derivative = has_rule(jaxpr, _DERIVATIVE_RULES)
        # The elements in the largest array that one evaluation makes.
        made = (variable for inner in nested(jaxpr) for e in inner.eqns for variable in e.outvars)
        self.size = max((getattr(variable.aval, "size", 1) for variable in made), default=1)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or self.digest is None:
            return self is other
        return (self.digest, self._unseen) == (other.digest, other._unseen)


def _jaxpr_digest(jaxpr: Any) -> bytes:
    """A hash of the StableHLO and its constants. The jaxpr counts too: `stop_gradient` lowers to nothing.

    Lowering takes longer than the rest of a warm call. So it is done once for all jaxprs that have equal
    operations, parameters and contexts, which is how JAX's own caches tell operations apart.
    """
    printed = _hash([without_addresses(str(jaxpr)).encode(), *constants(jaxpr)])
    operations = printed, *(_operation(equation) for inner in nested(jaxpr) for equation in inner.eqns)
    if (digest := _digests.get(operations)) is None:
        if len(_digests) >= MOST_DIGESTS:
            _digests.clear()
        digest = _digests[operations] = _hash([printed, *_lowered(jaxpr)])
    return digest


def _operation(equation: Any) -> tuple:
    # An inner jaxpr has equations of its own. The Python of a custom rule is not lowered, and is in a view.
    is_rule = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
    parameters = [] if is_rule else jax.tree.leaves(equation.params)
    return equation.primitive, equation.ctx, *(value for value in parameters if not hasattr(value, "eqns"))


def _lowered(jaxpr: Any) -> list[bytes]:
    """The StableHLO, and the arrays that JAX passes to it as hidden arguments."""

    def function(data: list[Any], inputs: list[Any]) -> Any:
        return jax.core.eval_jaxpr(jaxpr, data, *inputs)

    types = ([variable.aval for variable in variables] for variables in (jaxpr.constvars, jaxpr.invars))
    lowered: Any = jax.jit(function).lower(*types)
    return [lowered.as_text().encode(), *map(as_bytes, lowered._lowering.const_args)]


def _hash(parts: Sequence[bytes]) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()


def has_rule(jaxpr: Any, kinds: tuple[str, ...]) -> bool:
    return any(e.primitive.name.startswith(kinds) for inner in nested(jaxpr) for e in inner.eqns)


def is_foreign(primitive: Primitive) -> bool:
    """Whether another library defines it. Its rules for derivatives and `vmap` may then change unseen."""
    return primitive not in _jax_primitives(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _jax_primitives(modules_loaded: int) -> frozenset[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    members = (member for module in modules for member in list(getattr(module, "__dict__", {}).values()))
    return frozenset(member for member in members if issubclass(type(member), Primitive))


def without_data(jaxpr: Any) -> Any:
    """Newer versions of JAX attach the closed-over arrays, which a cache would then keep alive."""
    return jaxpr.replace(consts=[0] * len(jaxpr.consts)) if hasattr(jaxpr, "consts") else jaxpr


def hoisted(jaxpr: Any, dtype: Any) -> tuple[Any, np.ndarray | None]:
    """`jaxpr` with its literals as further constvars, and their values. New values then reuse it."""
    variables, numbers = [], []

    def lifted(operand: Any) -> Any:
        aval = operand.aval
        if not isinstance(operand, Literal) or (aval.shape, aval.dtype) != ((), dtype):
            return operand
        variables.append(Var(aval))
        numbers.append(operand.val)
        return variables[-1]

    equations = [
        e.replace(invars=list(map(lifted, e.invars)))
        if (e.params["name"] if e.primitive.name == "jit" else e.primitive.name) in _TAKE_DATA
        else e
        for e in jaxpr.eqns
    ]
    if not 0 < len(numbers) <= MOST_NUMBERS:
        return jaxpr, None
    return jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations), np.array(numbers, dtype)
