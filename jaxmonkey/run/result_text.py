"""Points, standard errors and failed residuals, as the text of a printed result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.objective.aliases import PyTree

MOST_PRINTED = 50  # variables, each with its error


def failed_residuals(residuals: np.ndarray) -> str:
    kind, failed = (
        ("NaN", np.isnan(residuals)) if np.isnan(residuals).any() else ("infinite", np.isinf(residuals))
    )
    if not failed.any():
        return ""
    return (
        f" In the middle of the box, {failed.sum()} of {failed.size} residuals are {kind}, and the first "
        f"is at index {failed.argmax()}. If the data have gaps, leave those out."
    )


def with_errors(x: PyTree, stderr: PyTree) -> str | None:
    """A line for each variable; None if there are too many to print."""

    def is_numbers(leaf: Any) -> bool:
        return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.number)

    pairs = zip(jax.tree.leaves_with_path(x), jax.tree.leaves(stderr), strict=True)
    arrays = [
        (path, np.asarray(leaf), np.asarray(error)) for (path, leaf), error in pairs if is_numbers(leaf)
    ]
    if sum(values.size for _, values, _ in arrays) > MOST_PRINTED:
        return None
    lines = []
    for path, values, errors in arrays:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        for index in np.ndindex(values.shape):
            label = f"{name}{list(index) if index else ''}" or "x"
            lines.append(f"{label} = {_with_error(values[index], errors[index])}")
    return ("\n" + " " * 11).join(lines)


def _with_error(value: Any, error: Any) -> str:
    """Six digits, or as many more as reach the error's second digit."""
    digits = 6
    if value != 0 and np.isfinite(value) and 0 < abs(error) < np.inf:
        needed = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(abs(error)))) + 2
        digits = max(digits, min(needed, np.finfo(error.dtype).precision + 1))
    return f"{value:.{digits}g} +- {error:.2g}"


def brief(x: Any) -> str:
    if hasattr(x, "shape"):
        text = np.array2string(
            np.asarray(x).ravel(), precision=6, threshold=8, edgeitems=2, max_line_width=200
        )
        return text if x.size <= 8 and x.ndim == 1 else f"{text}, shape {x.shape}"
    arrays = [leaf for leaf in jax.tree.leaves(x) if hasattr(leaf, "shape")]
    return f"a {type(x).__name__} of {len(arrays)} arrays, {sum(array.size for array in arrays):,} numbers"
