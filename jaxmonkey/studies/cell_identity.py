"""What makes two cells the same."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmonkey.core.method import Method, fields
from jaxmonkey.objective import identity
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.objective.traced import TracedFunction
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.run.disk import first_hashes
from jaxmonkey.run.disk.probes import scores_again
from jaxmonkey.run.request import seed_words
from jaxmonkey.studies.cell import Cell


class Identity:
    """All that decides a cell's results, as plain data. Finding it traces the objective, and may raise.

    The settings are those of the first release, with more where its hashes could miss a change. So most
    cells keep the keys that it gave them, and `recall` finds the rest.
    """

    def __init__(self, cell: Cell) -> None:
        request = cell._request()
        summed = tuple(constraint.summed() for constraint in request.constraints)
        task, _ = dataclasses.replace(request, constraints=summed).task(cell.args)
        functions, space = task.objective.functions, task.space
        traced = [f for f in functions if isinstance(f, TracedFunction)]
        code = [_first_code(*pair) for pair in zip(functions, request.functions, strict=True)]
        constraints = [(c.lower, c.upper, c.args) for c in request.constraints]
        classes = _own_classes(cell.method)
        members = _members(classes)
        self.on_host, self._cell = task.objective.on_host, cell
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
            "batch": request.fun.batch,
            "kept": [np.ravel(c.kept).tolist() for c in summed] if task.objective.guarded else None,
        }
        self.settings |= {name: value for name, value in marks.items() if value}
        stops = {"tol": cell.tol, "patience": cell.patience}
        self.settings |= {name: value for name, value in stops.items() if value is not None}
        self._first_key = _key(self.settings)

        method = Fingerprint(cell.method)
        callbacks = [callback for f in traced for callback in f.program.callbacks]
        hosted = request.host_code(cell.args)
        python = Fingerprint((hosted, callbacks))
        rules = [f.program.rules for f in traced if f.program.rules]
        old_rules = [f.program.trusting_rules for f in traced if f.program.rules]
        old_method = Fingerprint(cell.method, trusting=True)
        old_python = Fingerprint((hosted, callbacks), trusting=True)
        in_python = bool(hosted or callbacks)
        self._trusting_key = _key(self.settings | _code(old_method, old_python, old_rules, in_python))
        self.settings |= _code(method, python, rules, in_python)
        self.key = _key(self.settings)
        self._readable, self._has_rules = not python.unread, any(map(_has_users_rule, traced))
        self._first_knew_method = not method.own or first_hashes.covers(members, method, classes)
        self._first_knew_python = first_hashes.covers(([part[:2] for part in hosted], callbacks), python)
        # Cells that agree in this share their compiled programs.
        programs = tuple(f.program if isinstance(f, TracedFunction) else None for f in functions)
        self.program = jax.tree.structure(cell.method), programs, space.dim, cell.runs

    def recall(self, read: Callable[[str], Outcome | None]) -> Outcome | None:
        """This cell's outcome, if `read` has one that is shown to be its own. `key` is then where it lies."""
        if (saved := read(self.key)) is not None:
            return saved if self._readable or self._has_its_values(saved) else None
        # Earlier releases left packages without a version out of the key, so the values must vouch for them.
        if self._trusting_key != self.key and (saved := read(self._trusting_key)) is not None:
            if not self._has_its_values(saved):
                return None
            self.key = self._trusting_key
            return saved
        if not self._first_knew_method or (saved := read(self._first_key)) is None:
            return None
        if self._has_rules and (saved.result.ngev.any() or self._cell.problem.constraints):
            return None  # derivatives were used, and nothing tells by which rule
        if not (self._first_knew_python or self._has_its_values(saved)):
            return None
        self.key = self._first_key
        return saved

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


def _code(method: Fingerprint, python: Fingerprint, rules: list[str], in_python: bool) -> dict[str, str]:
    """The setting for the code that a traced program does not show, if there is any."""
    if not (method.own or method.unread or in_python or rules):
        return {}
    return {"code": identity.digest((method.digest if method.own else "", python.digest, rules))}


def _key(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:24]


def _first_code(function: Any, source: Any) -> str:
    """A JAX function is known by the operations that it traces to, and a host function by its Python code."""
    if not isinstance(function, TracedFunction):
        return first_hashes.source_digest((source.fn, source.noisy))
    jaxpr, callbacks = function.program.as_traced, function.program.callbacks
    called = first_hashes.source_digest(callbacks) if callbacks else None
    return identity.digest((identity.without_addresses(str(jaxpr)), list(identity.constants(jaxpr)), called))


def _has_users_rule(function: TracedFunction) -> bool:
    """Whether it has a custom rule other than those that JAX gives to `relu` and its like."""
    equations = [e for jaxpr in identity.nested(function.program.jaxpr) for e in jaxpr.eqns]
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
