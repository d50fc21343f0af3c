"""What makes two cells the same."""

import functools
import hashlib
import json
import re
from typing import Any

import jax
import numpy as np

from jaxmonkey.core.method import Method, fields
from jaxmonkey.objective import identity
from jaxmonkey.objective.traced import TracedFunction, constants
from jaxmonkey.run.request import seed_words
from jaxmonkey.studies.cell import Cell


class Identity:
    """All that decides a cell's results, as plain data. Finding it traces the objective, and may raise."""

    def __init__(self, cell: Cell) -> None:
        request = cell._request()
        task, _ = request.task(cell.args)
        functions, space = task.objective.functions, task.space
        code = [_code(*pair) for pair in zip(functions, request.functions, strict=True)]
        data = [(f.closed_over, f.args) for f in functions if isinstance(f, TracedFunction)]
        constraints = [(c.lower, c.upper, c.args) for c in request.constraints]
        self.on_host = task.objective.on_host
        self.settings = {
            "method": identity.settings(cell.method),
            "method_code": _own_code(cell.method),
            "objective": identity.digest((code, data, constraints)),
            "args": identity.source_digest(cell.args),
            "box": identity.digest((space.lower, space.upper, space.integers, cell.problem.box.shape)),
            "x0": identity.digest(task.start),
            "dim": space.dim,
            "precision": str(space.dtype),
            "runs": cell.runs,
            "seed": np.asarray(seed_words(cell.seed)).tolist(),
            "max_evals": cell.max_evals,
            "max_iters": cell.max_iters,
            "target": cell.target,
        }
        # Cells that agree in this share their compiled programs.
        self.program = jax.tree.structure(cell.method), tuple(code), space.dim, cell.runs

    @functools.cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:24]


def _code(function: Any, source: Any) -> str:
    """A JAX function is known by the operations that it traces to, and a host function by its Python code."""
    if not isinstance(function, TracedFunction):
        return identity.source_digest((source.fn, source.noisy))
    program = function.program
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", str(program.jaxpr))  # addresses differ between processes
    callbacks = identity.source_digest(program.callbacks) if program.callbacks else None
    return identity.digest((text, list(constants(program.jaxpr)), callbacks))


def _own_code(method: Any) -> str:
    """A hash of the code of the user's own classes in a method, which may be a part of a combination."""
    classes = [cls for part in _parts(method) for cls in type(part).__mro__[:-1]]
    members = [
        getattr(member, "fget", None) or getattr(member, "__func__", member)
        for cls in classes
        if not cls.__module__.startswith("jaxmonkey.")
        for name, member in vars(cls).items()
        if name == "__post_init__" or not name.startswith("__")
    ]
    return identity.source_digest(members) if members else ""


def _parts(value: Any) -> list[Method]:
    if isinstance(value, Method):
        return [value, *_parts([getattr(value, field.name) for field in fields(value)])]
    return [part for item in value for part in _parts(item)] if isinstance(value, tuple | list) else []
