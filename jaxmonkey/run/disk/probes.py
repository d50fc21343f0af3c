"""Tells whether saved work belongs to a problem by evaluating it, where its code cannot tell.

Values, unlike programs, hold across versions of JAX, and across edits that change nothing.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core.task import Task, numpy_rules
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.traced import TracedFunction

# `box_probes` makes this many rounds of six points, or fewer where they would hold too many numbers.
SURVEY_ROUNDS, SURVEY_ELEMENTS = 6, 2**20


def probes(task: Task, best: Any) -> list[list[float]]:
    """Each traced function at three fixed points and at three `best` ones; nothing for a host function."""
    unit = np.arange(1, 3 * task.space.dim + 1).reshape(3, -1) * np.sqrt(2) % 1
    points = np.concatenate([_placed(task.space, unit), np.resize(best[:3], unit.shape)])
    return [[] if f is None else np.ravel(_values(f, points, k)).tolist() for f, k in _traced(task)]


def box_probes(task: Task) -> list[list[float]]:
    """Each traced function at points all over the box, and its gradients if it has custom rules."""
    dim, random = task.space.dim, np.random.RandomState(0)  # whose numbers NumPy never changes
    rounds = min(SURVEY_ROUNDS, max(1, SURVEY_ELEMENTS // (6 * dim)))
    batches = [_placed(task.space, random.uniform(size=(6, dim))) for _ in range(rounds)]
    found = []
    for function, totals in _traced(task):
        values, slopes = [], []
        if function is not None:
            values = [_values(function, points, totals) for points in batches]
        if function is not None and function.program.has_own_derivative:
            with contextlib.suppress(ValueError, TypeError, NotImplementedError):  # it has no gradient
                slopes = [np.asarray(_slopes(function, batches[0], totals)) @ random.uniform(1, 2, dim)]
        found += [np.ravel(values).tolist(), np.ravel(slopes).tolist()]
    return found


def scores_again(task: Task, bindings: Sequence[Binding], x: Any, value: Any, violation: Any) -> bool:
    """Whether the rows of `x` still have these values, signed as for minimising, and these violations."""
    samples = jax.device_get(_measure(task, x))
    for binding in bindings:
        if binding.error is not None:
            raise binding.error
    pairs = [(value, samples.score)] if samples.value is None else [(value, samples.value)]
    if samples.violation is not None:
        pairs.append((violation, samples.violation))
    return all(agree(saved, current, task.space.dtype) for saved, current in pairs)


def agree(saved: Any, current: Any, dtype: Any) -> bool:
    """Whether two sets of values are equal up to rounding.

    The tolerance scales with a typical value, since a best value near zero may be all rounding error.
    """
    if len(saved) != len(current):
        return False
    tolerance, sizes = np.finfo(dtype).eps ** 0.75, np.abs(saved)[np.isfinite(saved)]
    return np.allclose(
        saved, current, tolerance, tolerance * np.median(sizes) if sizes.size else 0, equal_nan=True
    )


def _traced(task: Task) -> list[tuple[TracedFunction | None, int]]:
    """Each function, and how many of its numbers are compared: of a constraint, its totals."""
    totals = [1, *(1 + layout.errors for layout in task.objective.layouts)]
    pairs = zip(task.objective.functions, totals, strict=True)
    return [(f if isinstance(f, TracedFunction) else None, count) for f, count in pairs]


@jax.jit
@numpy_rules()
def _placed(space: Any, unit: Any) -> Any:
    return space.round(space.clip(space.from_unit(unit)))


@functools.partial(jax.jit, static_argnums=2)
@numpy_rules()
def _values(function: TracedFunction, points: Any, totals: int) -> Any:
    return function(points, jnp.zeros((len(points), 2), jnp.uint32), jnp.ones(len(points), bool))[0][
        :, :totals
    ]


@functools.partial(jax.jit, static_argnums=2)
@numpy_rules()
def _slopes(function: TracedFunction, points: Any, totals: int) -> Any:
    return jax.lax.map(jax.grad(lambda x: function.at(x, jnp.zeros(2, jnp.uint32))[:totals].sum()), points)


@jax.jit
@numpy_rules()
def _measure(task: Task, points: Any) -> Any:
    keys, live = jnp.zeros((len(points), 2), jnp.uint32), jnp.ones(len(points), bool)
    return task.objective.evaluate(task.space, points, keys, live)[0]
