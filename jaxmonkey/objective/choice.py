"""A variable whose values have no order. The search sees the index of an option."""

import numbers
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.checks import is_traced, whole_number


class Choice:
    """One of some options that have no order, as a value among bounds by name.

    The function gets the option itself, and `x0` and the result hold options too.

    Args:
        options: A list of them. For a JAX function they must be numbers, or arrays of one shape. A number k
            stands for the integers below k, which suit `lax.switch` and indexing.
        shape: For an array of choices, each among the same options.

    Example:
        >>> import jaxmonkey as jm
        >>> prices = {"steel": 3, "oak": 1, "glass": 2}
        >>> cost = jm.host(lambda p: prices[p["stuff"]] + p["depth"])
        >>> bounds = {"stuff": jm.Choice(list(prices)), "depth": (0, 1)}
        >>> jm.minimize(cost, bounds, method="de", max_evals=200).x["stuff"]
        'oak'
    """

    def __init__(self, options: int | Iterable[Any], shape: int | Sequence[int] = ()) -> None:
        axes = shape if isinstance(shape, tuple | list) else (shape,)
        self.shape: tuple[int, ...] = tuple(whole_number("shape", axis) for axis in axes)  # type: ignore[arg-type]
        self.options: tuple[Any, ...] = _listed(options)
        self._table = _stacked(self.options)
        self._objects = np.fromiter(self.options, object, len(self.options))

    def __repr__(self) -> str:
        return f"Choice({list(self.options)!r:.200}{f', shape={self.shape}' * bool(self.shape)})"

    def _at(self, name: str, indices: Any) -> Any:
        """The options with these indices, which are floats. NumPy's indices give Python's own objects."""
        if self._table is None and is_traced(indices):
            return Unreadable(self._refusal(name))
        if self._table is not None and not isinstance(indices, np.ndarray | np.generic):
            return jnp.asarray(self._table).at[jnp.round(indices).astype(jnp.int32)].get(mode="clip")
        places = np.clip(np.round(np.asarray(indices)), 0, len(self.options) - 1).astype(int)
        are_arrays = self._table is not None and not isinstance(self.options[0], tuple | list)
        return np.asarray(self._table)[places] if places.ndim and are_arrays else self._objects[places]

    def _indices(self, name: str, value: Any) -> Any:
        """Of an option, or of nested sequences of them."""
        if is_traced((value, self._table)):
            table = jnp.asarray(self._table, float)
            given, own_axes = jnp.asarray(value, float), tuple(range(1 - table.ndim, 0))
            return abs(jnp.expand_dims(given, -table.ndim) - table).sum(axis=own_axes).argmin(axis=-1)
        # A float32 search returns its options rounded, and they may come back as the next x0.
        for precision in (None, np.float32):
            for index, option in enumerate(self.options):
                if _are_equal(value, option, precision):
                    return np.array(index)
        if isinstance(value, list | tuple) or (hasattr(value, "__array__") and np.ndim(value)):
            return np.array([self._indices(name, item) for item in value])
        raise ValueError(f"{name} is {value!r:.80}, which is not among the options of {self}: choose one.")

    def _refusal(self, name: str) -> str:
        return (
            f"{name} is {self}, but JAX code can take only numbers, or arrays of one shape. Wrap each "
            "function that reads it in jm.host(...), constraints too; or use "
            f"jm.Choice({len(self.options)}), and pass its index to jax.lax.switch."
        )


class Unreadable:
    """Stands for text in JAX code, such as a constraint on the other variables. Any use is an error."""

    def __init__(self, refusal: str) -> None:
        self._refusal = refusal

    def __repr__(self) -> str:
        return f"<{self._refusal}>"

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(self._refusal)

    __eq__ = __ne__ = __hash__ = __bool__ = __call__ = __getitem__ = __iter__ = __len__ = _refuse  # type: ignore[assignment]
    __array__ = __float__ = __index__ = __str__ = _refuse


def _listed(options: Any) -> tuple[Any, ...]:
    if isinstance(options, numbers.Number):
        return tuple(np.arange(whole_number("options", options), dtype=np.int32))
    # The order of a set changes from one process to the next, and so would a seed's result.
    is_set = isinstance(options, Set) and not isinstance(options, type({}.keys()))
    if isinstance(options, str | bytes | Mapping) or is_set or not isinstance(options, Iterable):
        raise TypeError(f"options must be a list, or a number of options, got {options!r:.80}.")
    if not (listed := tuple(options)):
        raise ValueError("options is empty: a Choice needs at least one.")
    return listed


def _stacked(options: tuple[Any, ...]) -> Any:
    """One array with a row for each option; None unless they are numbers, or arrays of one shape."""
    if is_traced(options):
        return jnp.asarray(options)
    if any(isinstance(option, str | bytes | Mapping) for option in options):
        return None
    try:
        table = np.array(options)
    except (ValueError, TypeError):
        return None
    return table if table.dtype.kind in "biufc" else None


def _are_equal(value: Any, option: Any, precision: Any) -> bool:
    if value is option:
        return True
    pair = _stacked((value, option))
    if pair is not None:
        pair = pair.astype(precision) if precision and pair.dtype.kind == "f" else pair
        return np.array_equal(*pair)
    structures: Any = jax.tree.structure(value), jax.tree.structure(option)
    equal = structures[0] == structures[1] and value == option
    return isinstance(equal, bool | np.bool_) and bool(equal)
