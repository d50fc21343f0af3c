"""Zeros to add to an answer, which carry its derivatives. The work is done only if those are asked for."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.implicit import linear
from jaxmonkey.core.implicit.conditions import ParametricProblem, examine
from jaxmonkey.core.task import numpy_rules

_NOT_STATIONARY = (
    "is not at a smooth minimum. Either the search has not converged, so raise max_evals, or the minimum is "
    "a kink, as of abs or maximum, so smooth the function or state the kink as a constraint"
)
_NOT_REGULAR = (
    "has no derivative of x, though it has one of fun. The minimum is flat in some direction, too "
    "ill-conditioned for this precision, or touches a bound or constraint that it does not need. "
    "Regularise the objective, or rescale the variables"
)


class Offsets(NamedTuple):
    x: Array
    score: Array
    unknowns: Array  # of the KKT system; higher derivatives need their change


@jax.custom_jvp
def offsets(problem: ParametricProblem, x: Array) -> Offsets:
    zero = 0 * x[0]  # `vmap` needs them batched wherever their derivatives are
    return Offsets(jnp.full(len(x), zero), zero, jnp.full(len(x) + len(problem.equalities), zero))


@offsets.defjvp
@numpy_rules()
def _derivatives(
    primals: tuple[ParametricProblem, Array], tangents: tuple[Any, Array]
) -> tuple[Offsets, Offsets]:
    (problem, x), change = primals, tangents[0]
    point, stationary, regular = examine(*lax.stop_gradient((problem, x)))
    zeros = offsets(problem, x)
    z = point.origin + zeros.unknowns
    # This zero depends on all inputs, so that a NaN also reaches those that the conditions do not read.
    link = 0 * _inner(jax.tree.map(jnp.ones_like, problem), change, x.dtype)

    residual_change = jax.jvp(lambda problem: point.residuals(problem, z), (problem,), (change,))[1]
    move = _solved(point.curvature(problem, z), -residual_change, linear.solve, stationary, regular)
    shift = jax.jvp(point.position, (problem, z), (change, move))[1]
    gain = point.objective_scale * _inner(jax.grad(point.value, allow_int=True)(problem, z), change, x.dtype)
    checked = functools.partial(_solved, lambda v: v, solve=lambda _, b: b, stationary=stationary)
    return zeros, Offsets(checked(link + shift, valid=regular), checked(link + gain, valid=stationary), move)


def _inner(gradients: Any, change: Any, dtype: Any) -> Array:
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(change), strict=True)
    terms = [(a * b).sum().real.astype(dtype) for a, b in pairs if b.dtype != jax.dtypes.float0]
    return sum(terms[1:], terms[0])


def _solved(
    product: linear.Product, b: Array, solve: Callable[..., Array], stationary: Array, valid: Array
) -> Array:
    """The solution, or NaN and a warning. In reverse mode, an answer that nothing uses does no harm."""

    def checked(product: linear.Product, b: Array, unused: Any = False) -> Array:
        x = solve(product, b)
        sound = valid & linear.solves(product, x, b)
        jax.debug.callback(_warn, sound | unused, stationary)
        return jnp.where(unused, 0, jnp.where(sound, x, jnp.nan))

    return lax.custom_linear_solve(product, b, checked, lambda p, b: checked(p, b, (b == 0).all()), True)


def _warn(sound: Any, stationary: Any) -> None:
    if not np.all(sound):
        reason = _NOT_REGULAR if np.all(stationary) else _NOT_STATIONARY
        warnings.warn(f"implicit_diff gives NaN: the answer {reason}.", RuntimeWarning, stacklevel=1)
