"""What makes two cells the same."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmonkey.core.method import Method, fields
from jaxmonkey.objective import identity
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.objective.program import Program
from jaxmonkey.objective.traced import TracedFunction
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.run.disk import first_hashes
from jaxmonkey.run.disk.probes import scores_again
from jaxmonkey.run.request import seed_words
from jaxmonkey.studies.cell import Cell


class Identity:
    """All that decides a cell's results, as plain data. Finding it traces the objective, and may raise.

    The settings are those of the first release, with more where its hashes could miss a change. So the keys
    of all earlier releases can be made again, and `recall` finds their cells.
    """

    def __init__(self, cell: Cell) -> None:
        request = cell._request()
        summed = tuple(constraint.summed() for constraint in request.constraints)
        task, _ = dataclasses.replace(request, constraints=summed).task(cell.args)
        functions, space = task.objective.functions, task.space
        traced = [f for f in functions if isinstance(f, TracedFunction)]
        code = [_first_code(*pair) for pair in zip(functions, request.functions, strict=True)]
        constraints = [(c.lower, c.upper, c.args) for c in request.constraints]
        members = _members(_own_classes(cell.method))
        self.on_host, self._noisy, self._cell = task.objective.on_host, task.objective.noisy, cell
        self.settings = {
            "method": first_hashes.settings(cell.method),
            "method_code": first_hashes.source_digest(members) if members else "",
            "objective": identity.digest((code, [(f.closed_over, f.args) for f in traced], constraints)),
            "args": first_hashes.source_digest(cell.args),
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
        marks = {
            "variables": request.variables_digest(),
            "shared": request.fun.shared,
            "batch": request.fun.batch or (request.fun.threads if request.fun.threads > 1 else None),
            "kept": [np.ravel(c.kept).tolist() for c in summed] if task.objective.guarded else None,
        }
        self.settings |= {name: value for name, value in marks.items() if value}
        stops = {"tol": cell.tol, "patience": cell.patience}
        self.settings |= {name: value for name, value in stops.items() if value is not None}
        self._first_settings, self._programs = self.settings, [f.program for f in traced]
        self._python = request.host_code(cell.args), [c for f in traced for c in f.program.callbacks]
        self.settings = self._first_settings | self._code(trusting=False, rules=[])
        if traced:
            self.settings["programs"] = identity.digest([program.digest for program in self._programs])
        self.key = _key(self.settings)
        # Cells that agree in this share their compiled programs.
        programs = tuple(f.program if isinstance(f, TracedFunction) else None for f in functions)
        self.program = jax.tree.structure(cell.method), programs, space.dim, cell.runs

    def recall(self, read: Callable[[str], Outcome | None]) -> Outcome | None:
        """This cell's outcome, if `read` has one that is shown to be its own. `key` is then where it lies."""
        for key, is_proof in self._keys(read):
            if (saved := read(key)) is not None and (is_proof or self._has_its_values(saved)):
                self.key = key
                return saved
        return None

    def _keys(self, read: Callable[[str], Outcome | None]) -> Iterator[tuple[str, bool]]:
        """Its key, then those of earlier releases; and whether each covers all of the problem's code."""
        python = Fingerprint(self._python)
        yield self.key, not python.unread and all(program.digest for program in self._programs)

        is_printed = all(first_hashes.is_printed_whole(program, self._noisy) for program in self._programs)
        for trusting in False, True:  # the second release knew a package without a version by its name
            rules = [first_hashes.rules(program, trusting) for program in self._programs]
            key = _key(self._first_settings | self._code(trusting, list(filter(None, rules))))
            yield key, is_printed and not (python.unread or trusting)

        method, classes = Fingerprint(self._cell.method), _own_classes(self._cell.method)
        if method.own and not first_hashes.covers(_members(classes), method, classes):
            return
        key, (hosted, callbacks) = _key(self._first_settings), self._python
        saved = read(key) if any(map(_has_users_rule, self._programs)) else None
        if saved is not None and (saved.result.ngev.any() or self._cell.problem.constraints):
            return  # derivatives were used, and nothing tells by which rule
        yield key, is_printed and first_hashes.covers(([part[:2] for part in hosted], callbacks), python)

    def _code(self, trusting: bool, rules: list[str]) -> dict[str, str]:
        """The setting for the code that a traced program does not show, if there is any."""
        method = Fingerprint(self._cell.method, trusting)
        if not (method.own or method.unread or any(self._python) or rules):
            return {}
        python = Fingerprint(self._python, trusting)
        return {"code": identity.digest((method.digest if method.own else "", python.digest, rules))}

    def _has_its_values(self, saved: Outcome) -> bool:
        """Whether the functions give the saved values at the best points of the first runs."""
        request = self._cell._request()
        if request.fun.noisy or request.variables_digest():  # the store has no point as the search saw it
            return False
        x, value, violation = (
            part[:3] for part in (saved.result.x, saved.result.fun, saved.result.violation)
        )
        try:
            return scores_again(*request.task(self._cell.args), x, value, violation)
        except Exception:  # running the cell will report it
            return False


def _key(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:24]


def _first_code(function: Any, source: Any) -> str:
    """A JAX function is known by the operations that it traces to, and a host function by its Python code."""
    if not isinstance(function, TracedFunction):
        return first_hashes.source_digest((source.fn, source.noisy))
    jaxpr, callbacks = function.program.as_traced, function.program.callbacks
    called = first_hashes.source_digest(callbacks) if callbacks else None
    return identity.digest((identity.without_addresses(str(jaxpr)), list(identity.constants(jaxpr)), called))


def _has_users_rule(program: Program) -> bool:
    """Whether it has a custom rule other than those that JAX gives to `relu` and its like."""
    equations = [e for jaxpr in identity.nested(program.jaxpr) for e in jaxpr.eqns]
    for params in (e.params for e in equations if e.primitive.name.startswith(("custom_jvp", "custom_vjp"))):
        primal = getattr(params["call_jaxpr"], "jaxpr", params["call_jaxpr"])
        for part in primal, params.get("jvp_jaxpr_fun"):
            if not str(getattr(getattr(part, "debug_info", None), "func_filename", "")).startswith(
                jax.__path__[0] + os.sep
            ):
                return True
    return False


def _own_classes(method: Any) -> list[type]:
    """The user's classes in a method, which may be a part of a combination."""
    classes = [cls for part in _parts(method) for cls in type(part).__mro__[:-1]]
    return [cls for cls in classes if not cls.__module__.startswith("jaxmonkey.")]


def _members(classes: list[type]) -> list[Any]:
    return [
        getattr(member, "fget", None) or getattr(member, "__func__", member)
        for cls in classes
        for name, member in vars(cls).items()
        if name == "__post_init__" or not name.startswith("__")
    ]


def _parts(value: Any) -> list[Method]:
    if isinstance(value, Method):
        return [value, *_parts([getattr(value, field.name) for field in fields(value)])]
    return [part for item in value for part in _parts(item)] if isinstance(value, tuple | list) else []
