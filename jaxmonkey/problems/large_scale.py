"""The CEC 2013 large-scale functions (Li, Tang, Omidvar, Yang and Qin, 2013).

Each is a weighted sum of one base function over groups of shifted variables. A group is rotated, and the
variables of no group, the rest, are not.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems import draws, scalable
from jaxmonkey.problems.benchmark import benchmark
from jaxmonkey.problems.kernels import constant, sin_pi, times
from jaxmonkey.problems.rotation import rotation

Function = Callable[[Array], Array]
SMALLEST_GROUP, OVERLAP = 25, 5  # in the official instances


def _distorted(z: Array, beta: float) -> Array:
    """T_osz and then T_asy. Both are taken in logarithms, which spares a real power."""
    apart = jax.lax.optimization_barrier  # short passes are a third faster than one long chain
    positive, h = z > 0, apart(jnp.log(jnp.where(z == 0, 1, jnp.abs(z))))
    waves = sum(sin_pi(h * jnp.where(positive, a / np.pi, b / np.pi)) for a, b in ((10, 5.5), (7.9, 3.1)))
    h = apart(h + 0.049 * waves)
    if beta:
        h = apart(h + jnp.where(positive, constant(np.linspace(0, beta, z.size), z) * jnp.exp(h / 2) * h, 0))
    return apart(jnp.sign(z) * jnp.exp(h))


def _stretched(z: Array) -> Array:
    """Both distortions, and then the diagonal matrix Lambda with alpha = 10."""
    return constant(np.logspace(0, 0.5, z.size), z) * _distorted(z, 0.2)


def _elliptic(z: Array) -> Array:
    return scalable.ellipsoid(_distorted(z, 0))


def _rastrigin(z: Array) -> Array:
    return scalable.rastrigin(_stretched(z))


def _ackley(z: Array) -> Array:
    return scalable.ackley(_stretched(z))


def _schwefel(z: Array) -> Array:
    return scalable.schwefel_1_2(_distorted(z, 0.2))


class _Kind(NamedTuple):
    group: Function | None = None
    rest: Function | None = None
    edge: float = 100  # of the box
    overlapping: bool = False
    conflicting: bool = False  # each group has a shift of its own

    @property
    def dim(self) -> int:
        return 905 if self.overlapping else 1000


_KINDS = (
    _Kind(rest=_elliptic),
    _Kind(rest=_rastrigin, edge=5),
    _Kind(rest=_ackley, edge=32),
    _Kind(_elliptic, _elliptic),
    _Kind(_rastrigin, _rastrigin, edge=5),
    _Kind(_ackley, _ackley, edge=32),
    _Kind(_schwefel, scalable.sphere),
    _Kind(_elliptic),
    _Kind(_rastrigin, edge=5),
    _Kind(_ackley, edge=32),
    _Kind(_schwefel),
    _Kind(rest=scalable.rosenbrock),
    _Kind(_schwefel, overlapping=True),
    _Kind(_schwefel, overlapping=True, conflicting=True),
    _Kind(rest=_schwefel),
)


class _Groups(NamedTuple):
    """Each group takes the next variables of `order`, after stepping back by `overlap`."""

    order: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    turns: dict[int, Function]  # by size
    overlap: int


def cec2013(
    number: int, dim: int | None = None, *, seed: int = 0, data: str | os.PathLike[str] | None = None
) -> Problem:
    """Function `number`, from 1 to 15, of the CEC 2013 large-scale suite.

    Args:
        number: The function's number.
        dim: By default 1000, and 905 for functions 13 and 14.
        seed: Draws an instance, of any `dim`.
        data: The folder of the suite's files, such as F4-xopt.txt, for the official instance in its place.

    Returns:
        The `Problem`.

    Example:
        >>> problem = cec2013(4, dim=200)
        >>> problem.name, problem.f_min
        ('cec2013/f4', 0.0)

    References:
        Li, Tang, Omidvar, Yang and Qin, "Benchmark Functions for the CEC 2013 Special Session and Competition
            on Large-Scale Global Optimization", 2013.
    """
    number, seed = whole_number("number", number), whole_number("seed", seed, 0)
    if number > len(_KINDS):
        raise ValueError(f"number must be from 1 to {len(_KINDS)}, got {number}.")
    kind = _KINDS[number - 1]
    dim = kind.dim if dim is None else whole_number("dim", dim, 2)
    if data is None:
        shift, groups = _drawn(kind, dim, len(_KINDS) * seed + number)
    elif not isinstance(data, str | os.PathLike):
        raise TypeError(f"data must be the path of a folder, got {data!r:.80}.")
    elif dim != kind.dim or seed:
        raise ValueError(
            f"The official f{number} is one instance of {kind.dim} dimensions, and got dim={dim}, "
            f"seed={seed}. Leave out dim and seed, or leave out data."
        )
    else:
        shift, groups = _official(kind, Path(data).expanduser() / f"F{number}")
    x_min = None if kind.conflicting else shift + (kind.rest is scalable.rosenbrock)
    box = Box(-kind.edge, kind.edge, shape=dim)
    problem = benchmark(f"cec2013/f{number}", _sum(kind, shift, groups), box, 0, x_min, least_everywhere=True)
    instance = f"instance {seed}" if data is None else "official"
    return dataclasses.replace(problem, shift=instance, rotate=instance if groups else None)


def _sum(kind: _Kind, shift: np.ndarray, groups: _Groups | None) -> Function:
    if groups is None:
        return lambda x: kind.rest(x - constant(shift, x))  # type: ignore[misc]
    order, sizes, weights, turns, overlap = groups

    def term(base: Any, members: np.ndarray, centres: np.ndarray, turn: Function, scale: Any) -> Function:
        """Groups of one size, as rows: one matrix product rotates them all."""

        def value(x: Array) -> Array:
            z = x.at[members.astype(np.int32)].get(mode="promise_in_bounds") - constant(centres, x)
            return jnp.sum(constant(scale, x) * jax.vmap(base)(turn(z)))

        return value

    terms = []
    for size, turn in turns.items():
        (chosen,) = np.nonzero(sizes == size)
        places = (np.cumsum(sizes) - sizes)[chosen, None] + np.arange(size)
        members = order[places - overlap * chosen[:, None]]
        centres = shift[places if kind.conflicting else members]
        terms.append(term(kind.group, members, centres, turn, weights[chosen]))
    if (rest := order[None, sizes.sum() :]).size:
        terms.append(term(kind.rest, rest, shift[rest], lambda z: z, 1))
    return lambda x: jnp.asarray(sum(value(x) for value in terms))


def _drawn(kind: _Kind, dim: int, seed: int) -> tuple[np.ndarray, _Groups | None]:
    """Groups as large and as weighty as the official ones. Below 900 variables they shrink in proportion."""

    def shift(count: int) -> np.ndarray:
        return 0.8 * kind.edge * (2 * draws.uniform("cec2013 shift", seed, count) - 1)

    if kind.group is None:
        return shift(dim), None
    unit = min(max(dim // 36, 2), SMALLEST_GROUP)
    overlap = max(unit * OVERLAP // SMALLEST_GROUP, 1) if kind.overlapping else 0
    grouped = max(3 * dim // 10, 2) if kind.rest else dim
    choices = (4 * draws.uniform("cec2013 sizes", seed, dim // (unit - overlap))).astype(int)
    ends = overlap + np.cumsum(unit * np.array([1, 1, 2, 4])[choices] - overlap)
    sizes = np.diff([overlap, *ends[ends < grouped], grouped]) + overlap  # the last takes what is left
    order = np.argsort(draws.uniform("cec2013 order", seed, dim), kind="stable")
    weights = 10 ** (3 * draws.normal("cec2013 weights", seed, len(sizes)))
    turns = {size: rotation(size, seed) for size in np.unique(sizes).tolist()}
    return shift(sizes.sum() if kind.conflicting else dim), _Groups(order, sizes, weights, turns, overlap)


def _official(kind: _Kind, stem: Path) -> tuple[np.ndarray, _Groups | None]:
    def read(tag: str, count: int, valid: Callable[[np.ndarray], Any] = np.isfinite) -> np.ndarray:
        return _numbers(stem.with_name(f"{stem.name}-{tag}.txt"), count, valid)

    shift = read("xopt", 1000 if kind.conflicting else kind.dim)
    if kind.group is None:
        return shift, None
    count, total = (7, 300) if kind.rest else (20, 1000)
    order = read("p", kind.dim, lambda p: np.sort(p) == np.arange(1, p.size + 1)).astype(int) - 1
    sizes = read("s", count, lambda s: np.isin(s, (25, 50, 100)) & (s.sum() == total)).astype(int)
    turns: dict[int, Function] = {
        size: functools.partial(times, read(f"R{size}", size**2).reshape(size, size))
        for size in np.unique(sizes).tolist()
    }
    return shift, _Groups(order, sizes, read("w", count), turns, OVERLAP * kind.overlapping)


def _numbers(path: Path, count: int, valid: Callable[[np.ndarray], Any]) -> np.ndarray:
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist: data must be the folder of the suite's files.")
    remedy = "Copy it again from the suite."
    try:
        numbers = np.array(path.read_text("utf-8-sig").replace(",", " ").split(), float)
    except ValueError as error:
        raise ValueError(f"{path} is not a list of numbers ({error!s:.80}). {remedy}") from None
    if numbers.size != count:
        raise ValueError(f"{path} holds {numbers.size:,} numbers, and should hold {count:,}. {remedy}")
    if not np.all(valid(numbers)):
        raise ValueError(f"{path} holds numbers that cannot be the suite's. {remedy}")
    return numbers
