"""The one number per point that methods minimise.

    a feasible point      the objective's value (negated when maximising)
    an infeasible point   above every feasible score, rising with the violation
    NaN, infinity, or a point that the budget did not cover: +inf

A score never changes during a run, so stored scores stay comparable.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def ceiling(dtype: Any) -> float:
    """In a constrained problem, the score that divides feasible points from the others."""
    return float(jnp.finfo(dtype).max) ** 0.5


def finite_or_worst(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def of(values: Array, violations: Array) -> Array:
    top = ceiling(values.dtype)
    feasible = jnp.where(jnp.isfinite(values), jnp.minimum(values, top), jnp.inf)
    return finite_or_worst(jnp.where(violations == 0, feasible, top * (2 + 1e6 * jnp.sqrt(violations))))


def violation(score: Any) -> Any:
    """That of an infeasible point, from its score. Works on NumPy arrays too."""
    return ((score / ceiling(score.dtype) - 2) / 1e6) ** 2 + jnp.finfo(score.dtype).tiny


def tamed(scores: Array, feasible: Array) -> Array:
    """Finite values in the same order, on the scale of the feasible ones, for arithmetic on a population."""
    top = ceiling(scores.dtype)
    values = jnp.clip(scores, -top, top)
    some = feasible.any()
    best = jnp.where(some, jnp.where(feasible, values, top).min(), 0)
    worst = jnp.where(some, jnp.where(feasible, values, -top).max(), 0)
    spread = jnp.where(worst > best, worst - best, jnp.maximum(abs(worst), 1))
    excess = jnp.where(feasible | jnp.isinf(scores), 0, scores / top)
    share = jnp.where(jnp.isinf(scores), 1, excess / jnp.maximum(excess.max(), 1))
    return jnp.where(feasible, values, worst + spread * share)
