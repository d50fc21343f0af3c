"""Objectives that return `(value, aux)`. The search sees only the value."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.arguments import is_data
from jaxmonkey.objective.identity import digest
from jaxmonkey.objective.wrappers import Marked

# An `AuxCache` is not worth pruning until it has this many new entries.
FEW_ENTRIES = 64


def pair(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        found = f"{len(output)} items" if isinstance(output, tuple | list) else f"one {type(output).__name__}"
        raise TypeError(f"has_aux is set, so fun must return a pair (value, aux), but it returned {found}.")
    return output[0], output[1]


def value_alone(function: Marked) -> Marked:
    return dataclasses.replace(function, fn=lambda *arguments: pair(function.fn(*arguments))[0])


class AuxCache:
    """Keeps a host function's aux for the points that may yet be an answer, so as not to call it again."""

    def __init__(self, function: Marked) -> None:
        self._function = function
        self.args_differ = False  # between runs, so that a point alone does not name an entry
        self._new: dict[str, Any] = {}
        self._old: dict[str, Any] = {}

    def value_alone(self) -> Marked:
        function = self._function
        if callable(function.workers):  # which may run it in another process
            return dataclasses.replace(function, workers=functools.partial(self._mapped, function.workers))
        return dataclasses.replace(function, fn=self._call)

    def lookup(self, x: Any, args: tuple) -> Any:
        """The aux at `x`. Only a point that was scored elsewhere, as before a checkpoint, costs a call."""
        name, function = self._name(x, args), self._function
        if name not in self._new and name not in self._old:
            inputs = (x, np.zeros(2, np.uint32))[: 1 + function.noisy]
            self._call(*(jax.tree.map(_as_batch, inputs) if function.vectorized else inputs), *args)
        return self._new[name] if name in self._new else self._old[name]

    @property
    def needs_pruning(self) -> bool:
        return len(self._new) >= FEW_ENTRIES

    def prune(self, calls: Iterable[tuple[Any, tuple]]) -> None:
        """Drop the entries older than the previous pruning, except for these points with their `args`."""
        kept = {name: self._old[name] for name in itertools.starmap(self._name, calls) if name in self._old}
        new, self._new = self._new, {}
        self._old = kept | new

    def _call(self, *arguments: Any) -> Any:
        names = self._names(arguments)  # first, since the function may overwrite its point
        return self._stored(names, self._function.fn(*arguments))

    def _mapped(self, workers: Callable[..., Any], call: Callable[..., Any], jobs: list[tuple]) -> Iterator:
        return map(self._stored, list(map(self._names, jobs)), workers(call, jobs))

    def _name(self, x: Any, args: tuple) -> str:
        # A digest knows an option such as a function by its type alone.
        others = (leaf for leaf in jax.tree.leaves(x) if not is_data(leaf))
        options = [id(item) for leaf in others for item in (leaf.flat if hasattr(leaf, "flat") else [leaf])]
        return digest((x, str(options), args) if self.args_differ else (x, str(options)))

    def _names(self, arguments: tuple) -> list[str]:
        x, args = arguments[0], arguments[1 + self._function.noisy :]
        if not self._function.vectorized:
            return [self._name(x, args)]
        rows = next(len(leaf) for leaf in jax.tree.leaves(x) if np.ndim(leaf))
        return [self._name(row_of(x, row), args) for row in range(rows)]

    def _stored(self, names: list[str], output: Any) -> Any:
        value, aux = pair(output)
        for row, name in enumerate(names):
            own = row_of(aux, row) if self._function.vectorized else aux
            # A simulator may fill the same array again.
            self._new[name] = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, own)
        return value


def row_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index] if getattr(leaf, "ndim", 0) else leaf, tree)


def _as_batch(leaf: Any) -> Any:
    return leaf[None] if hasattr(leaf, "shape") else leaf
