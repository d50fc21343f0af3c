"""The parameters of `curve_fit`'s model: their names, their box and their start, in SciPy's forms too."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.box import Box, as_box
from jaxmonkey.objective.checks import is_traced, signature
from jaxmonkey.objective.variables import namespace


def names_of(model: Callable[..., Any]) -> tuple[str, ...] | None:
    """Those that follow `xdata` by position; None if the model does not say how many it takes."""
    try:
        parameters = list(signature(model).parameters.values())
    except ValueError:  # built-in functions have no signature
        return None
    if any(each.kind == inspect.Parameter.VAR_POSITIONAL for each in parameters):
        return None
    return tuple(each.name for each in parameters[1:] if each.kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD)


def start_of(p0: Any, x0: Any, bounds: Any, names: tuple[str, ...] | None) -> Any:
    """With bounds by name, a list of values is in the order of the model's parameters."""
    if p0 is not None and x0 is not None:
        raise ValueError("p0 and x0 are two names for the start: give one.")
    start = x0 if p0 is None else p0
    if start is None or isinstance(start, Mapping):
        return start
    if not isinstance(bounds, Mapping):
        return namespace(start).atleast_1d(namespace(start).asarray(start, float))
    ordered = [name for name in names or () if name in bounds]
    if not len(start) == len(ordered) == len(bounds):
        raise ValueError(f"bounds names {', '.join(bounds)}, so give the start as a dict with those names.")
    return dict(zip(ordered, start, strict=True))


def box_of(bounds: Any, start: Any, names: tuple[str, ...] | None) -> Box:
    """A tuple of two is SciPy's `(lowers, uppers)`, in which one number may stand for all."""
    is_scipys = type(bounds) is tuple and len(bounds) == 2
    if is_scipys or (hasattr(bounds, "lb") and hasattr(bounds, "ub")):
        ends = bounds if is_scipys else (bounds.lb, bounds.ub)
        lower, upper = (namespace(end).asarray(end, float) for end in ends)
        if lower.size > 1 and upper.size > 1 and lower.shape != upper.shape:
            raise ValueError(f"bounds has {lower.size} lower bounds, but {upper.size} upper ones.")
        if (
            is_scipys
            and lower.shape == upper.shape == (2,)
            and not is_traced(ends)
            and (lower >= upper).any()
        ):
            raise ValueError(
                f"bounds is a tuple of two, so it is SciPy's (lowers, uppers), but {lower} is not below "
                f"{upper}. For a (low, high) pair for each parameter, give a list."
            )
        count = max(lower.size, upper.size)
        if count == 1 and start is None and names is None:
            raise ValueError("bounds does not say how many parameters model has: give a bound for each.")
        if count == 1:
            count = len(names or ()) if start is None else start.shape[-1]
        return Box(lower.squeeze(), upper.squeeze(), shape=count)
    if isinstance(bounds, list | np.ndarray) and all(np.isscalar(item) for item in bounds):
        raise ValueError(f"bounds is {bounds!r:.80}, which holds no ranges. If it is the start, write p0=.")
    if bounds is None and start is None:
        raise ValueError("bounds is missing: give a range for each parameter, or a start as p0.")
    return as_box(bounds, start, finite=False)


def scale_of(box: Box, start: Any) -> Any:
    """Where a bound is infinite, the search spreads about the start by the size of its values."""
    if start is None or is_traced(box) or np.isfinite(box._upper - box._lower).all():
        return None
    return jax.tree.map(lambda value: namespace(value).where(value == 0, 1.0, abs(value)), start)


def check_call(model: Callable[..., Any], point: Any) -> None:
    """Refuse a model that cannot take these parameters."""
    try:
        accepted = signature(model)
    except ValueError:
        return
    try:
        accepted.bind(None, **point) if isinstance(point, Mapping) else accepted.bind(None, *point)
    except TypeError as error:
        given = f"names {', '.join(point)}" if isinstance(point, Mapping) else f"has {len(point)} parameters"
        raise TypeError(f"bounds {given}, but model takes {accepted}: {error}.") from None
