"""The volume that points dominate below a reference point, by WFG (While, Bradstreet and Barone 2012)."""

import numpy as np


def hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    """For objectives that are minimised. A point that is not below the reference adds nothing."""
    return _volume(reference - points[(points < reference).all(axis=1)])


def _volume(sides: np.ndarray) -> float:
    """Of the union of boxes with these sides, and one corner in common."""
    if len(sides) <= 1:
        return float(sides.prod(axis=1).sum())
    sides = sides[np.argsort(-sides[:, -1], kind="stable")]
    heights, bases = sides[:, -1], sides[:, :-1]
    if bases.shape[1] == 1:
        return float(heights @ np.diff(np.maximum.accumulate(bases[:, 0]), prepend=0))
    # Each box adds its height, times the part of its base that no taller box covers.
    covered = [_volume(_outermost(np.minimum(bases[:k], base))) for k, base in enumerate(bases)]
    return float(heights @ (bases.prod(axis=1) - covered))


def _outermost(sides: np.ndarray) -> np.ndarray:
    """Without the boxes that lie inside another, which only cost time."""
    if sides.shape[1] <= 2:
        return sides
    sides = np.unique(sides, axis=0)
    return sides[(sides[:, None] <= sides).all(axis=2).sum(axis=1) == 1]
