"""Checks of user input. Each error names the argument, the value and the remedy."""

import difflib
import functools
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

MOST = 2**53  # the largest size accepted: float64 cannot hold every integer above it


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def caller_level() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "jaxmonkey",
        "contextlib",
    ):
        level, frame = level + 1, frame.f_back
    return level


def known_name(kind: str, name: object, names: Iterable[str]) -> str:
    """The one of `names` that `name` spells, in any letter case and with `-` or `_`."""
    spellings = {_plain(known): known for known in names}
    if _plain(name) in spellings:
        return spellings[_plain(name)]
    nearest = difflib.get_close_matches(_plain(name), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    choices = list(spellings.values())
    listing = f" Choose from: {', '.join(choices)}." if len(choices) <= 30 or not nearest else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint}{listing}")


def unknown_keyword(kind: str, name: str, names: Iterable[str]) -> TypeError:
    """The error for a keyword that is not exactly one of `names`."""
    try:
        return TypeError(f"Unknown {kind} {name!r}. Did you mean {known_name(kind, name, names)!r}?")
    except ValueError as error:
        return TypeError(*error.args)


def _plain(name: object) -> str:
    return str(name).strip().lower().replace("-", "_")


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.80}.")
    return bool(value)


def suggests_keywords(function: Function) -> Function:
    """A decorator: a keyword that `function` lacks raises an error that suggests the nearest one."""
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for unknown in kwargs.keys() - names.keys():
            raise unknown_keyword(f"argument of {function.__name__}", unknown, names)
        return function(*args, **kwargs)

    return cast(Function, checked)


def whole_number(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """`value` as an int. A float such as 1e4 is accepted when it is whole."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced: pass a Python int, or mark it static in your jit.")
    number = _scalar(value)
    if number is None or not math.isfinite(number) or number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    if number > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {number:.3g}.")
    return int(number)


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """`value` as a finite float within [low, high]. A traced value passes unchecked."""
    if is_traced(value) and getattr(value, "shape", None) == ():
        return value
    number = None if is_traced(value) else _scalar(value)
    if number is None or not math.isfinite(number) or not low <= number <= high:
        limits = [f"at least {low:g}"] * (low > -math.inf) + [f"at most {high:g}"] * (high < math.inf)
        rule = f" of {' and '.join(limits)}" if limits else ""
        raise ValueError(f"{name} must be a finite number{rule}, got {value!r}.")
    return float(number)


def _scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return None
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def signature(function: Any) -> inspect.Signature:
    """From Python 3.14 this evaluates annotations, whose names may exist only for a type checker."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


def takes_one(function: Any) -> bool:
    """Whether it can be called with one argument."""
    try:
        signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # built-in functions have no signature
        pass
    return True
