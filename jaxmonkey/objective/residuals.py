"""What a least-squares function returns, as one vector of real numbers."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.auxiliary import row_of
from jaxmonkey.objective.losses import Loss
from jaxmonkey.objective.variables import namespace


def as_vector(output: Any) -> Any:
    """All residuals, in the order of the pytree's leaves. A complex one is its real and imaginary part."""
    xp = namespace(output)
    leaves = [xp.asarray(leaf) for leaf in jax.tree.leaves(output)]
    if not leaves or any(leaf.dtype.kind not in "biufcV" for leaf in leaves):
        raise TypeError(
            f"fun must return residuals, an array or a pytree of them, but returned {output!r:.80}."
        )
    if jax.tree_util.all_leaves([output]) and leaves[0].ndim == 0:
        raise ValueError(
            "fun must return residuals, but returned a scalar. Return the differences between the model and "
            "the data, neither squared nor summed; or use jm.minimize."
        )
    parts = (xp.stack([leaf.real, leaf.imag], -1) if leaf.dtype.kind == "c" else leaf for leaf in leaves)
    vector = xp.concatenate([part.ravel() for part in parts])
    if not vector.size:
        raise ValueError("fun must return at least one residual, but returned an empty array.")
    return vector


def as_rows(output: Any) -> np.ndarray:
    """The vector of each point, from a batch's residuals, which have the points along every first axis."""
    # A list has an item for each point, as it has for `minimize`.
    if type(output) is list:
        return np.stack([as_vector(item) for item in output])
    batch = jax.tree.map(np.asarray, output)
    shapes = [leaf.shape for leaf in jax.tree.leaves(batch)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"fun is vectorized, but returned shape {', '.join(map(str, shapes))}: return the residuals of "
            "each point along the first axis of every array."
        )
    return np.stack([as_vector(row_of(batch, row)) for row in range(shapes[0][0])])


class HostResiduals:
    """Reduces a host function's residuals to `size` numbers and their sum of squares.

    How many residuals there are is unknown until the first call, and compiled code needs a fixed shape. So
    the numbers are a count sketch (Clarkson and Woodruff 2013): sums of residuals with random signs. It keeps
    inner products exactly for up to `size` residuals, and beyond that closely enough for a curvature.
    """

    def __init__(self, size: int, loss: Loss) -> None:
        self.size, self.loss = size, loss
        self._count: int | None = None

    def vector(self, output: Any) -> np.ndarray:
        vector = np.asarray(as_vector(output), float)
        self._count = self._count or len(vector)
        if len(vector) != self._count:
            raise ValueError(
                f"fun returned {len(vector)} residuals, after {self._count} at another point: return the "
                "same shape every time, with NaN where the model fails."
            )
        return vector

    def __call__(self, output: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            vector = self.loss.transformed(self.vector(output))
            buckets, signs = _hashes(len(vector), max(self.size, 1))
            return np.append(np.bincount(buckets, signs * vector, self.size)[: self.size], vector @ vector)


@functools.lru_cache(maxsize=2)
def _hashes(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(count) % size, np.random.default_rng(0).choice([-1.0, 1.0], count)
