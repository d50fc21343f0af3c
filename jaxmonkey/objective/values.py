"""What a user's function returns, as real numbers."""

import decimal
import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.variables import namespace


def plain(output: Any) -> Any:
    """`output` with floats for every other kind of real number, and NaN where it is masked.

    NumPy would read the number that is hidden under a mask, and keep a Fraction or a vast int as an object.
    """
    if isinstance(output, float | jax.Array):
        return output
    if isinstance(output, list | tuple):
        return (list if isinstance(output, list) else tuple)(map(plain, output))
    if isinstance(output, dict):
        return {name: plain(item) for name, item in output.items()}
    if isinstance(output, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(output), np.nan, plain(output.filled(0)))
    if hasattr(output, "__array__"):
        array = np.asarray(output)
        return np.array(plain(array.tolist())) if array.dtype == object else array
    if isinstance(output, bool) or not hasattr(output, "__float__"):
        return output
    if isinstance(output, decimal.Decimal) and output.is_nan():
        return math.nan
    if isinstance(output, numbers.Complex) and not isinstance(output, numbers.Real):
        return complex(output)
    try:
        return float(output)
    except OverflowError:
        return math.inf if output > 0 else -math.inf


def one_number(output: Any) -> Any:
    """The objective's value, as a vector of one."""
    if isinstance(output, float):
        return [output]
    remedy = "fun must return one real number"
    if isinstance(output, tuple | list | dict) and not (isinstance(output, list) and len(output) == 1):
        shapes = jax.tree.map(np.shape, output)
        raise ValueError(
            f"{remedy}, but returned a {type(output).__name__} of shape ({len(output)},), whose items have "
            f"the shapes {shapes}. Return the value alone, or pass has_aux=True."
        )
    value = namespace(output).asarray(output)
    if value.dtype.kind not in "biufV":  # V: JAX's narrow floats
        raise TypeError(f"{remedy}, but returned {'None' if output is None else value.dtype}.")
    if value.size != 1:
        raise ValueError(f"{remedy}, but returned shape {value.shape}. Reduce it, with jnp.sum for instance.")
    return value.reshape(1)
