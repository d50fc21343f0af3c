"""`fun0`: values at the rows of `x0` that the user has already paid for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.objective import Sample
from jaxmonkey.core.space import Space
from jaxmonkey.core.task import Task, numpy_rules
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.variables import namespace


def known_values(fun0: Any, start: Any, space: Space) -> Any:
    """One for each row of `start`, or None."""
    if fun0 is None:
        return None
    if start is None:
        raise ValueError("fun0 holds the values at x0, which is missing: give x0, or leave fun0 out.")
    given = plain(fun0)
    try:
        values = namespace(given).asarray(given)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind in "cSUO":
        raise TypeError(f"fun0 must be real numbers, with NaN for a point that failed, got {fun0!r:.80}.")
    if values.ndim > 1 or values.size != len(start):
        raise ValueError(
            f"fun0 must have a value for each of x0's {len(start)} rows, got shape {values.shape}."
        )
    if space.integers is not None and not is_traced(start) and (space.integers & (start % 1 != 0)).any():
        raise ValueError("With fun0, the integer variables of x0 must be whole numbers: round them.")
    return values.reshape(-1).astype(space.dtype)


@numpy_rules()
def with_known(task: Task, values: Any, bindings: Sequence[Binding] = ()) -> Task:
    """The task, with the rows of `x0` scored. Constraints are evaluated there, and the objective is not."""
    if values is None:
        return task
    objective, space, xp = task.objective, task.space, namespace((task.start, values, task.space))
    x = xp.clip(task.start, space.floor, space.ceiling).astype(space.dtype)
    if not objective.constraints:
        score = xp.where(xp.isfinite(values), objective.sign * values, xp.inf).astype(space.dtype)
        return dataclasses.replace(task, known=Sample(x, score))

    def recalled(points: Array, keys: Array, live: Array) -> tuple[Array, Array, None, Array]:
        return jnp.asarray(values)[:, None], live, None, points

    stand_in = dataclasses.replace(objective, function=recalled, least_squares=None)  # type: ignore[arg-type]
    keys, live = jnp.zeros((len(x), 2), jnp.uint32), jnp.ones(len(x), bool)
    samples = stand_in.score(jnp.asarray(x), keys, live)[0]
    for binding in bindings:
        if binding.error is not None:
            raise binding.error
    return dataclasses.replace(task, known=samples)
