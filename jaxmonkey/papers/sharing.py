"""One compiled program for all the functions of a dimension: most cells compile for longer than they run."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxmonkey.objective.wrappers import Marked
from jaxmonkey.studies import Cell


def sharing_programs(cells: Sequence[Cell]) -> list[Cell]:
    """The same cells, with one objective a dimension, which picks a cell's own function by its `args`.

    Functions of the same name and dimension must be the same. Noisy and constrained ones stay as they are.
    """
    families: dict[int, dict[str, Any]] = {}
    for cell in filter(_plain, cells):
        families.setdefault(cell.problem.dim, {}).setdefault(cell.problem.name, cell.problem.fun)
    objectives = {dim: _one_of(list(family.values())) for dim, family in families.items()}

    def shared(cell: Cell) -> Cell:
        problem, names = cell.problem, list(families.get(cell.problem.dim, ()))
        if not _plain(cell) or len(names) == 1:
            return cell
        which = np.int32(names.index(problem.name))
        return dataclasses.replace(
            cell, problem=dataclasses.replace(problem, fun=objectives[problem.dim]), args=(which,)
        )

    return [shared(cell) for cell in cells]


def _plain(cell: Cell) -> bool:
    return not (isinstance(cell.problem.fun, Marked) or cell.problem.constraints or cell.args)


def _one_of(functions: Sequence[Callable[[Array], Array]]) -> Callable[[Array, Array], Array]:
    # All runs of a cell share `which`, so even under vmap only one branch runs.
    return lambda x, which: lax.switch(which, functions, x)
