"""Marks on a user's function that change how it is called."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxmonkey.objective.checks import true_or_false, whole_number


@dataclasses.dataclass(frozen=True)
class Marked:
    """A function with its calling convention. Calling it calls the function."""

    fn: Callable[..., Any]
    noisy: bool = False
    on_host: bool = False
    vectorized: bool = False
    workers: int | Callable[..., Any] = 1
    shared: bool = False  # points that are compared with each other get the same key
    batch: int | None = None  # the points that a host function would like at a time

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

    @property
    def threads(self) -> int:
        """1 for a pool of the user's own, whose size is not known."""
        return 1 if callable(self.workers) else self.workers


def marked(fn: Any, name: str = "fun") -> Marked:
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {fn!r:.80}.")
    return fn if isinstance(fn, Marked) else Marked(fn)


def host(
    fn: Callable[..., Any],
    vectorized: bool = False,
    *,
    workers: int | Callable[..., Any] = 1,
    batch: int | None = None,
) -> Marked:
    """Wrap an objective or constraint that JAX cannot trace: NumPy, SciPy, a simulator.

    Args:
        fn: The function. It gets NumPy arrays, and only points that count.
        vectorized: Whether it gets a batch of points along a leading axis, and returns a value for each.
        workers: Evaluates a batch in parallel: a number of threads, or a function like `map`, such as that of
            a process pool.
        batch: The points that the default method evaluates at a time. By default a multiple of
            `workers`, which grows with the budget.

    Returns:
        `fn`, marked so that a search calls it in this way.

    Example:
        >>> import jaxmonkey as jm
        >>> fun = jm.host(lambda x: float(x @ x))
        >>> result = jm.minimize(fun, [(-5, 5)] * 3, method="de", max_evals=3000)
        >>> bool(result.fun < 1e-3)
        True
    """
    function = marked(fn, "fn")
    vectorized = bool(vectorized) or function.vectorized
    if not callable(workers):
        workers = whole_number("workers", workers)
    if vectorized and workers != 1:
        raise ValueError("Give vectorized or workers, not both: a vectorized function gets the whole batch.")
    if batch is not None:
        batch = whole_number("batch", batch)
    return dataclasses.replace(function, on_host=True, vectorized=vectorized, workers=workers, batch=batch)


def noisy(fn: Callable[..., Any], *, shared: bool = False) -> Marked:
    """Wrap a random objective `fn(x, key, *args)`. Each evaluation gets a fresh key.

    The result's `fun` is a mean of fresh evaluations at `x`, which `nfev` counts.

    Args:
        fn: The function. A host function gets its key as two integers, fit for `numpy.random.default_rng`.
        shared: Whether to use common random numbers: points that are compared with each other get the same
            key, and so the same episodes or minibatch.

    Returns:
        `fn`, marked so that a search calls it in this way.

    Example:
        >>> import jax
        >>> import jaxmonkey as jm
        >>> fun = jm.noisy(lambda x, key: (x**2).sum() + 0.01 * jax.random.normal(key))
        >>> result = jm.minimize(fun, [(-5, 5)] * 3, method="de", max_evals=3000)
        >>> bool(result.fun < 1)
        True
    """
    return dataclasses.replace(marked(fn, "fn"), noisy=True, shared=true_or_false("shared", shared))


def vectorized(fn: Callable[..., Any]) -> Marked:
    """Wrap a JAX objective or constraint that takes a batch of points, along a leading axis of every array.

    Args:
        fn: The function. It returns a value for each point, which must not depend on the other points. With
            `noisy`, it gets a key for each point.

    Returns:
        `fn`, marked so that a search calls it in this way.

    Example:
        >>> import jaxmonkey as jm
        >>> fun = jm.vectorized(lambda points: (points**2).sum(axis=1))
        >>> result = jm.minimize(fun, [(-5, 5)] * 3, method="de", max_evals=3000)
        >>> bool(result.fun < 1e-3)
        True
    """
    function = marked(fn, "fn")
    if function.workers != 1:
        raise ValueError("Give vectorized or workers, not both: a vectorized function gets the whole batch.")
    return dataclasses.replace(function, vectorized=True)


@dataclasses.dataclass(frozen=True)
class Half:
    """The value (0) or the constraints (1) of a function that returns both."""

    whole: Callable[..., Any]
    index: int

    def __call__(self, *args: Any) -> Any:
        return both(self.whole(*args))[self.index]


def both(output: Any) -> Any:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"A joint function must return a pair (value, constraints), got {output!r:.80}.")
    return output


def joint(fn: Callable[..., Any]) -> tuple[Marked, Marked]:
    """Split a function that returns `(value, constraints)` into an objective and its constraints.

    Args:
        fn: The function. If it is a `host` function, it runs once for each point.

    Returns:
        The pair to pass on as `fun` and `constraints`.

    Example:
        >>> import jaxmonkey as jm
        >>> fun, constraints = jm.joint(lambda x: (x**2, 1 - x))
        >>> fun(3.0), constraints(3.0)
        (9.0, -2.0)
    """
    function = marked(fn, "fn")
    if function.noisy:
        raise ValueError("fn is noisy, but constraints must be exact: give them as a function of their own.")
    fun, constraints = (dataclasses.replace(function, fn=Half(function.fn, index)) for index in range(2))
    return fun, constraints
