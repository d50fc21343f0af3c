"""Random constants of the problems.

They come from SHAKE-256, a fixed standard, because NumPy and JAX may change their streams between versions,
and a seed must name the same problem for good.
"""

import hashlib
import math

import numpy as np


def uniform(label: str, seed: int, *shape: int) -> np.ndarray:
    """Numbers in (0, 1). Each label and seed has a stream of its own."""
    stream = hashlib.shake_256(f"{label}:{seed}".encode()).digest(8 * math.prod(shape))
    return ((np.frombuffer(stream, "<u8") >> 12) + 0.5).reshape(shape) / 2.0**52


def normal(label: str, seed: int, *shape: int) -> np.ndarray:
    """Standard normal numbers, by the Box-Muller transform."""
    radius, angle = uniform(label, seed, 2, *shape)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)
