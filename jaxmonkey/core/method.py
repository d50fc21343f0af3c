"""What a method is: a frozen dataclass and a pytree, with `init` and `step`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import numpy as np

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.objective import Objective
from jaxmonkey.core.random import Stream
from jaxmonkey.core.selection import Population
from jaxmonkey.core.space import Space
from jaxmonkey.objective.checks import MOST, known_name, real_number, unknown_keyword, whole_number


def setting(default: Any, check: Callable[[str, Any], Any], traced: bool = False) -> Any:
    """A field that passes through `check(name, value)`. A traced one can change without compiling."""

    def checked(name: str, value: Any) -> Any:
        return None if value is None and default is None else check(name, value)

    return dataclasses.field(default=default, metadata={"check": checked, "traced": traced})


def real(default: float | None, low: float = 0.0, high: float = math.inf) -> Any:
    return setting(default, lambda name, value: real_number(name, value, low, high), traced=True)


def probability(default: float | None) -> Any:
    return real(default, 0, 1)


def interval(default: tuple[float, float] | None, low: float = -math.inf, ordered: bool = True) -> Any:
    """A pair of reals. With `ordered` off, a first and a last value, or one number for both."""

    def check(name: str, value: Any) -> tuple[Any, Any]:
        is_sequence = isinstance(value, tuple | list) or np.ndim(value) == 1
        pair = tuple(value) if is_sequence else () if ordered else (value, value)
        if len(pair) != 2:
            raise ValueError(f"{name} must be a pair of numbers, got {value!r}.")
        first, last = (real_number(name, end, low) for end in pair)
        if ordered and isinstance(first, float) and isinstance(last, float) and first > last:
            raise ValueError(f"{name} must have its lower end first, got {value!r}.")
        return first, last

    return setting(default, check, traced=True)


def size(default: int | None, minimum: int = 1) -> Any:
    return setting(default, lambda name, value: whole_number(name, value, minimum, MOST))


def choice(default: Any, *others: Any) -> Any:
    options = {str(option): option for option in (default, *others)}
    return setting(default, lambda name, value: options[known_name(name, value, options)])


def flag(default: bool) -> Any:
    return choice(default, not default)


def added(field: Any) -> Any:
    """Marks a field that a method gained after its release. The default must keep the released behaviour.

    At its default, such a field is not stored on the instance, and is read from the class. Studies and
    checkpoints know a method by what it stores, so they still recognise their files.
    """
    return dataclasses.field(default=field.default, metadata={**field.metadata, "added": True})


class Context(NamedTuple):
    """What is known of a search before it is compiled."""

    objective: Objective
    space: Space
    budget: int | None  # in evaluations; None if the user has set no limit on those or on iterations
    batch: int | None  # the points that a host function would like at a time
    minima: bool = False  # whether the user wants several local minima
    workers: int = 1  # the points that a host function evaluates at once


@dataclass_transform(frozen_default=True)
class Method:
    """The base of all methods. A subclass becomes a frozen dataclass and a pytree by itself.

    Fields annotated `float` are traced; the others are compiled in. A subclass defines `init` and `step`,
    and gets batching, budgets, constraints, noise and checkpoints from the library.

    Example:
        >>> import jaxmonkey as jm
        >>> class RandomSearch(jm.Method):
        ...     samples: int = 10
        ...
        ...     def init(self, search, rng):
        ...         return search.populate(rng, self.samples)
        ...
        ...     def step(self, search, state, rng):
        ...         return search.evaluate(search.space.sample(rng, self.samples))
        >>> result = jm.minimize(lambda x: x @ x, [(-1, 1)] * 2, method=RandomSearch(), max_evals=500)
        >>> bool(result.fun < 0.1)
        True
    """

    # What to change when a run does not fit in memory.
    _lighter: ClassVar[str] = "a smaller population"
    # Whether only `move` changes the state, so that a stopped run needs no copy of it to go back to.
    # It may also name the fields of the state for which that holds.
    _moves_only: ClassVar[bool | tuple[str, ...]] = False
    # Whether it compares scores of different iterations, so that a new shared key calls for them again.
    _keeps_scores: ClassVar[bool] = True
    # The module that runs it, if that is not the engine's plain loop over `step`.
    _loop: ClassVar[Any] = None
    # Whether its own code never calls the objective, so that the two can be compiled apart.
    _separable: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_with_keys(
            cls, _flatten, lambda fixed, leaves: _build(cls, fixed, leaves)
        )

    def __new__(cls, *values: Any, **named: Any) -> Any:
        names = [field.name for field in fields(cls)]
        for name in named.keys() - set(names):
            raise unknown_keyword(f"{cls.__name__} field", name, names)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in fields(self):
            check = field.metadata.get("check", real_number if _is_traced(field) else None)
            if check is not None:
                value = check(f"{type(self).__name__}'s {field.name}", getattr(self, field.name))
                _store(self, field, value)

    def init(self, search: Evaluator, rng: Stream) -> tuple[Evaluator, Any]:
        """The first state, any pytree of arrays. Start from `search.populate`, which honours `x0`."""
        raise NotImplementedError(f"{type(self).__name__} must define init(search, rng).")

    def step(self, search: Evaluator, state: Any, rng: Stream) -> tuple[Evaluator, Any]:
        """One iteration. `rng` is new each time."""
        raise NotImplementedError(f"{type(self).__name__} must define step(search, state, rng).")

    @property
    def _name(self) -> str:
        """What messages call it."""
        return type(self).__name__

    def _planned(self, context: Context) -> "Method":
        """The method with what it chooses before compiling. By default, that of the methods inside it."""
        if not self._inner_methods():
            return self
        return jax.tree.map(
            lambda node: node._planned(context) if isinstance(node, Method) else node,
            self,
            is_leaf=self._holds,
        )

    def _descends(self) -> bool:
        """Whether it makes local descents, and so can report local minima."""
        return any(method._descends() for method in self._inner_methods())

    def _patience(self, dim: int) -> tuple[float, float]:
        """The default of `patience`: a number of evaluations, and what each before the last gain adds."""
        return 1000 + 100 * dim, 0.5

    def _working_states(self, layout: str) -> int:
        """The memory of an iteration by XLA's count, in states: the old, the new, and the proposals."""
        usual = {"compact": 3, "mixed": 4, "wide": 5}[layout]
        return max([usual, *(method._working_states(layout) for method in self._inner_methods())])

    def _inner_methods(self) -> list["Method"]:
        return [node for node in jax.tree.leaves(self, self._holds) if isinstance(node, Method)]

    def _holds(self, node: Any) -> bool:
        return node is not self and isinstance(node, Method)

    def _points(self, search: Evaluator, state: Any) -> Any:
        """Its current points, as rows: the first `Population` in its state, or else the best point."""
        nodes = jax.tree.leaves(state, lambda node: isinstance(node, Population))
        points = (node.x for node in nodes if isinstance(node, Population) and node.x.ndim == 2)
        return next(points, search.best.x[None])


def fields(method: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()


def _is_traced(field: dataclasses.Field) -> bool:
    return field.metadata.get("traced", field.type in (float, "float"))


def _flatten(method: Method) -> tuple[list[tuple[Any, Any]], tuple]:
    values = [(field, getattr(method, field.name)) for field in fields(method)]
    leaves = [(jax.tree_util.GetAttrKey(field.name), value) for field, value in values if _is_traced(field)]
    return leaves, tuple(value for field, value in values if not _is_traced(field))


def _build(cls: type[Method], fixed: Any, leaves: Any) -> Method:
    method = object.__new__(cls)  # unchecked: JAX puts placeholders in the leaves
    fixed, leaves = iter(fixed), iter(leaves)
    for field in fields(cls):
        _store(method, field, next(leaves if _is_traced(field) else fixed))
    return method


def _store(method: Method, field: dataclasses.Field, value: Any) -> None:
    object.__setattr__(method, field.name, value)
    # A traced value cannot be compared with the default.
    if field.metadata.get("added") and isinstance(value, str | int | float | None) and value == field.default:
        object.__delattr__(method, field.name)
