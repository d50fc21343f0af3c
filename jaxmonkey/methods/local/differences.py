"""A gradient by finite differences, a few points at a time, so that it fits batches of any width."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core.differences import signed_step
from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.objective import Sample
from jaxmonkey.core.space import Space
from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.xla.kernels import row

COARSEST = 0.01  # spacing, as a share of the width


class Differences(NamedTuple):
    """A table of 2n + 1 entries: the point, a neighbour along each axis, and the opposite neighbours.

    The axes of choices are left out.
    """

    scores: Array
    done: Array  # how many of them are known
    central: Array  # whether the opposite neighbours are wanted
    spacing: Array  # the distance to a neighbour, as a share of the width
    is_coarse: Array  # whether the spacing has been widened against noise
    next_spacing: Array  # for the next point
    residuals: Array | None = None  # of each entry, for a sum of squares

    @classmethod
    def blank(cls, space: Space, residuals: int = 0) -> "Differences":
        entries = 2 * _axis_count(space) + 1
        spacing = jnp.asarray(_first_spacing(space.dtype, space.dim), space.dtype)
        return cls(
            scores=jnp.zeros(entries, space.dtype),
            done=jnp.int32(0),
            central=jnp.array(False),
            spacing=spacing,
            is_coarse=jnp.array(False),
            next_spacing=spacing,
            residuals=jnp.zeros((entries, residuals), space.dtype) if residuals else None,
        )

    @property
    def size(self) -> Array:
        """The entries that are wanted."""
        return jnp.where(self.central, len(self.scores), len(self.scores) // 2 + 1)

    @property
    def missing(self) -> Array:
        return self.size - self.done

    def started(self, score: Array) -> "Differences":
        """For a new point. It is evaluated only if its `score` is infinite, or its residuals are needed."""
        is_known = (score < jnp.inf) & (self.residuals is None)
        return self._replace(scores=self.scores.at[0].set(score), done=is_known.astype(jnp.int32))

    def with_samples(self, samples: Sample, count: Array, first: int = 0) -> "Differences":
        """With `count` more entries, which are the `samples` from index `first` on."""
        offsets = jnp.arange(len(self.scores), dtype=jnp.int32) - self.done
        is_new, residuals = (offsets >= 0) & (offsets < count), self.residuals
        scores = jnp.where(is_new, row(samples.score, first + offsets), self.scores)
        if residuals is not None:
            residuals = jnp.where(is_new[:, None], row(samples.residuals, first + offsets), residuals)
        return self._replace(scores=scores, done=self.done + count, residuals=residuals)

    def about_first_row(self, reply: Reply, trials: int) -> "Differences":
        """For a batch whose first row is the point, and whose rows after the `trials` are its neighbours."""
        centred = self._replace(done=jnp.int32(0)).with_samples(reply.samples, jnp.int32(1))
        return centred.with_samples(reply.samples, reply.done[trials:].sum(dtype=jnp.int32), trials)

    def refined(self, stride: Array) -> "Differences":
        """As a descent's steps shorten, it needs central differences, and then closer neighbours."""
        eps = jnp.finfo(stride.dtype).eps
        central = self.central | (stride < 100 * eps**0.5)
        spacing = jnp.maximum(
            jnp.clip(stride * 1e-4, eps**0.65, eps**0.5),
            _first_spacing(stride.dtype, len(self.scores) // 2) * stride / 5,
        )
        return self._replace(central=central, spacing=spacing, next_spacing=spacing)

    def coarsened(self, old: "Differences", stride: Array, misled: Array) -> "Differences":
        """Rounding or noise may hide the gradient. If `misled`, use far neighbours, and approach slowly."""
        was_coarse = old.is_coarse
        spacing = jnp.where(was_coarse, jnp.clip(stride / 3, old.spacing / 3, COARSEST), self.spacing)
        spacing = jnp.where(misled, COARSEST, spacing)
        return self._replace(
            central=self.central | misled,
            spacing=spacing,
            next_spacing=spacing,
            is_coarse=misled | (was_coarse & (spacing > self.spacing)),
        )


def _first_spacing(dtype: Any, dim: int) -> float:
    """It balances the curvature against rounding, if each variable causes an equal share of the value."""
    return min(float(jnp.finfo(dtype).eps * dim) ** 0.5 / 2, COARSEST)


def point(space: Space, x: Array, spacing: Array, entry: Array) -> Array:
    """The point of one entry of the table about `x`."""
    ahead, behind = _neighbours(space, x, spacing)
    is_behind = entry > _axis_count(space)
    place = jnp.where(is_behind, entry - _axis_count(space), entry) - 1
    places = _places(space) if space.choices else jnp.arange(space.dim, dtype=jnp.int32)
    return jnp.where(place == places, jnp.where(is_behind, behind, ahead), x)


def gradient_and_hessian(search: Evaluator, x: Array, table: Differences) -> tuple[Array, Array | None]:
    """From a full table. With residuals, the Hessian is Gauss-Newton's; without, there is none."""
    is_known = (jnp.arange(1, len(table.scores)) < table.done).reshape(2, -1)
    if search.space.choices:
        table, is_known = _with_all_axes(search.space, table, is_known)
    # The point itself stands in for a neighbour that is not feasible.
    usable = search.feasible(table.scores[1:].reshape(2, -1)) & is_known
    ahead, behind = jnp.where(usable, jnp.stack(_neighbours(search.space, x, table.spacing)), x)
    gradient = _quotients(table.scores[:, None], usable, ahead - behind)[:, 0]
    if table.residuals is None:
        return gradient, None
    jacobian = _quotients(table.residuals, usable, ahead - behind)
    hessian = 2 * jnp.dot(jacobian, jacobian.T, precision="highest")
    # A quotient is the derivative midway between its two points, and the Hessian carries it back to `x`.
    return gradient - jnp.diag(hessian) * ((ahead - x) + (behind - x)) / 2, hessian


def _axis_count(space: Space) -> int:
    return max(space.dim - len(space.choices), 1)


def _places(space: Space) -> np.ndarray:
    """Of each axis among those in the table. A choice has none that any entry matches."""
    return np.where(space.is_choice, -2, np.cumsum(~space.is_choice) - 1).astype(np.int32)


def _with_all_axes(space: Space, table: Differences, is_known: Array) -> tuple[Differences, Array]:
    """The table with entries for the choices too, which are not known."""
    places = np.maximum(_places(space), 0)
    entries = np.concatenate([[0], 1 + places, 1 + _axis_count(space) + places])
    residuals = None if table.residuals is None else table.residuals[entries]
    table = table._replace(scores=table.scores[entries], residuals=residuals)
    return table, is_known[:, places] & ~space.is_choice


def _quotients(values: Array, usable: Array, spans: Array) -> Array:
    """Along each axis, of `values` that have a row for each entry of the table."""
    sides = jnp.where(usable[..., None], values[1:].reshape(2, len(spans), -1), values[0])
    quotients = (sides[0] - sides[1]) / spans[:, None]
    return jnp.where(jnp.isfinite(quotients), quotients, 0)


def _neighbours(space: Space, x: Array, spacing: Array) -> tuple[Array, Array]:
    step = jnp.maximum(spacing * space.width, 4 * jnp.finfo(space.dtype).eps * abs(x))
    if space.integers is not None:
        step = jnp.where(space.integers, 0, step)
    step = signed_step(space, x, step)
    return space.clip(x + step), space.clip(x - step)
