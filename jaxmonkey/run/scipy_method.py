"""The library as a `method` of `scipy.optimize.minimize`."""

import inspect
import types
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmonkey.core.space import SCALES
from jaxmonkey.core.tally import Status
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import takes_one
from jaxmonkey.objective.wrappers import Marked, host
from jaxmonkey.run.minimize import minimize
from jaxmonkey.run.result import Result

# The options of `minimize` that pass through, and SciPy's names for some of them.
OPTIONS = {
    *("method", "max_evals", "max_iters", "max_time", "target", "seed", "scale", "integrality"),
    *("checkpoint", "progress", "callback_every"),
}
RENAMED = {"maxfev": "max_evals", "maxfun": "max_evals", "maxiter": "max_iters", "disp": "progress"}
EVALUATIONS = 1000  # by default, for each variable and one more: within what lmfit allows
STOPPED = 99  # SciPy's status after a callback's `StopIteration`


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    workers: int | Callable[..., Any] = 1,
    **options: Any,
) -> Any:
    """Pass this as the `method` of `scipy.optimize.minimize`. It searches in float64, until a limit is met.

    `options` takes `maxfev`, `maxiter`, `disp` and `workers`, and from `minimize`, `method`, `seed`, `scale`,
    `integrality`, `checkpoint` and the limits. Derivatives and tolerances are not used.
    """
    x0 = np.atleast_1d(np.asarray(x0, float))
    lower, upper = _bounds(bounds, len(x0))
    x0, width = np.clip(x0, lower, upper), upper - lower
    settings: dict[str, Any] = {"max_evals": EVALUATIONS * (len(x0) + 1)}
    if not np.isfinite(width).all():
        usable = np.isfinite(width) & (width > 0)
        settings["scale"] = np.where(usable, width / SCALES, np.maximum(abs(x0), 1))
    rules = (
        constraints if isinstance(constraints, list | tuple) else [constraints] * (constraints is not None)
    )
    with jax.enable_x64(True):
        result = minimize(
            _on_host(fun, workers),
            Box(lower, upper) if np.isfinite(width).all() else types.SimpleNamespace(lb=lower, ub=upper),
            args=args,
            x0=x0,
            constraints=[_constraint(rule, workers) for rule in rules],
            callback=None if callback is None else _callback(callback),
            **settings | _settings(options),
        )
        return _converted(result)


def _bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        ends = bounds.lb, bounds.ub
    else:
        pairs = [(None, None)] if bounds is None else list(bounds)
        lows = [-np.inf if low is None else low for low, _ in pairs]
        ends = lows, [np.inf if high is None else high for _, high in pairs]
    lower, upper = (np.ravel(np.asarray(end, float)) for end in ends)
    if {len(lower), len(upper)} - {1, size}:
        raise ValueError(f"bounds has {len(lower)} entries, but x0 has {size}: give a pair for each.")
    return np.full(size, lower), np.full(size, upper)


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning  # which takes long to import

    given = {RENAMED.get(name, name): value for name, value in options.items() if value is not None}
    if unknown := [name for name in given if name not in OPTIONS and not name.endswith("tol")]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4)
    if "progress" in given:
        given["progress"] = bool(given["progress"])
    return {name: value for name, value in given.items() if name in OPTIONS}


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
        named = set(inspect.signature(callback).parameters) == {"intermediate_result"}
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

    stopped = int(result.status) in (Status.CALLBACK, Status.INTERRUPTED)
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
