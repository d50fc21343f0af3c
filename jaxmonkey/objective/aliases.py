"""Names for the types in public signatures."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import jax
import numpy as np
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from scipy import optimize

__all__ = ["ArrayLike", "Bounds", "Constraint", "Constraints", "Devices", "Numbers", "PyTree", "Seed"]

# An array, or any nesting of containers and registered classes with arrays as its leaves.
PyTree: TypeAlias = Any
Numbers: TypeAlias = ArrayLike | Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]
Seed: TypeAlias = int | np.integer | np.ndarray | jax.Array
Devices: TypeAlias = Union["jax.Device", Sequence["jax.Device"]]
Bounds: TypeAlias = Union[
    "optimize.Bounds", Numbers, Sequence[tuple[float | None, float | None]], Mapping[str, Any]
]
Constraint: TypeAlias = Union[
    Callable[..., Any], Mapping[str, Any], "optimize.LinearConstraint", "optimize.NonlinearConstraint"
]
Constraints: TypeAlias = Constraint | Sequence[Constraint]
