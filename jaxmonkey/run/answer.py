"""What is worked out at a search's answer: its aux, and its derivatives. Neither counts in `nfev`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.binding import flat
from jaxmonkey.core.implicit.conditions import ParametricProblem
from jaxmonkey.core.implicit.derivative import Offsets, offsets
from jaxmonkey.core.tally import Tally
from jaxmonkey.core.task import Task, numpy_rules
from jaxmonkey.objective.arguments import as_tuple, at_row, is_data, partition, stacks
from jaxmonkey.objective.auxiliary import AuxCache, pair, row_of
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.constraints import Constraint
from jaxmonkey.objective.traced import MOST_ELEMENTS, TracedFunction, trace
from jaxmonkey.run.devices import memory
from jaxmonkey.run.request import Request


class Aux:
    """Finds the aux of the answers in a tally, which may have leading axes."""

    def __init__(self, request: Request, args: Any) -> None:
        self._request, self._args, self._nfev = request, args, -1
        if request.aux_cache is not None:
            request.aux_cache.args_differ = bool(stacks(args)[0])

    def of(self, tally: Tally, differentiable: bool = False) -> Any:
        if not self._request.has_aux:
            return None
        if self._request.aux_cache is not None:
            return self._cached(self._request.aux_cache, tally)
        function, combine = self._traced
        if not differentiable and is_traced(function):
            function = jax.lax.stop_gradient(function)
        return combine(all_outputs(function, tally.answer.x))[0]

    @property
    def bytes(self) -> int:
        """Of one run's aux, where that is known before the search."""
        if not self._request.has_aux or self._request.aux_cache is not None:
            return 0
        return memory.bytes_of([output.aval for output in self._traced[0].program.jaxpr.outvars])

    def prune(self, tallies: Callable[[], Tally]) -> None:
        """Drop cached aux that no run can return. Called between slices.

        It waits until the evaluation count has changed: only then do the tallies include the slice that
        was running at the previous call.
        """
        cache = self._request.aux_cache
        if cache is None or not cache.needs_pruning:
            return
        tally = tallies()
        if (nfev := count.value(np.asarray(tally.nfev), np.int64).sum()) != self._nfev:
            self._nfev = nfev
            cache.prune([*self._calls(tally.best.x), *self._calls(tally.answer.x)])

    @functools.cached_property
    def _traced(self) -> tuple[TracedFunction, Callable[..., tuple]]:
        fun, box, found = self._request.fun, self._request.box, []

        def call(x: Array, key: Array, args: tuple) -> list[Any]:
            x, key = (x[None], key[None]) if fun.vectorized else (x, key)
            noise = (jax.random.wrap_key_data(key, impl="threefry2x32"),) if fun.noisy else ()
            aux = pair(fun.fn(box._variables.unravel(x), *noise, *args))[1]
            data, combine = partition((row_of(aux, 0) if fun.vectorized else aux,), is_data)
            found.append(combine)
            return data

        return trace("fun", call, jax.ShapeDtypeStruct((box.size,), box.dtype), self._args), found[0]

    def _calls(self, x: Any) -> list[tuple[Any, tuple]]:
        """The point and the `args` of each run."""
        points = map(self._request.box._variables.unravel, np.asarray(x).reshape(-1, x.shape[-1]))
        return [(point, at_row(as_tuple(self._args), run)) for run, point in enumerate(points)]

    def _cached(self, cache: AuxCache, tally: Tally) -> Any:
        if is_traced(tally):
            raise ValueError(
                "has_aux with a jm.host function cannot be traced: call it outside jit and vmap."
            )
        best = tally.answer
        values = np.asarray(best.score if best.value is None else best.value)
        pairs = zip(self._calls(best.x), values.ravel(), strict=True)
        found = [cache.lookup(*call) if np.isfinite(value) else None for call, value in pairs]
        return _stacked(found, values.shape) if values.ndim else found[0]


def _stacked(items: list[Any], shape: tuple[int, ...]) -> Any:
    """One pytree with leading axes, if all are alike. Otherwise an array of objects."""

    def stack(*leaves: Any) -> Any:
        if all(map(is_data, leaves)) and len(set(map(np.shape, leaves))) == 1:
            return np.stack(leaves).reshape(shape + np.shape(leaves[0]))
        return np.fromiter(leaves, object, len(leaves)).reshape(shape)

    return jax.tree.map(stack, *items) if len(set(map(jax.tree.structure, items))) == 1 else stack(*items)


@jax.jit
@numpy_rules()
def all_outputs(function: TracedFunction, x: Array) -> list[Array]:
    def outputs(run: tuple[list[Array], Array]) -> list[Array]:
        return combine(run[0]).all_at(run[1], jnp.zeros(2, jnp.uint32))

    runs, (own, combine) = x.shape[:-1], stacks(function)
    rows = min(math.prod(runs), max(1, MOST_ELEMENTS // function.program.size))
    found = jax.lax.map(outputs, (own, x.reshape(-1, x.shape[-1])), batch_size=rows)
    return [leaf.reshape(runs + leaf.shape[1:]) for leaf in found]


def with_derivatives(request: Request, task: Task, args: Any, tally: Tally) -> Tally:
    """The tally, with best points that are differentiable in `task` and `args` by the implicit function
    theorem.
    """
    parts = [_standard_form(request, c, args if c.args is None else c.args) for c in request.constraints]
    equalities = np.concatenate([np.zeros(0, bool), *(mask for _, mask in parts)])
    function: Any = task.objective.function
    land = ParametricProblem(
        function, task.objective.sign, task.space, tuple(f for f, _ in parts), equalities
    )
    best, (x, score, _) = tally.best, _offsets(land, tally.best.x)
    value = None if best.value is None else best.value + score
    return tally._replace(best=best._replace(x=best.x + x, score=best.score + score, value=value))


@jax.jit
def _offsets(land: ParametricProblem, x: Array) -> Offsets:
    own, combine = stacks(land)
    return jax.vmap(lambda rows, x: offsets(combine(rows), x))(own, x)


def _standard_form(request: Request, constraint: Constraint, args: Any) -> tuple[TracedFunction, np.ndarray]:
    """A constraint as a vector that is <= 0, or 0 where the mask of equalities says so."""
    masks, box = [], request.box

    def finish(output: Any) -> Array:
        values = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(output)])
        lower, upper = (
            np.broadcast_to(bound, values.shape) for bound in (constraint.lower, constraint.upper)
        )
        capped, floored = upper < np.inf, (lower > -np.inf) & (lower < upper)
        masks.append(np.concatenate([(lower == upper)[capped], np.zeros(floored.sum(), bool)]))
        return jnp.concatenate([values[capped] - upper[capped], lower[floored] - values[floored]])

    call = flat(constraint.name, constraint.function, box._variables, finish)
    point = jax.ShapeDtypeStruct((box.size,), box.dtype)
    return trace(constraint.name, call, point, args, constraint.function.vectorized), masks[0]
