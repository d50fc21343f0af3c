"""Fits a saved state to today's: one of an older format, or of a budget that calls for other parts.

The tally carries over as it is. So does each array of the method that still has a place, and `carrying`
converts those whose layout has changed. The rest start anew at the best point.
"""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from jaxmonkey.core import engine
from jaxmonkey.core.method import Method
from jaxmonkey.core.task import Task
from jaxmonkey.methods.cmaes import gaussian
from jaxmonkey.methods.default.auto import Training
from jaxmonkey.methods.training.noisy_descent import NoisyDescent
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.disk.carrying import Arrays, carried
from jaxmonkey.run.disk.renamed import is_same_field

# Format 1 numbered the default's parts. Under noise it had CMA-ES alone.
NUMBERED, NOISY = ("descent.descent", "lines", "cmaes", "shade.brood"), ("cmaes",)


def name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named(state: Any) -> Arrays:
    return {name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def adapted(saved: Arrays, version: int, task: Task, runs: int) -> Arrays:
    shapes = named(compiling.state_shapes(task))
    if version == 1:
        saved = _with_named_parts(saved, NOISY if task.objective.noisy else NUMBERED)
    if version < 3:
        saved = {next((new for new in shapes if is_same_field(old, new)), old): saved[old] for old in saved}
    # The part "mirrored" had its mean in units of the box, and could take it beyond the bounds.
    means = [key for key in saved if key.endswith(".mirrored.mean")]
    saved = saved | {key: np.asarray(gaussian.into_box(saved[key], task.space)) for key in means}
    bests = saved.get("tally.best.x", ())
    if not _has_parts(task.method) or np.shape(bests) != (runs, task.space.dim):
        return saved

    states = [named(_begun_at(best, key, task)) for best, key in zip(bests, saved["key"], strict=True)]
    keys = [key for key in shapes if key.startswith(("method.", "progress.", "tally.groups"))]
    fresh = {key: np.stack([state[key] for state in states]) for key in keys}
    if "progress.starting" not in saved:  # the method was not stepwise then, so it is between two iterations
        saved = saved | {key: np.zeros_like(fresh[key]) for key in fresh if key.startswith("progress.")}
    saved = saved | carried(saved, fresh)
    fitting = {key for key in fresh.keys() & saved.keys() if saved[key].shape == fresh[key].shape}
    return saved | {key: leaf for key, leaf in fresh.items() if key not in fitting}


def last_gain(saved: Arrays, tol: float) -> Arrays:
    """When each run last gained more than `tol`, for a tally that did not track this `tol`.

    The history is replayed through the tally's rule. Being coarse, it may show a gain a little late.
    """
    scores, counts = saved["tally.history_score"], saved["tally.history_nfev"]
    gain_score, gain_nfev = np.full_like(scores[:, 0], np.inf), np.zeros_like(counts[:, 0])
    for score, nfev in zip(scores.T, counts.swapaxes(0, 1), strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            gains = (score < np.inf) & (gain_score - score > tol * abs(score))
        gain_score, gain_nfev = np.where(gains, score, gain_score), np.where(gains[:, None], nfev, gain_nfev)
    return {"tally.last_gain_score": gain_score, "tally.last_gain_nfev": gain_nfev}


def with_room(saved: Arrays, rows: int) -> Arrays:
    """The record of evaluations, cut or padded to the rows of another budget."""

    def resized(table: np.ndarray) -> np.ndarray:
        padding = [(0, 0), (0, max(rows - table.shape[1], 0)), *[(0, 0)] * (table.ndim - 2)]
        return np.pad(table[:, :rows], padding)

    return {key: resized(table) for key, table in saved.items() if key.startswith("tally.evaluated.")}


def _has_parts(method: Method) -> bool:
    """Whether it is or contains the default or a stepwise method. No other state has ever changed."""
    is_changed = method._separable or isinstance(method, Training | NoisyDescent)
    return is_changed or any(map(_has_parts, method._inner_methods()))


def _begun_at(x: Any, key: Any, task: Task) -> Any:
    """A first state, for which nothing is evaluated. The run's `key` seeds any random start in it."""
    at_x = dataclasses.replace(engine.outline(task), start=x[None], known=None)
    return compiling.call(engine.begin, at_x, key, np.int32(-1))


def _with_named_parts(saved: Arrays, parts: tuple[str, ...]) -> Arrays:
    """The arrays of format 1, under the names of format 2."""

    def renamed(key: str) -> str:
        return re.sub(r"\.parts\.(\d)\.", lambda match: f".parts.{parts[int(match[1]) % len(parts)]}.", key)

    return {renamed(key): array for key, array in saved.items()}
