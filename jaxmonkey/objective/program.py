"""A traced function as the key of what is compiled from it.

`jax.jit` knows a function by its identity: it compiles an equal lambda again, and misses a change to a
global that the function reads. Knowing it by its traced program avoids both.
"""

import functools
import hashlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal, Primitive, Var

from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.identity import Fingerprint, constants, nested

# Primitives that run as fast with a literal passed as data. XLA gains from a constant divisor or exponent.
_TAKE_DATA = {"add", "sub", "mul", "max", "min", "lt", "le", "gt", "ge", "clip", "_where"}
# More numbers than this come from an unrolled loop, and loading them would crowd out the work.
MOST_NUMBERS = 32
# JAX's primitives that run code which is not in the jaxpr.
_OPEN = ("ffi_call", "call_hi_primitive", "custom_partitioning")
_DERIVATIVE_RULES = ("custom_jvp", "custom_vjp", "call_hi_primitive")


class Program:
    """A jaxpr that equals any other with the same operations and constants.

    views:    closed jaxprs that show what its own text does not, such as a custom derivative rule.
    rules:    a hash of these, and of what is passed to primitives that are not JAX's; empty without any.
    digest:   bytes that tell it from any other program, but for what `callbacks` run.
    portable: whether the digest vouches for it in another process too.
    """

    def __init__(
        self, jaxpr: Any, views: Sequence[Any] = (), batched: Callable[..., Any] | None = None
    ) -> None:
        self.jaxpr = self.as_traced = jaxpr
        self.batched = batched
        jaxprs = [jaxpr, *(view.jaxpr for view in views)]
        equations = [equation for outer in jaxprs for inner in nested(outer) for equation in inner.eqns]
        self.callbacks = [e.params["callback"] for e in equations if "callback" in e.params]
        own = _jax_primitives(len(sys.modules))
        foreign = [e for e in equations if e.primitive not in own or e.primitive.name in _OPEN]
        self._unseen: list[Any] = [*self.callbacks, *(equation.primitive for equation in foreign)]
        if is_traced([view.consts for view in views]):
            views, self._unseen = (), [object()]
        hidden = [*views, *(equation.params for equation in foreign)]
        self.rules = Fingerprint(hidden).digest if hidden else ""
        self.trusting_rules = self.rules  # as earlier releases stored them
        if foreign:
            self.trusting_rules = Fingerprint(hidden, trusting=True).digest
        text = str(jaxpr)
        digest = hashlib.sha256(f"{text} {self.rules} {batched is None}".encode())
        for constant in constants(jaxpr):
            digest.update(constant)
        self.digest = digest.digest()
        self.portable = not self._unseen and " at 0x" not in text
        self.has_own_derivative = has_rule(jaxpr, _DERIVATIVE_RULES)
        # Only such a program is sure to have derivatives in both modes.
        self.is_plain = not self._unseen and not has_rule(jaxpr, ("while", "custom_vjp", "custom_linear"))
        # The elements in the largest array that one evaluation makes.
        made = (variable for inner in nested(jaxpr) for e in inner.eqns for variable in e.outvars)
        self.size = max((getattr(variable.aval, "size", 1) for variable in made), default=1)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self.digest, self._unseen) == (other.digest, other._unseen)


def has_rule(jaxpr: Any, kinds: tuple[str, ...]) -> bool:
    return any(e.primitive.name.startswith(kinds) for inner in nested(jaxpr) for e in inner.eqns)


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
