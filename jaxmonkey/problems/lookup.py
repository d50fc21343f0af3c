"""Problems by name."""

import dataclasses
from typing import Any

from jaxmonkey.objective.checks import known_name, whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems.catalogue import ALIASES, CATALOGUE
from jaxmonkey.problems.suites import TABLES
from jaxmonkey.problems.transforms import rotated, shifted


def names() -> list[str]:
    """The names that `get` knows, apart from the papers' labels such as "smo/f20".

    Example:
        >>> "rastrigin" in names()
        True
    """
    return sorted(CATALOGUE)


def get(name: str, dim: int | None = None, shift: int | None = None, rotate: int | None = None) -> Problem:
    """Look up a test problem by name.

    Args:
        name: One of `names()`, or a paper's label such as "maga/f3".
        dim: By default the paper's for a label, else 30 where the function scales.
        shift: A seed, to move each coordinate of the optimum by its own amount.
        rotate: A seed, to rotate the function about its optimum.

    Returns:
        The `Problem`.

    Example:
        >>> problem = get("rastrigin", dim=1000, shift=0)
        >>> float(problem(problem.x_min))
        0.0
    """
    dim, shift, rotate = _optional("dim", dim, 1), _optional("shift", shift), _optional("rotate", rotate)
    problem = _by_label(name, dim) if "/" in str(name) else _by_name(name, dim)
    if shift is not None:
        problem = shifted(problem, shift)
    return problem if rotate is None else rotated(problem, rotate)


def _optional(name: str, value: Any, minimum: int = 0) -> int | None:
    return None if value is None else whole_number(name, value, minimum)


def _by_name(name: str, dim: int | None) -> Problem:
    name = known_name("problem", name, [*names(), *ALIASES])
    name = ALIASES.get(name, name)
    return CATALOGUE[name](name, dim)


def _by_label(name: str, dim: int | None) -> Problem:
    paper, _, label = str(name).partition("/")
    paper = known_name("paper", paper, TABLES)
    label = known_name(f"{paper} function", label, TABLES[paper])
    return dataclasses.replace(TABLES[paper][label].problem(dim), name=f"{paper}/{label}")
