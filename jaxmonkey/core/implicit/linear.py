"""Solves symmetric systems that are known only by their product with a vector."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Product = Callable[[Array], Array]

# Up to this size the matrix is formed, which is exact however ill-conditioned it is.
DENSE_LIMIT = 128
STEPS_PER_UNKNOWN, MOST_STEPS = 10, 20_000


def solve(product: Product, b: Array) -> Array:
    """An x with `product(x) = b`. For a singular system it is meaningless, as `solves` will tell."""
    if len(b) > DENSE_LIMIT:
        return _minres(product, b)
    return jnp.linalg.solve(lax.map(product, jnp.eye(len(b), dtype=b.dtype), batch_size=min(len(b), 16)), b)


def solves(product: Product, x: Array, b: Array) -> Array:
    return abs(product(x) - b).max() <= jnp.finfo(b.dtype).eps ** 0.25 * abs(b).max()


class _Lanczos(NamedTuple):
    """Each pair holds the latest value and the one before."""

    steps: Array
    x: Array
    residual: Array  # its signed length
    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    coupling: Array
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]


def _minres(product: Product, b: Array) -> Array:
    """Paige and Saunders (1975). Unlike conjugate gradients, it takes an indefinite matrix."""

    def divided(a: Array, by: Array) -> Array:
        return a / jnp.where(by > 0, by, 1)

    def step(s: _Lanczos) -> _Lanczos:
        image = product(s.basis[0]) - s.coupling * s.basis[1]
        diagonal = (image * s.basis[0]).sum()
        image -= diagonal * s.basis[0]
        coupling = jnp.linalg.norm(image)
        # The new column of the tridiagonal matrix, after the last two rotations.
        pivot = s.cosines[0] * diagonal - s.cosines[1] * s.sines[0] * s.coupling
        near, far = s.sines[0] * diagonal + s.cosines[1] * s.cosines[0] * s.coupling, s.sines[1] * s.coupling
        length = jnp.hypot(pivot, coupling)
        cosine, sine = divided(pivot, length), divided(coupling, length)
        direction = divided(s.basis[0] - near * s.directions[0] - far * s.directions[1], length)
        return _Lanczos(
            s.steps + 1,
            s.x + cosine * s.residual * direction,
            -sine * s.residual,
            (divided(image, coupling), s.basis[0]),
            (direction, s.directions[0]),
            coupling,
            (cosine, s.cosines[0]),
            (sine, s.sines[0]),
        )

    def unfinished(s: _Lanczos) -> Array:
        enough = jnp.finfo(b.dtype).eps ** 0.8 * size
        return (abs(s.residual) > enough) & (s.steps < min(STEPS_PER_UNKNOWN * len(b), MOST_STEPS))

    size, zeros = jnp.linalg.norm(b), jnp.zeros_like(b)
    zero = jnp.zeros_like(size)
    pairs = (divided(b, size), zeros), (zeros, zeros)
    first = _Lanczos(jnp.int32(0), zeros, size, *pairs, zero, (zero + 1, zero + 1), (zero, zero))
    return lax.while_loop(unfinished, step, first).x
