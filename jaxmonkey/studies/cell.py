"""One entry of a study."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxmonkey.core.method import Method, fields
from jaxmonkey.methods import METHODS, as_method
from jaxmonkey.objective import identity
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.reports.conditions import NONE
from jaxmonkey.run.request import Request, default_budget, seed_words

DEFAULT_RUNS = 10
MOST_BOUNDS = 10  # that are listed one by one


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """The runs of one method on one problem.

    Args:
        method: A method, or its name.
        problem: The `Problem`.
        runs, seed, max_evals, max_iters, target, args, x0, tol, patience: As in `minimize`.
        method_label, problem_label: They name the cell in tables, and default to the method's and the
            problem's names. Changing them does not run the cell again.

    Example:
        >>> from jaxmonkey import problems
        >>> Cell("de", problems.get("sphere", 3), runs=3, max_evals=1000).runs
        3
    """

    method: Any
    problem: Problem
    _: dataclasses.KW_ONLY
    runs: int = DEFAULT_RUNS
    seed: Any = 0
    max_evals: Any = None
    max_iters: Any = None
    target: Any = None
    args: Any = dataclasses.field(default=(), repr=False)
    x0: Any = dataclasses.field(default=None, repr=False)
    method_label: str = ""
    problem_label: str = ""
    tol: Any = None
    patience: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise TypeError(
                f"problem must be a Problem, such as jm.problems.get('sphere') or jm.Problem(fun, box); "
                f"got {self.problem!r:.80}."
            )
        method = as_method(self.method)
        seed_words(self.seed)
        self._request()  # checks the limits, the box and x0
        unlimited = self.max_evals is None and self.max_iters is None
        checked = {
            "method": method,
            "runs": whole_number("runs", self.runs),
            "max_evals": default_budget(self.problem.dim) if unlimited else _or_none(int, self.max_evals),
            "max_iters": _or_none(int, self.max_iters),
            "target": _or_none(float, self.target),
            "tol": _or_none(float, self.tol),
            "patience": _or_none(int, self.patience),
            "method_label": label(self.method_label or method_name(method)),
            "problem_label": label(self.problem_label or self.problem.name),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def _place(self) -> tuple[str, str, int]:
        """Where the cell stands in its study: the two labels and the dimension."""
        return self.method_label, self.problem_label, self.problem.dim

    @property
    def _placement(self) -> dict[str, Any]:
        """The problem's shift, rotation and bounds, for reports."""
        moves = {name: getattr(self.problem, name, None) for name in ("shift", "rotate")}
        known = {name: move if isinstance(move, int | str) else NONE for name, move in moves.items()}
        return known | {"bounds": _bounds(self.problem.box)}

    @property
    def _options(self) -> dict[str, Any]:
        """The keywords for `minimize`."""
        names = "method", "runs", "seed", "max_evals", "max_iters", "target", "args", "x0", "tol", "patience"
        return {name: getattr(self, name) for name in names}

    def _request(self) -> Request:
        limits = {
            name: getattr(self, name) for name in ("max_evals", "max_iters", "target", "tol", "patience")
        }
        return Request.read(self.problem, method=self.method, x0=self.x0, **limits)


def _bounds(box: Box) -> str:
    lower, upper = (np.ravel(box._variables.spread("bounds", ends)) for ends in (box.lower, box.upper))
    if (lower == lower[0]).all() and (upper == upper[0]).all():
        lower, upper = lower[:1], upper[:1]
    if len(lower) > MOST_BOUNDS:
        return f"unequal, within [{lower.min():.15g}, {upper.max():.15g}]"
    return " x ".join(f"[{low:.15g}, {high:.15g}]" for low, high in zip(lower, upper, strict=True))


def method_name(method: Method) -> str:
    """Its key in `METHODS` or its class's name, followed by the fields that are not at their defaults."""
    name = next((key for key, cls in METHODS.items() if cls is type(method)), type(method).__name__)
    values = {field.name: (getattr(method, field.name), _default(field)) for field in fields(method)}
    changed = [
        f"{field}={_brief(value)}"
        for field, (value, default) in values.items()
        if identity.settings(value) != identity.settings(default)
    ]
    return f"{name}({', '.join(changed)})" if changed else name


def _default(field: dataclasses.Field) -> Any:
    """As a method stores it: the check turns a name such as "de" into that method."""
    check = field.metadata.get("check")
    return field.default if check is None else check(field.name, field.default)


def _brief(value: Any) -> str:
    if isinstance(value, Method):
        return method_name(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_brief, value))})"
    return str(identity.settings(value))


def label(text: Any) -> str:
    """A user's name for something, on one line."""
    letters = re.sub(r"[\s\u200c\u200d]", "", text) if isinstance(text, str) else ""  # Persian needs joiners
    if not letters or not letters.isprintable():
        raise ValueError(f"A label must be printable text, such as 'small lattice'; got {text!r:.80}.")
    return " ".join(text.split())


def _or_none(kind: type, value: Any) -> Any:
    return None if value is None else kind(value)
