"""Points and the statistics of a fit, as the text of a printed result."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core.least_squares.covariance import Doubt
from jaxmonkey.objective.aliases import PyTree

MOST_PRINTED = 50  # variables, each with its error
STRONG, MOST_PAIRS = 0.5, 10  # the least correlation that is printed, and the most of them
NEW_LINE = "\n" + " " * 11  # under the text of the line above
DOUBTS = {
    Doubt.ROUGH_JACOBIAN: (
        "The standard errors cannot be trusted: no step that was tried gave differences that are accurate "
        "enough. Make the function smoother or more precise, or raise max_evals to allow more steps."
    ),
    Doubt.NO_MINIMUM: (
        "The standard errors cannot be trusted: the search stopped more than one of them short of a minimum. "
        "Raise max_evals, or use float64."
    ),
    Doubt.TOO_FEW_POINTS: "The data set has fewer points than the model has parameters.",
}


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


def with_errors(x: PyTree, stderr: PyTree, names: Sequence[str] | None) -> str | None:
    """A line for each variable; None if there are too many to print."""
    entries = _entries(x, stderr, names)
    if entries is None:
        return None
    return NEW_LINE.join(f"{label} = {_with_error(value, error)}" for label, value, error in entries)


def statistics(fit: Any, names: Sequence[str] | None) -> dict[str, str]:
    """The degrees of freedom of one run's `Result`, and its strongest correlations."""
    if fit.dof is None:
        return {}
    # A robust loss or a deviance is no chi-square, though it is read like one.
    squares = (np.asarray(fit.residuals, float) ** 2).sum()
    is_counts = fit._curve is not None and fit._curve.counts
    is_squares = np.isclose(squares, fit.fun, rtol=1e-3, atol=0) or not np.isfinite(fit.fun)
    kind = "deviance" if is_counts else "chi-square" if is_squares else "loss"
    lines = {"dof": f"{int(fit.dof):,}, reduced {kind} {float(fit.reduced_chi_square):.4g}"}

    entries = _entries(fit.x, fit.stderr, names) or []
    labels = [label for label, _, _ in entries]
    if np.isfinite(fit.fun) and any(isinstance(x, np.number) and np.isnan(error) for _, x, error in entries):
        lines["nan"] = "a variable has no error if it is on a bound, fixed or integer"
    matrix = np.nan_to_num(np.asarray(fit.correlation))
    if len(labels) == len(matrix):  # not so with complex variables, or those that are not searched
        pairs = [
            (i, j) for i, j in itertools.combinations(range(len(labels)), 2) if abs(matrix[i, j]) > STRONG
        ]
        pairs.sort(key=lambda pair: -abs(matrix[pair]))
        texts = [f"{matrix[i, j]:+.3f} between {labels[i]} and {labels[j]}" for i, j in pairs]
        rest = [f"and {len(texts) - MOST_PAIRS} more above {STRONG}"] * (len(texts) > MOST_PAIRS)
        lines["corr"] = NEW_LINE.join(texts[:MOST_PAIRS] + rest) or f"none above {STRONG}"
    return lines


def _entries(x: PyTree, stderr: PyTree, names: Sequence[str] | None) -> list[tuple[str, Any, Any]] | None:
    """The label, the value and the error of each variable. Those of a vector may have `names`."""

    def is_numbers(leaf: Any) -> bool:
        return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.number)

    # An option may be a pytree of its own, where its error is one leaf.
    pairs = zip(jax.tree.leaves_with_path(stderr), jax.tree.structure(stderr).flatten_up_to(x), strict=True)  # type: ignore[attr-defined]
    arrays = [(path, leaf, np.asarray(error)) for (path, error), leaf in pairs if is_numbers(error)]
    if sum(errors.size for _, _, errors in arrays) > MOST_PRINTED:
        return None
    entries: list[tuple[str, Any, Any]] = []
    for path, values, errors in arrays:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        values = np.asarray(values) if hasattr(values, "shape") else values
        for index in np.ndindex(errors.shape):
            label = names[len(entries)] if names else f"{name}{list(index) if index else ''}" or "x"
            entries.append((label, values[index] if hasattr(values, "shape") else values, errors[index]))
    return entries


def _with_error(value: Any, error: Any) -> str:
    """Six digits, or as many more as reach the error's second digit."""
    if not isinstance(value, np.number):  # an option
        return _brief_value(value)
    digits = 6
    if value != 0 and np.isfinite(value) and 0 < abs(error) < np.inf:
        needed = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(abs(error)))) + 2
        digits = max(digits, min(needed, np.finfo(error.dtype).precision + 1))
    return f"{value:.{digits}g} +- {error:.2g}"


def brief(x: Any) -> str:
    if isinstance(x, dict) and len(x) <= MOST_PRINTED:
        return NEW_LINE.join(f"{name} = {_brief_value(value)}" for name, value in x.items())
    if isinstance(x, str):
        return repr(x)
    if hasattr(x, "shape"):
        text = np.array2string(
            np.asarray(x).ravel(), precision=6, threshold=8, edgeitems=2, max_line_width=200
        )
        return text if x.size <= 8 and x.ndim == 1 else f"{text}, shape {x.shape}"
    return _summary(x)


def _summary(x: Any) -> str:
    arrays = [leaf for leaf in jax.tree.leaves(x) if hasattr(leaf, "shape")]
    return f"a {type(x).__name__} of {len(arrays)} arrays, {sum(array.size for array in arrays):,} numbers"


def _brief_value(value: Any) -> str:
    if not hasattr(value, "shape"):
        has_arrays = any(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(value))
        return _summary(value) if has_arrays else f"{value!r:.80}"
    return brief(value) if value.shape else brief(value)[1:].partition("]")[0]
