"""JAX's debugging tools apply to the user's objective, and leave the library's own work alone."""

import contextlib
import contextvars
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxmonkey.objective.wrappers import Marked

_REMEDY = (
    "A search tries points all over the box. Let the function return NaN or infinity where it fails, which "
    "never win: in diffrax and optimistix, pass throw=False and test the result. Or narrow the box. "
    "Under jax.disable_jit(), the error comes with the function's own traceback."
)
_GUARDS = "host_to_device", "device_to_device", "device_to_host"


class Tools(NamedTuple):
    """Which of JAX's debugging tools are turned on."""

    disable_jit: bool
    debug_nans: bool
    debug_infs: bool

    @classmethod
    def now(cls) -> "Tools":
        return cls(*(getattr(jax.config, f"jax_{name}") for name in cls._fields))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.disable_jit(self.disable_jit),
            jax.debug_nans(self.debug_nans),
            jax.debug_infs(self.debug_infs),
        ):
            yield


_OFF = Tools(False, False, False)
_users: contextvars.ContextVar[Tools | None] = contextvars.ContextVar("tools", default=None)


def tools() -> Tools:
    """The tools that the user turned on, even inside `suspended`.

    Under a transformation such as `vmap`, `disable_jit` is reported as off: nothing can run eagerly there.
    """
    found, here = _users.get() or Tools.now(), get_opaque_trace_state()
    with jax.core.eval_context():
        return found if here == get_opaque_trace_state() else found._replace(disable_jit=False)


@contextlib.contextmanager
def suspended() -> Iterator[None]:
    """Turn off JAX's debugging tools and transfer guards, which the library's own work would trip.

    An exception in a callback of compiled code is raised again with a readable message.
    """
    with contextlib.ExitStack() as stack:
        if (found := Tools.now()) != _OFF:
            stack.callback(_users.reset, _users.set(found))
            stack.enter_context(_OFF.applied())
        if any(getattr(jax.config, f"jax_transfer_guard_{way}") for way in _GUARDS):
            stack.enter_context(jax.transfer_guard("allow"))
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if (readable := _readable(error)) is None:
                raise
            raise readable from None


def thread_settings() -> Callable[[], Any]:
    """A context manager that gives a worker thread this thread's JAX settings, which are thread-local."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    @contextlib.contextmanager
    def applied() -> Iterator[None]:
        with jax.enable_x64(x64), _OFF.applied(), jax.transfer_guard("allow"):
            yield

    return applied


def _readable(error: Exception) -> Exception | None:
    """XLA reports an exception in a callback as the text of its whole traceback."""
    found = re.search(
        r'.*\n  File "[^\n]*\n(?:    [^\n]*\n)*([\w.]+): (.*?)(\n+-{10}|\s*$)', str(error), re.S
    )
    if found is None or "callback" not in str(error).lower():
        return None
    if found[1] == "FloatingPointError":
        return FloatingPointError(found[2])
    return type(error)(f"The objective or a constraint raised {found[1].lstrip('_')}: {found[2]}\n{_REMEDY}")


def instrumented(fun: Marked, has_aux: bool) -> Marked:
    """The objective, wrapped so that `disable_jit`, `debug_nans` and `debug_infs` apply to it alone."""
    wanted = tools()
    if wanted == _OFF:
        return fun
    if wanted.disable_jit or fun.on_host:
        return dataclasses.replace(fun, fn=_Eager(fun, wanted), on_host=True) if fun.workers == 1 else fun

    def checked(x: Any, *others: Any) -> Any:
        output = fun.fn(x, *others)
        value = output[0] if has_aux and isinstance(output, tuple | list) and output else output
        if not isinstance(value, jax.Array) or not jnp.issubdtype(value.dtype, jnp.floating):
            return output
        arrays = [
            a for a in jax.tree.leaves(x) if isinstance(a, jax.Array) and jnp.isdtype(a.dtype, "numeric")
        ]
        inputs = jax.lax.stop_gradient((value.squeeze() if not fun.vectorized else value, arrays))
        shape = jax.ShapeDtypeStruct(inputs[0].shape, np.bool_)
        failed = jax.pure_callback(_Check(wanted), shape, *inputs, vmap_method="broadcast_all")
        checked = value + failed.reshape(value.shape).astype(value.dtype)  # unused, the call would be dropped
        return checked if value is output else (checked, *output[1:])

    return dataclasses.replace(fun, fn=checked)


@dataclasses.dataclass(frozen=True)
class _Eager:
    """The objective as a host function, so that it gets concrete arrays on the caller's thread."""

    fun: Marked
    tools: Tools

    def __call__(self, x: Any, *others: Any) -> Any:
        if not self.fun.on_host:
            x = jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a, x)
            if self.fun.noisy:
                others = jax.random.wrap_key_data(others[0], impl="threefry2x32"), *others[1:]
        with self.tools.applied():
            return self.fun.fn(x, *others)


@dataclasses.dataclass(frozen=True)
class _Check:
    tools: Tools

    def __call__(self, values: Any, arrays: list[Any]) -> np.ndarray:
        values = np.asarray(values)
        failed = (np.isnan(values) & self.tools.debug_nans) | (np.isinf(values) & self.tools.debug_infs)
        if failed.any():
            index = tuple(np.argwhere(failed)[0])
            x = np.concatenate([np.ravel(np.asarray(array)[index[: np.ndim(array)]]) for array in arrays])
            raise FloatingPointError(
                f"fun returned {values[index]} at x = {np.array2string(x, separator=', ', threshold=20)}. "
                "Add jax.disable_jit() to stop at the operation that made it."
            )
        return failed
