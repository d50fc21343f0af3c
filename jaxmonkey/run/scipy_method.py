"""The library as a `method` of `scipy.optimize.minimize`."""

import numbers
import os
import types
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmonkey.core.space import SCALES
from jaxmonkey.core.tally import Status
from jaxmonkey.objective.aliases import Bounds, Constraints, Numbers
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import MOST, signature, takes_one
from jaxmonkey.objective.variables import is_numeric
from jaxmonkey.objective.wrappers import Marked, host
from jaxmonkey.run.minimize import minimize
from jaxmonkey.run.result import Result

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The options of `minimize` that pass through, and SciPy's names for some of them.
OPTIONS = {
    *("method", "max_evals", "max_iters", "max_time", "target", "seed", "scale", "integrality"),
    *("checkpoint", "progress", "callback_every", "tol", "patience"),
}
RENAMED = {"maxfev": "max_evals", "maxfun": "max_evals", "maxiter": "max_iters", "disp": "progress"}
EVALUATIONS = 1000  # by default, for each variable and one more: within what lmfit allows
STOPPED = 99  # SciPy's status after a callback's `StopIteration`
# Bounds this many times wider than |x0|, such as 1e20, are read as infinite: x0 would be lost in rounding.
VAST = 1e15


def scipy_method(
    fun: Callable[..., Any],
    x0: Numbers,
    args: tuple = (),
    *,
    bounds: Bounds | None = None,
    constraints: Constraints = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    workers: int | Callable[..., Any] | None = 1,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as the `method` of `scipy.optimize.minimize`. It searches until a limit is met.

    The search is in float64, and so runs on the CPU. Ctrl-C raises `KeyboardInterrupt`.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The starting point.
        args: Further arguments of `fun`.
        bounds: SciPy's `Bounds`, or a (low, high) pair per coordinate.
        constraints: Constraints in any of SciPy's forms.
        callback: A callback in any of SciPy's forms.
        jac, hess, hessp: Not used.
        workers: A number of threads, -1 for one on each core, or a function like `map`.
        **options: `maxfev`, `maxiter` and `disp`; and from `minimize`, `method`, `seed`, `scale`,
            `integrality`, `checkpoint`, `patience` and the limits. SciPy's `tol` is that of `minimize`.

    Returns:
        SciPy's `OptimizeResult`.

    Example:
        >>> import jaxmonkey as jm
        >>> from scipy.optimize import minimize
        >>> settings = {"bounds": [(-5, 5)] * 3, "options": {"method": "de", "maxfev": 3000}}
        >>> result = minimize(lambda x: (x**2).sum(), [1, 1, 1], method=jm.scipy_method, **settings)
        >>> bool(result.fun < 1e-3)
        True
    """
    x0 = np.atleast_1d(np.asarray(x0, float))
    lower, upper = _bounds(bounds, len(x0))
    x0, width = np.clip(x0, lower, upper), upper - lower
    settings, size = _settings(options, EVALUATIONS * (len(x0) + 1)), np.maximum(abs(x0), 1)
    bounded = width / VAST < size
    if not bounded.all():
        settings.setdefault("scale", np.where(bounded & (width > 0), width / SCALES, size))
    workers = _workers(workers)
    with jax.enable_x64(True), jax.default_device(_cpu()):
        result = minimize(
            _on_host(fun, workers),
            Box(lower, upper) if bounded.all() else types.SimpleNamespace(lb=lower, ub=upper),
            args=args,
            x0=x0,
            constraints=[_constraint(rule, workers) for rule in _listed(constraints)],
            callback=None if callback is None else _callback(callback),
            **settings,
        )
        if int(result.status) == Status.INTERRUPTED:  # or a caller's loop, such as basinhopping's, goes on
            raise KeyboardInterrupt
        return _converted(result)


def _cpu() -> Any:
    """Accelerators are slow in float64, or lack it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return None


def _workers(workers: Any) -> Any:
    """As in SciPy, None is one, and -1 is one for each core."""
    if isinstance(workers, numbers.Real) and workers == -1:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return 1 if workers is None else workers


def _listed(constraints: Any) -> list[Any]:
    if constraints is None or (isinstance(constraints, Mapping) and not constraints):
        return []
    several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str)
    return list(constraints) if several else [constraints]


def _end(bound: Any, default: float) -> float:
    array = np.asarray(bound)
    if array.size != 1:
        raise ValueError(f"bounds holds {bound!r:.80} where one number is expected: give a pair for each.")
    return default if array.item() is None else float(array.item())


def _bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        lows, highs = list(np.ravel(bounds.lb)), list(np.ravel(bounds.ub))
    else:
        pairs = ([] if bounds is None else [tuple(pair) for pair in bounds]) or [(None, None)]
        lows, highs = [low for low, _ in pairs], [high for _, high in pairs]
    lower = np.array([_end(low, -np.inf) for low in lows])
    upper = np.array([_end(high, np.inf) for high in highs])
    far = np.finfo(float).max / 4  # no search goes further, and the width might overflow
    lower[lower < -far], upper[upper > far] = -np.inf, np.inf
    if {len(lower), len(upper)} - {1, size}:
        raise ValueError(f"bounds has {len(lower)} entries, but x0 has {size}: give a pair for each.")
    return np.full(size, lower), np.full(size, upper)


def _settings(options: dict[str, Any], budget: int) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning  # which takes long to import

    given = {RENAMED.get(name, name): value for name, value in options.items() if value is not None}
    if unknown := [name for name in given if name not in OPTIONS and not name.endswith("tol")]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4)
    if "progress" in given:
        given["progress"] = bool(given["progress"])
    limits = given.keys() & {"max_evals", "max_iters", "max_time"}
    endless = {name for name in limits if _is_endless(given[name])}
    settings = {name: value for name, value in given.items() if name in OPTIONS - endless}
    if settings.get("target") == -np.inf:
        del settings["target"]
    # Something must end the search, so the default budget is lifted only in favour of another limit.
    if "max_evals" not in endless or limits == endless:
        settings.setdefault("max_evals", budget)
    return settings


def _is_endless(limit: Any) -> bool:
    """Infinity, or a number that stands for it, such as `sys.maxsize`."""
    return is_numeric(limit) and np.ndim(limit) == 0 and bool(limit >= float(MOST))


def _on_host(fun: Any, workers: Any) -> Marked:
    return fun if isinstance(fun, Marked) and fun.on_host else host(fun, workers=workers)


def _constraint(rule: Any, workers: Any) -> Any:
    if isinstance(rule, dict) and {"type", "fun"} <= rule.keys():
        return rule | {"type": str(rule["type"]).lower(), "fun": _on_host(rule["fun"], workers)}
    if hasattr(rule, "fun"):
        return types.SimpleNamespace(**vars(rule) | {"fun": _on_host(rule.fun, workers)})
    return rule


def _callback(callback: Callable[..., Any]) -> Callable[[Result], Any]:
    """SciPy tells its three kinds of callback by their signatures. Only trust-constr's stops by True."""
    try:
        named = set(signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # built-in functions have no signature
        named = False

    def call(result: Result) -> Any:
        so_far = _converted(result)
        if named:
            callback(intermediate_result=so_far)
        elif takes_one(callback):
            callback(so_far.x)
        else:
            return bool(callback(so_far.x, so_far))
        return False

    return call


def _converted(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    stopped = int(result.status) == Status.CALLBACK
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        success=bool(result.success) and not stopped,
        status=STOPPED if stopped else int(not result.success),
        message=result.message,
        nfev=int(result.nfev),
        nit=int(result.nit),
        constr_violation=float(result.violation),
    )
