"""Scores again the points that a method keeps: every `Population` in its state.

A part of a state that holds other scores may have `invalidated(changed)`, which returns it without them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.selection import Population


def populations(state: Any) -> list[Any]:
    return [node for node in jax.tree.leaves(state, _is_scored) if _is_scored(node)]


def main_population(state: Any) -> Population | None:
    return next((population for population in populations(state) if population.x.ndim == 2), None)


def each_population(change: Callable[[Any], Any], state: Any) -> Any:
    return jax.tree.map(lambda node: change(node) if _is_scored(node) else node, state, is_leaf=_is_scored)


def rescored(search: Evaluator, state: Any, changed: Array) -> tuple[Evaluator, Any]:
    """Re-evaluate the state's populations in one batch. Points with an infinite score are skipped."""
    state = _invalidated(state, changed)
    stored = populations(state)
    if not stored:
        return search, state
    points = jnp.concatenate([population.x.reshape(-1, search.space.dim) for population in stored])
    search, fresh = search.evaluate(
        points, jnp.concatenate([population.score.ravel() for population in stored]) < jnp.inf
    )
    scores = fresh.score

    def with_new_scores(population: Any) -> Any:
        nonlocal scores
        own, scores = jnp.split(scores, [population.score.size])
        return population._replace(score=own.reshape(population.score.shape))

    return search, each_population(with_new_scores, state)


def with_best_rescored(search: Evaluator, state: Any) -> tuple[Evaluator, Any]:
    """`rescored`, for the best point too."""
    best = search.best
    search, (_, state) = rescored(without_best(search, search.room > 0), (best, state), jnp.array(False))
    return search, state


def without_best(search: Evaluator, flag: Array) -> Evaluator:
    """If `flag` holds, any point beats the best one."""
    best = search.best
    numbers: Any = (None if number is None else jnp.where(flag, jnp.inf, number) for number in best[1:])
    return replace(search, tally=search.tally._replace(best=Sample(best.x, *numbers)))


def _invalidated(state: Any, changed: Any) -> Any:
    def visit(node: Any) -> Any:
        if not hasattr(node, "invalidated"):
            return node
        return type(node)(*_invalidated(tuple(node.invalidated(changed)), changed))

    return jax.tree.map(visit, state, is_leaf=lambda node: hasattr(node, "invalidated"))


def _is_scored(node: Any) -> bool:
    return isinstance(node, Population | Sample)
