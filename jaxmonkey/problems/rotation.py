"""Random orthogonal maps of any dimension."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.problems import draws
from jaxmonkey.problems.kernels import constant, times

DENSE_LIMIT = 128


def rotation(dim: int, seed: int) -> Callable[[Array], Array]:
    """An orthogonal map in which every output depends on every input."""
    return _dense(dim, seed) if dim <= DENSE_LIMIT else _circulant(dim, seed)


def numpy_rotation(dim: int, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """The same map in NumPy, of a point or of each row."""
    if dim <= DENSE_LIMIT:
        return functools.partial(_by_matrix, _matrix(dim, seed))
    return functools.partial(_by_factors, *_factors(dim, seed))


def _matrix(dim: int, seed: int) -> np.ndarray:
    """A matrix drawn uniformly from all rotations."""
    q, r = np.linalg.qr(draws.normal("rotation", seed, dim, dim))
    q *= np.sign(np.diag(r))  # makes the factors unique, whichever library found them
    q[:, 0] *= np.sign(np.linalg.det(q))
    return q


def _dense(dim: int, seed: int) -> Callable[[Array], Array]:
    q = _matrix(dim, seed)
    return lambda x: times(q, x)


def _by_matrix(q: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.inner(x, q)


def _factors(dim: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A random phase for each frequency: a full orthogonal matrix, in O(n) memory and O(n log n) time.

    Such a map commutes with differences and running sums, so alone it would leave Rosenbrock's valley as
    sparse as it was. The signs and the shuffle prevent that.
    """
    phases = np.exp(2j * np.pi * draws.uniform("rotation phases", seed, dim // 2 + 1))
    phases[0] = 1  # the constant and the alternating wave are real, and must stay so
    if dim % 2 == 0:
        phases[-1] = 1
    before, after = np.sign(draws.uniform("rotation signs", seed, 2, dim) - 0.5)
    order = np.argsort(draws.uniform("rotation order", seed, dim), kind="stable").astype(np.int32)
    return before, phases, order, after


def _circulant(dim: int, seed: int) -> Callable[[Array], Array]:
    before, phases, order, after = _factors(dim, seed)

    def rotate(x: Array) -> Array:
        spectrum = jnp.fft.rfft(constant(before, x) * x)
        mixed = jnp.fft.irfft(constant(phases, spectrum) * spectrum, dim)
        return constant(after, x) * mixed.at[order].get(mode="promise_in_bounds", unique_indices=True)

    return rotate


def _by_factors(
    before: np.ndarray, phases: np.ndarray, order: np.ndarray, after: np.ndarray, x: np.ndarray
) -> np.ndarray:
    mixed = np.fft.irfft(phases * np.fft.rfft(before * x), len(order))
    return after * mixed[..., order]
