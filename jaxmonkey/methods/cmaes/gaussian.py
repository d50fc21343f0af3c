"""The search distribution of CMA-ES, and its update. Equation numbers are those of Hansen's tutorial (2016).

The distribution lives in the unit cube, and `into_box` folds the whole of space into the box.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmonkey.core.random import Stream
from jaxmonkey.core.space import Space
from jaxmonkey.core.xla.control_flow import any_run, select
from jaxmonkey.core.xla.kernels import computed_once, matmul

# `into_box` is a parabola within this distance of a bound, so that an optimum on the bound is a smooth one.
MARGIN = 0.01
# The largest sigma. Beyond it, the folded samples already cover the whole box.
WIDEST = 0.3
# Above this dimension a full covariance takes more evaluations to learn than most budgets hold.
FULL_COVARIANCE_LIMIT = 100


class Gaussian(NamedTuple):
    mean: Array  # m
    step_size: Array  # sigma
    covariance: Array  # C: a matrix, or its diagonal alone
    root: Array  # the symmetric square root of C, at its last decomposition
    step_path: Array  # p_sigma
    covariance_path: Array  # p_c
    generation: Array

    @classmethod
    def around(cls, mean: Array, step_size: Any, diagonal: bool) -> "Gaussian":
        zero = jnp.zeros_like(mean)
        identity = jnp.ones_like(mean) if diagonal else jnp.eye(len(mean), dtype=mean.dtype)
        return cls(
            mean=mean,
            step_size=jnp.asarray(step_size, mean.dtype),
            covariance=identity,
            root=identity,
            step_path=zero,
            covariance_path=zero,
            generation=jnp.int32(0),
        )

    @property
    def diagonal(self) -> bool:
        return self.root.ndim == 1

    @property
    def variances(self) -> Array:
        return self.covariance if self.covariance.ndim == 1 else jnp.diag(self.covariance)

    def shaped(self, normals: Array) -> Array:
        """y from z (eq. 39)."""
        return normals * self.root if self.diagonal else matmul(normals, self.root)


class Rates(NamedTuple):
    """The tutorial's Table 1, for one population size."""

    size: Any  # lambda
    positive_scale: Any  # these two turn the raw weights of eq. 49 into those of eq. 53
    negative_scale: Any
    effective_size: Any  # mu_eff
    step_rate: Any  # c_sigma
    damping: Any  # d_sigma
    path_rate: Any  # c_c
    rank_one_rate: Any  # c_1
    rank_mu_rate: Any  # c_mu
    decay: Any  # c_1 + c_mu times the sum of the weights
    decomposition_gap: Any  # in generations
    dim: Any  # n
    mean_rate: Any = 1.0  # c_m

    @classmethod
    def of(cls, n: int, size: int, diagonal: bool) -> "Rates":
        raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
        positive, negative = raw[: size // 2], raw[size // 2 :]
        mu_eff, mu_eff_negative = (part.sum() ** 2 / (part**2).sum() for part in (positive, negative))
        # A diagonal's n entries can be learnt faster than a matrix's n^2 (Ros and Hansen 2008).
        speedup = (n + 2) / 3 if diagonal else 1
        c_1 = speedup * 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = min(1 - c_1, speedup * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
        alpha = min(
            1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
        )  # eq. 50 to 52
        negative_sum = 0 if diagonal else alpha
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        damping = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        rates = cls(
            size=size,
            positive_scale=1 / positive.sum(),
            negative_scale=-negative_sum / negative.sum(),
            effective_size=mu_eff,
            step_rate=c_sigma,
            damping=damping,
            path_rate=c_c,
            rank_one_rate=c_1,
            rank_mu_rate=c_mu,
            decay=c_1 + c_mu * (1 - negative_sum),
            decomposition_gap=math.ceil(0.5 / (n * (c_1 + c_mu))),
            dim=n,
        )
        return cls._make(map(float, rates))


class Moments(NamedTuple):
    """Weighted sums over a generation, which add up over its batches."""

    shift: Array  # of z, with the positive weights
    scatter: Array  # of y y^T, or its diagonal, with all weights


def default_size(dim: int) -> int:
    return 4 + int(3 * math.log(dim))  # eq. 48


def normals(rng: Stream, count: int, dim: int) -> Array:
    return computed_once(rng.normal((count, dim)))  # XLA would draw them again for each use


def points(gaussian: Gaussian, normals: Array, space: Space) -> Array:
    return into_box(
        gaussian.mean + sampling_step_size(gaussian, space) * gaussian.shaped(normals), space
    )  # eq. 40


def around(mean: Array, step_size: Any) -> Gaussian:
    return Gaussian.around(mean, step_size, len(mean) > FULL_COVARIANCE_LIMIT)


def weights(normals: Array, ranks: Array, rates: Rates) -> tuple[Array, Array]:
    """The positive weights (eq. 49), and the negative ones (eq. 46)."""
    raw = jnp.log((rates.size + 1) / (2 * ranks.astype(normals.dtype) + 2))
    lengths = jnp.maximum((normals**2).sum(axis=1) / rates.dim, 1e-12)
    return jnp.maximum(raw, 0) * rates.positive_scale, jnp.minimum(raw, 0) * rates.negative_scale / lengths


def moments(gaussian: Gaussian, normals: Array, ranks: Array, rates: Rates) -> Moments:
    positive, negative = weights(normals, ranks, rates)
    shift = matmul(positive, normals)
    if gaussian.diagonal:
        return Moments(shift, matmul(positive, normals**2) * gaussian.covariance)
    steps = gaussian.shaped(normals)
    return Moments(shift, matmul(steps.T * (positive + negative), steps))


def with_step_size(old: Gaussian, shift: Array, rates: Rates) -> tuple[Gaussian, Array]:
    """The next generation's sigma and its path, from the mean of z; and h_sigma."""
    n, c_sigma, generation = rates.dim, rates.step_rate, old.generation + 1
    normalisation = (c_sigma * (2 - c_sigma) * rates.effective_size) ** 0.5
    path = (1 - c_sigma) * old.step_path + normalisation * shift  # eq. 43
    expected_length = n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))  # of a standard normal vector
    length = jnp.linalg.norm(path) / expected_length
    step_size = old.step_size * jnp.exp(jnp.minimum(c_sigma / rates.damping * (length - 1), 1))  # eq. 44
    path_variance = 1 - jnp.exp(2 * generation.astype(path.dtype) * jnp.log1p(-c_sigma))
    h_sigma = (length < (1.4 + 2 / (n + 1)) * jnp.sqrt(path_variance)).astype(path.dtype)
    return old._replace(step_size=step_size, step_path=path, generation=generation), h_sigma


def covariance_path(old: Gaussian, shift: Array, h_sigma: Array, rates: Rates) -> tuple[Array, Array]:
    """Eq. 45, and the share of the old covariance that eq. 47 keeps."""
    c_c = rates.path_rate
    path = (1 - c_c) * old.covariance_path + h_sigma * (c_c * (2 - c_c) * rates.effective_size) ** 0.5 * shift
    return path, 1 + rates.rank_one_rate * (1 - h_sigma) * c_c * (2 - c_c) - rates.decay


def updated(old: Gaussian, moments: Moments, rates: Rates, space: Space) -> Gaussian:
    new, h_sigma = with_step_size(old, moments.shift, rates)
    shift = old.shaped(moments.shift)
    path, kept = covariance_path(old, shift, h_sigma, rates)
    rank_one = rates.rank_one_rate * (path**2 if old.diagonal else jnp.outer(path, path))
    new = new._replace(
        mean=old.mean + rates.mean_rate * sampling_step_size(old, space) * shift,  # eq. 42
        covariance=kept * old.covariance + rank_one + rates.rank_mu_rate * moments.scatter,  # eq. 47
        covariance_path=path,
    )
    if new.diagonal:
        return _decomposed(new, space)
    due = new.generation % jnp.asarray(rates.decomposition_gap).astype(jnp.int32) == 0
    return lax.cond(any_run(due), lambda: select(due, _decomposed(new, space), new), lambda: new)


def into_box(position: Array, space: Space) -> Array:
    """The identity in the middle of the box; at a bound, a mirror with a rounded corner."""
    if not space.bounded:
        return _mirrored(space.from_unit(position), space)
    span = 1 + 2 * MARGIN
    periods = (position + MARGIN) * (1 / span)
    folded = abs(periods - 2 * jnp.round(periods * 0.5)) * span
    low, high = jnp.maximum(2 * MARGIN - folded, 0), jnp.maximum(folded - 1, 0)
    return space.from_unit(folded - MARGIN + (low**2 - high**2) * (0.25 / MARGIN))


def out_of_box(x: Array, space: Space) -> Array:
    """A position that `into_box` takes to `x`."""
    if not space.bounded:
        return space.to_unit(x)
    unit = jnp.clip(space.to_unit(x), 0, 1)
    low, high = 2 * jnp.sqrt(MARGIN * unit) - MARGIN, 1 + MARGIN - 2 * jnp.sqrt(MARGIN * (1 - unit))
    return jnp.where(unit < MARGIN, low, jnp.where(unit > 1 - MARGIN, high, unit))


def _mirrored(x: Array, space: Space) -> Array:
    """Reflect once at each hard bound. One may be infinite, so the folding cannot be periodic."""
    x = jnp.where(x < space.floor, 2 * space.floor - x, x)
    return space.clip(jnp.where(x > space.ceiling, 2 * space.ceiling - x, x))


def _decomposed(gaussian: Gaussian, space: Space) -> Gaussian:
    """With a new root, and C's scale moved into sigma, so that neither overflows in a long run."""
    finfo = jnp.finfo(gaussian.mean.dtype)
    scale = jnp.maximum(gaussian.variances.max(), finfo.tiny)
    if gaussian.diagonal:
        covariance = jnp.maximum(gaussian.covariance / scale, finfo.eps**2)
        root = jnp.sqrt(covariance)
    else:
        values, axes = jnp.linalg.eigh(gaussian.covariance / scale)
        root = matmul(axes * jnp.sqrt(jnp.maximum(values, finfo.eps)), axes.T)
        covariance = matmul(root, root)
    return gaussian._replace(
        step_size=clipped_step_size(gaussian.step_size * jnp.sqrt(scale), space),
        covariance=covariance,
        root=root,
        covariance_path=gaussian.covariance_path / jnp.sqrt(scale),
    )


def clipped_step_size(step_size: Array, space: Space) -> Array:
    """Without bounds, sigma may grow as far as the hard bounds leave room."""
    finfo = jnp.finfo(space.dtype)
    if space.bounded:
        return jnp.clip(step_size, finfo.eps / 10, WIDEST)
    room = ((space.ceiling - space.floor) / space.nonzero_width).max()
    return jnp.clip(step_size, finfo.eps / 10, WIDEST * jnp.clip(room, 1, finfo.max**0.25))


def sampling_step_size(gaussian: Gaussian, space: Space) -> Array:
    """Sigma, but so large for an integer variable that some samples always round to a neighbouring value."""
    if space.integers is None:
        return gaussian.step_size
    least = min(0.25, 2 / math.sqrt(space.dim)) / jnp.maximum(space.width, 1)
    deviations = jnp.sqrt(jnp.maximum(gaussian.variances, jnp.finfo(space.dtype).eps ** 2))
    return jnp.maximum(gaussian.step_size, jnp.where(space.integers, least / deviations, 0))
