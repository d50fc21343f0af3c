"""What the methods that run other methods share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.evaluator import Evaluator, Stage
from jaxmonkey.core.method import Method
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.random import Stream
from jaxmonkey.methods.names import as_method

T = TypeVar("T")

# A method that evaluates nothing for this many iterations has converged.
IDLE_ITERATIONS = 3


def checked_method(name: str, value: Any) -> Method:
    try:
        return as_method(value)
    except TypeError as error:
        raise TypeError(f"{name}: {error}") from None


def within(search: Evaluator, begin: Any, end: Any = None) -> Evaluator:
    """The evaluator of a method that runs between two values of `progress`, by default to the end."""
    outer, span = search.stage, search.stage.end - search.stage.begin
    if end is None:
        return replace(search, stage=Stage(outer.begin + jnp.minimum(begin, 0.999) * span, outer.end))
    stage = Stage(outer.begin + jnp.minimum(begin, end * 0.999) * span, outer.begin + end * span)
    last = jnp.round(stage.end * count.value(search.limits.max_evals, search.space.dtype))
    allowance = search.tally.spent + jnp.clip(last - search.nfev, 0, count.BASE).astype(jnp.int32)
    return replace(search, stage=stage, allowance=jnp.minimum(search.allowance, allowance))


def from_best(search: Evaluator) -> Evaluator:
    """The evaluator of a method that takes the best point so far as its `x0`."""
    return replace(search, start=search.best.x[None], known=None)


def placeholder(method: Method, search: Evaluator, rng: Stream) -> Any:
    """Zeros in the shape of the state of a method that has not started yet."""
    shapes = jax.eval_shape(lambda: method.init(from_best(search), rng)[1])
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def with_own_best(
    search: Evaluator, best: Sample, phase: Callable[[Evaluator], tuple[Evaluator, T]]
) -> tuple[Evaluator, Sample, T]:
    """Run `phase` as if `best` were the best point so far. Also returns its own best point afterwards."""
    before = search.tally
    inner, state = phase(replace(search, tally=before._replace(best=best)))
    found = inner.best
    tally = inner.tally._replace(
        best=before.best, history_nfev=before.history_nfev, history_score=before.history_score
    )
    # Only a new point is offered to the whole search. Under noise, resampling may have rejected an old one.
    offered = forgotten(found, found.score >= best.score)
    return replace(search, tally=tally.with_rival(offered)), found, state


def forgotten(sample: Sample, forget: Array | bool = True) -> Sample:
    """A sample that any other beats."""
    worst = jnp.where(forget, jnp.inf, sample.score)
    return sample._replace(score=worst)
