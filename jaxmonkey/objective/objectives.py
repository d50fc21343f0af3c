"""What a function with several objectives returns, as a vector to minimise."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmonkey.objective.checks import is_traced, true_or_false
from jaxmonkey.objective.variables import namespace

FEWEST, MOST = 2, 5


@dataclasses.dataclass(frozen=True)
class Objectives:
    """The search has them in the order of a pytree's leaves, which sorts names."""

    names: tuple[str, ...] | None  # if the function returns a mapping
    order: tuple[int, ...]  # the search's place of each, in the user's order
    maximized: tuple[bool, ...]

    @classmethod
    def of(cls, output: Any, maximize: Any) -> "Objectives":
        """From what the function has returned at one point."""
        names = tuple(sorted(output)) if isinstance(output, Mapping) else None
        count = len(_flat(output))
        if not FEWEST <= count <= MOST:
            remedy = "use jm.minimize" if count < FEWEST else "combine some, or make them constraints"
            raise ValueError(
                f"fun must return {FEWEST} to {MOST} objectives, but returned {count}: {remedy}."
            )
        if names is not None and len(names) != count:
            raise ValueError(f"fun must return one number under each name, but {names} hold {count}.")
        order = tuple(range(count)) if names is None else tuple(map(names.index, output))
        plain = cls(names, order, (False,) * count)
        if isinstance(maximize, Mapping):
            maximize = dict.fromkeys(names or (), False) | dict(maximize)
        flags = (
            [maximize] * count if np.ndim(maximize) == 0 and not isinstance(maximize, Mapping) else maximize
        )
        maximized = plain.in_order("maximize", flags).tolist()
        return dataclasses.replace(
            plain, maximized=tuple(true_or_false("maximize", flag) for flag in maximized)
        )

    @property
    def count(self) -> int:
        return len(self.order)

    @property
    def signs(self) -> np.ndarray:
        return np.where(self.maximized, -1, 1).astype(np.float32)

    @property
    def labels(self) -> list[str]:
        return [f"fun[{k}]" for k in range(self.count)] if self.names is None else list(map(str, self.names))

    def in_order(self, name: str, given: Any) -> Any:
        """One value for each, given in the user's order or by name, in the search's order."""
        xp = namespace(given)
        if isinstance(given, Mapping) and self.names is not None and set(given) == set(self.names):
            values = xp.asarray([given[key] for key in self.names])
        elif not isinstance(given, Mapping) and xp.shape(xp.asarray(given)) == (self.count,):
            values = xp.asarray(given)[np.argsort(self.order)]
        else:
            wanted = ", ".join(self.labels[k] for k in self.order)
            raise ValueError(f"{name} must have a value for each of {wanted}, got {given!r:.80}.")
        if not is_traced(values) and values.dtype.kind == "f" and not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, got {given!r:.80}.")
        return values

    def __call__(self, output: Any) -> Any:
        """The objectives, and then their mean, which is the one score that the engine needs."""
        values = _flat(output)
        if len(values) != self.count or (
            isinstance(output, Mapping) and set(output) != set(self.names or ())
        ):
            raise ValueError(
                f"fun must return the objectives {', '.join(self.labels)} every time, with NaN where it "
                f"fails, but returned {output!r:.80}."
            )
        values = self.signs * values
        with np.errstate(invalid="ignore"):
            return namespace(values).append(values, (values / self.count).sum())


def _flat(output: Any) -> Any:
    xp = namespace(output)
    leaves = [xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(output)]
    if not leaves or any(leaf.dtype.kind not in "biufV" for leaf in leaves):
        raise TypeError(f"fun must return real objectives, as a vector or a mapping, got {output!r:.80}.")
    return xp.concatenate(leaves)
