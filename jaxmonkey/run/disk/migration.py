"""Fits a stepwise method's saved state to today's: an older format, or a budget that calls for other parts.

The tally carries over as it is. So does each array of the method that still has a place; the rest start anew
at the best point.
"""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from jaxmonkey.core import engine
from jaxmonkey.core.stepwise.part import Stepwise
from jaxmonkey.core.task import Task
from jaxmonkey.run.disk import compiling

# Format 1 numbered the default's parts. Under noise it had CMA-ES alone.
NUMBERED, NOISY = ("descent.descent", "lines", "cmaes", "shade.brood"), ("cmaes",)


def name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named(state: Any) -> dict[str, Any]:
    return {name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def adapted(saved: dict[str, Any], version: int, task: Task, runs: int) -> dict[str, Any]:
    nodes = jax.tree.leaves(task.method, is_leaf=lambda node: isinstance(node, Stepwise))
    bests = saved.get("tally.best.x", ())
    if not any(isinstance(node, Stepwise) for node in nodes) or np.shape(bests) != (runs, task.space.dim):
        return saved
    states = [named(_begun_at(best, task)) for best in bests]
    anew = [key for key in states[0] if key.startswith(("method.", "place.", "tally.groups"))]
    fresh = {key: np.stack([state[key] for state in states]) for key in anew}
    if version == 1:
        saved = _from_format_1(saved, fresh, NOISY if task.objective.noisy else NUMBERED)
    fitting = {key for key in fresh.keys() & saved.keys() if saved[key].shape == fresh[key].shape}
    return saved | {key: leaf for key, leaf in fresh.items() if key not in fitting}


def _begun_at(x: Any, task: Task) -> Any:
    """A first state, for which nothing is evaluated."""
    at_x = dataclasses.replace(engine.outline(task), start=x[None], known=None)
    return compiling.call(engine.begin, at_x, np.zeros(2, np.uint32), np.int32(-1))


def _from_format_1(saved: dict[str, Any], fresh: dict[str, Any], parts: tuple[str, ...]) -> dict[str, Any]:
    def renamed(key: str) -> str:
        new = re.sub(r"\.parts\.(\d)\.", lambda match: f".parts.{parts[int(match[1]) % len(parts)]}.", key)
        priced = new.replace(".cmaes.", ".cmaes.inner.")  # with constraints, within a Lagrangian
        return next((name for name in (new, priced) if name in fresh), key)

    saved = {renamed(key): array for key, array in saved.items()}
    for key in [key for key in fresh.keys() & saved.keys() if key.endswith(".covariance")]:
        if saved[key].ndim > fresh[key].ndim:  # matrix adaptation keeps the variances, and a path of z
            saved[key] = np.diagonal(saved[key], axis1=-2, axis2=-1).copy()
            saved.pop(f"{key}_path", None)
    return saved | {key: np.zeros_like(leaf) for key, leaf in fresh.items() if key.startswith("place.")}
