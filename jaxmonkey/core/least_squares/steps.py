"""A Jacobian by differences, in which each variable's step is searched for and its column is checked.

A round takes the slopes from the centre to two points along each axis. They differ through the function's
noise if the step is too short, and through its curvature if it is too long. So their relative difference,
the misfit, bounds the error of the column, and the search is for the step at which it is least.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.space import Space

MOST_ROUNDS = 8
NEAR_BOUND = 1e-4  # share of the width
# The second point is at this share of the step. With equal steps, rounded values could agree by chance.
UNEVEN = 0.618
GROWTH = 10  # from one step to the next, near the best
BLIND_GROWTH = 1000  # after a step that changed nothing
ROUGH = 0.03  # a misfit above this says little about where the best step is
SATURATED = 0.5  # above this, it does not even say which of two steps is better, so the search moves on
ACCURATE = 1e-7  # no column needs a smaller relative error


def first_steps(space: Space, x: Array) -> Array:
    """The textbook's, for a smooth function that is exact to the precision of `x`."""
    eps = jnp.finfo(x.dtype).eps
    size = jnp.clip(abs(x), NEAR_BOUND * space.width, space.width)
    steps = jnp.maximum(eps ** (1 / 3) * size, 100 * eps * abs(x))
    return steps if space.integers is None else jnp.where(space.integers, 0, steps)


class StepSearch(NamedTuple):
    """Every field has an entry for each variable."""

    step: Array  # to try next; 0 once its search is over
    side: Array  # 1 or -1 if the function has failed on the other side, and else 0
    best_step: Array
    shorter: Array  # the steps beside the best that were worse, or else the limits of a step
    longer: Array
    misfit: Array  # at the best step
    sensitivity: Array  # the norm of the steeper slope there
    rows: Array  # the Jacobian there
    error: Array  # a bound on the relative error of each row

    @classmethod
    def about(cls, space: Space, x: Array, count: int) -> "StepSearch":
        """Before any round, for a function with `count` values."""
        room = jnp.minimum(jnp.maximum(space.ceiling - x, x - space.floor), space.width)
        step, zeros = jnp.minimum(first_steps(space, x), room), jnp.zeros_like(x)
        return cls(
            step=step,
            side=zeros,
            best_step=step,
            shorter=4 * jnp.finfo(x.dtype).eps * abs(x),
            longer=room,
            misfit=zeros + jnp.inf,
            sensitivity=zeros,
            rows=jnp.zeros((len(x), count), x.dtype),
            error=zeros,
        )

    @property
    def wanted(self) -> Array:
        """A mask of the `points` that the round needs."""
        return jnp.tile(self.step > 0, 2)

    def points(self, space: Space, x: Array) -> Array:
        """The first point of each axis, and then the second of each. Beside a bound, both go inward."""
        ahead, behind = space.ceiling - x, x - space.floor
        straddles = (self.side == 0) & (self.step <= jnp.minimum(ahead, behind))
        side = jnp.where(self.side == 0, jnp.where(ahead >= behind, 1, -1), self.side)
        first = side * self.step
        second = jnp.where(straddles, -UNEVEN, 1 - UNEVEN) * first
        return space.clip(x + jnp.concatenate([jnp.diag(first), jnp.diag(second)]))

    def after(self, x: Array, points: Array, changes: Array, scatter: Array) -> "StepSearch":
        """With the function's `changes` from `x` to the `points`, which are NaN where it has failed.

        `scatter` is the norm of the residuals.
        """
        measured = _Round.of(x, points, changes)
        is_active = self.step > 0
        replaces_guess = (self.misfit > SATURATED) & (measured.sensitivity > 0)
        is_better = is_active & ((measured.misfit <= self.misfit) | replaces_guess)
        has_both = is_active & (measured.sensitivity > 0) & (self.sensitivity > 0)

        # Two steps that give the same row vouch for each other, even if their misfits are larger.
        disagreement = norms(measured.rows - self.rows) / jnp.minimum(measured.sensitivity, self.sensitivity)
        error = jnp.where(is_better, jnp.minimum(measured.misfit, 1), self.error)
        error = jnp.where(has_both & (self.step != self.best_step), jnp.minimum(error, disagreement), error)

        best_step = jnp.where(is_better, self.step, self.best_step)
        other_step = jnp.where(is_better, self.best_step, self.step)
        sensitivity = jnp.where(is_better, measured.sensitivity, self.sensitivity)
        search = self._replace(
            best_step=best_step,
            shorter=jnp.where(is_active & (other_step < best_step), other_step, self.shorter),
            longer=jnp.where(is_active & (other_step > best_step), other_step, self.longer),
            misfit=jnp.where(is_better, measured.misfit, self.misfit),
            sensitivity=sensitivity,
            rows=jnp.where(is_better[:, None], measured.rows, self.rows),
            error=error,
        )
        changes_side = is_active & (self.side == 0) & (measured.only_side != 0)
        step = jnp.where(changes_side, self.step, search._next_step(scatter))
        step = jnp.where(is_active, step, 0)
        return search._replace(
            step=step,
            side=jnp.where(changes_side, measured.only_side, self.side),
            # A row of zeros is right only once the longest step has changed nothing either.
            error=jnp.where(sensitivity > 0, error, step > 0),
        )

    def _next_step(self, scatter: Array) -> Array:
        def is_untried(step: Array) -> Array:
            is_apart = abs(jnp.log(step / self.best_step)) > jnp.log(2)
            return is_apart & (step > 2 * self.shorter) & (step < self.longer / 2)

        # A step that changes the function by as much as the residuals is far above its noise, and near the
        # range over which the errors take it to be linear.
        natural = jnp.where(self.sensitivity > 0, scatter / self.sensitivity, BLIND_GROWTH * self.best_step)
        # Noise passes for sensitivity, so after a step that was too short, that one would be too short too.
        is_in_noise = (self.misfit > SATURATED) & (natural > self.best_step)
        natural = jnp.where(is_in_noise, jnp.maximum(natural, GROWTH**2 * self.best_step), natural)
        up, down = GROWTH * self.best_step, self.best_step / GROWTH
        has_changed = self.sensitivity > 0
        is_accurate = has_changed & (self.error < max(ACCURATE, 10 * jnp.finfo(scatter.dtype).eps))
        choices = [
            (is_accurate, 0),
            ((self.misfit > ROUGH) & is_untried(natural), natural),
            (is_untried(up), up),
            (is_untried(down) & has_changed, down),
        ]
        conditions, steps = zip(*choices, strict=True)
        return jnp.select(conditions, steps).astype(scatter.dtype)


class _Round(NamedTuple):
    rows: Array
    misfit: Array  # infinite if nothing changed
    sensitivity: Array
    only_side: Array  # 1 or -1 if the function has failed at one point of two, and else 0

    @classmethod
    def of(cls, x: Array, points: Array, changes: Array) -> "_Round":
        offsets = jnp.diagonal((points - x).reshape(2, len(x), len(x)), axis1=1, axis2=2)
        changes = changes.reshape(2, len(x), -1)
        is_usable = jnp.isfinite(changes).all(axis=2) & (offsets != 0)
        slopes = jnp.where(is_usable[..., None], changes / offsets[..., None], 0)
        has_two = is_usable.all(axis=0) & (offsets[0] != offsets[1])
        # This weight gives the slope at `x` of the parabola through the three points.
        weight = jnp.where(has_two, offsets[1] / (offsets[1] - offsets[0]), is_usable[0])[:, None]
        sensitivity = norms(slopes).max(axis=0)
        misfit = jnp.where(has_two, norms(slopes[0] - slopes[1]) / sensitivity, 1)
        return cls(
            rows=weight * slopes[0] + (1 - weight) * slopes[1],
            misfit=jnp.where(sensitivity > 0, misfit, jnp.inf),
            sensitivity=sensitivity,
            only_side=jnp.where(has_two, 0, jnp.sign((offsets * is_usable).sum(axis=0))),
        )


def norms(rows: Array) -> Array:
    """Scaled first, since the squares of a slope can leave float32's range."""
    largest = abs(rows).max(axis=-1)
    return largest * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1)[..., None], axis=-1)
