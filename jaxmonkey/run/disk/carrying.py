"""Carries what a part has learnt into a state of another layout: a later format's, or another plan's.

There is one converter for each family of parts. It takes the saved arrays and those of a fresh state, and
returns the arrays that it can do better than the fresh ones. Every array has a leading axis of runs.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core import count
from jaxmonkey.methods.cmaes.gaussian import default_size
from jaxmonkey.methods.cmaes.online import DOUBLINGS
from jaxmonkey.methods.default.plan import PARTS
from jaxmonkey.methods.local.curvature import Pairs
from jaxmonkey.methods.local.lockstep import NOBODY

Arrays = dict[str, Any]

INVERSE = "walkers.memory.inverse_hessian."
# What a walker has in hand for its next step. That step is begun again.
UNFINISHED = "walkers.line.", "walkers.has_", "walkers.differences.done"


def carried(saved: Arrays, fresh: Arrays) -> Arrays:
    """The arrays of every part whose layout has changed."""
    arrays: Arrays = {}
    # A field that marks a family's state today, those that marked it in any format, and its converter.
    for landmark, old_landmarks, convert in (
        ("normals", ["current.gaussian.mean"], _gaussian),
        ("walkers.x", ["walkers.x", "continued"], _walkers),
        ("successes", ["agents.x"], _population),
        ("planned", ["axis"], _coordinate_sweep),
        ("log_spread", ["log_scales", "log_shape"], _distribution),
        ("group_cmaes.roots", ["group_cmaes.roots", "blocks.roots"], _groups),
    ):
        for prefix in _prefixes(fresh, landmark):
            source, new = _source(saved, prefix, old_landmarks), _under(prefix, fresh)
            if source is None:
                continue
            old = _under(source, saved)
            kept = _fitting(old, new)
            if len(kept) < len(new):
                kept = convert(old, new, _surroundings(source, saved))
            arrays |= {prefix + key: np.asarray(kept.get(key, new[key]), new[key].dtype) for key in new}
    for prefix in _prefixes(fresh, "ledger.credit"):
        ledger = _ledger(_under(prefix, saved), _under(prefix, fresh), saved["tally.nfev"])
        arrays |= {prefix + key: array for key, array in ledger.items()}
    return arrays


def _ledger(old: Arrays, fresh: Arrays, nfev: np.ndarray) -> Arrays:
    """With other parts, the shares are earned anew. The evaluations so far count against the openings."""
    if "ledger.records" in old and _part_names(old) == _part_names(fresh):
        return {}
    ledger = {key: array for key, array in fresh.items() if key.startswith("ledger.")}
    openings = ledger["ledger.opening"]
    left = np.clip(openings.cumsum(axis=1) - count.value(nfev, np.int64)[:, None], 0, openings)
    return ledger | {"ledger.opening": left.astype(openings.dtype)}


def _gaussian(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """CMA-ES keeps its mean, its step size, its matrix or that matrix's diagonal, and its population."""
    arrays, (rows, dim) = _fitting(old, fresh), fresh["normals"].shape[1:]
    variances: Any = old.get("current.gaussian.covariance", fresh["current.gaussian.covariance"])
    if variances.ndim == 3:  # format 1 had the whole covariance
        variances = np.diagonal(variances, axis1=1, axis2=2)
    if not {"current.gaussian.root", "current.gaussian.covariance"} <= arrays.keys():
        arrays.pop("current.gaussian.covariance_path", None)  # each kind of matrix has its own kind of path
    arrays["current.gaussian.covariance"] = variances
    root = np.sqrt(variances)
    is_full = fresh["current.gaussian.root"].ndim == 3
    arrays.setdefault("current.gaussian.root", root[:, None] * np.eye(dim) if is_full else root)

    old_rows = default_size(dim)
    if "normals" in old:
        old_rows = old["normals"].shape[1]
    elif "generation.scores" in old:  # whole batches made up the usual population
        old_rows += -old_rows % old["generation.scores"].shape[2]
    shift = np.log2(old_rows / rows)
    return arrays | {
        "current.doublings": np.clip(old["current.doublings"] + shift, 0, DOUBLINGS),
        "global_count": np.maximum(old["global_count"] + shift, 0),
        "local_credit": old["local_credit"] / (1 if "normals" in old else rows),  # it counted evaluations
    }


def _walkers(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """As many as there is room for keep their points, curvatures and basins. The leader comes first."""
    if "walkers.x" not in old:
        old = _as_walkers(old, around)
    old = _with_curvatures(old, fresh) | {"walkers.differences.next_spacing": _spacings(old, fresh)}
    runs, room = fresh["walkers.score"].shape
    numbers = np.arange(old["walkers.x"].shape[1])
    order = np.argsort(numbers != old["leader"][:, None], axis=1, kind="stable")[:, :room]

    arrays = _fitting(old, fresh) | {"leader": np.where(old["leader"] == NOBODY, NOBODY, 0)}
    for key in fresh.keys() & old.keys():
        if key.startswith(("walkers.", "basins.", "minimum_", "is_borrowed")):
            arrays[key] = fresh[key].copy()
            if old[key].shape[2:] == fresh[key].shape[2:] and not key.startswith(UNFINISHED):
                arrays[key][:, : order.shape[1]] = old[key][np.arange(runs)[:, None], order]
    return arrays


def _spacings(old: Arrays, fresh: Arrays) -> np.ndarray:
    """Of each saved walker's differences. One with exact gradients had none."""
    first = fresh["walkers.differences.spacing"][:, :1]
    return old.get("walkers.differences.spacing", np.broadcast_to(first, old["walkers.x"].shape[:2]))


def _as_walkers(descent: Arrays, around: Arrays) -> Arrays:
    """The one descent of formats 1 and 2. In the default, it had more fields `around` it than in Polish."""
    walker = descent | {key: around[key] for key in ("score", "doubts") if key in around}
    arrays = {
        "walkers." + key.replace("last_slope", "last_gradient"): array[:, None]
        for key, array in walker.items()
    }
    return arrays | {
        "leader": np.where(around.get("leading", descent["laps"] == 0), 0, NOBODY),
        "led_descents": descent["laps"],
        # Polish never updated its record, and a stale one would send the walker back to the best point.
        "record": descent["record"] if "ledger.credit" in around else around["best.score"],
    }


def _with_curvatures(old: Arrays, fresh: Arrays) -> Arrays:
    """The walkers' inverse Hessians in today's form: a matrix, or a number of pairs."""
    steps, changes, matrices = (old.get(INVERSE + field) for field in ("steps", "changes", "entries"))
    if INVERSE + "steps" in fresh and (steps is not None or matrices is not None):
        room = fresh[INVERSE + "steps"].shape[2]
        if steps is None:
            pairs = np.stack([np.stack([_as_pairs(matrix, room) for matrix in run]) for run in matrices])  # type: ignore[union-attr]
            steps, changes = pairs[:, :, 0], pairs[:, :, 1]
        padding = (0, 0), (0, 0), (0, room), (0, 0)  # the newest come first
        steps, changes = (np.pad(rows, padding)[:, :, :room] for rows in (steps, changes))  # type: ignore[arg-type]
        return old | {INVERSE + "steps": steps, INVERSE + "changes": changes}
    if INVERSE + "entries" in fresh and steps is not None:
        of_pairs = np.asarray(jax.vmap(jax.vmap(_as_matrix))(Pairs(steps, changes)))  # type: ignore[arg-type]
        is_learnt = False if matrices is None else matrices.any(axis=(2, 3), keepdims=True)
        return old | {
            INVERSE + "entries": np.where(is_learnt, matrices if matrices is not None else 0, of_pairs)
        }
    return old


def _as_matrix(pairs: Pairs) -> jax.Array:
    return jax.vmap(pairs.times)(jnp.eye(pairs.steps.shape[1], dtype=pairs.steps.dtype))


def _as_pairs(inverse_hessian: np.ndarray, count: int) -> np.ndarray:
    """L-BFGS's steps and changes of gradient that stand for a matrix: exactly, up to `count` rows.

    Eigenvectors are conjugate, so no pair disturbs another. The first pair also scales all directions that
    have none, so it is the median's, and the others are those whose eigenvalues are farthest from that.
    """
    values, vectors = np.linalg.eigh(inverse_hessian)
    values, vectors = values[values > 0], vectors.T[values > 0]
    pairs = np.zeros((2, count, len(inverse_hessian)), inverse_hessian.dtype)
    if len(values):
        median = len(values) // 2
        distances = abs(np.log(values) - np.log(values[median]))
        distances[median] = np.inf
        chosen = np.argsort(-distances)[:count]
        pairs[:, : len(chosen)] = values[chosen, None] * vectors[chosen], vectors[chosen]
    return pairs


def _population(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """L-SHADE's, from SHADE's or from its own in other batches. It starts a generation, best agents first."""
    largest, rows = fresh["agents.score"].shape[1], fresh["settings"].shape[2]
    order = np.argsort(old["agents.score"], axis=1, kind="stable")[:, :largest]
    arrays = {key: fresh[key].copy() for key in ("agents.x", "agents.score", "archive")}
    for key, array in arrays.items():
        array[:, : order.shape[1]] = old[key][np.arange(len(order))[:, None], order]
    for key in "history.weights", "history.crossover_rates":  # newest first
        arrays[key] = old[key][:, : fresh[key].shape[1]]
    alive = (arrays["agents.score"] < np.inf).sum(axis=1)
    is_whole = alive >= np.minimum(old.get("size", old["agents.score"].shape[1]), largest)
    return arrays | {
        "size": np.where(is_whole, np.clip(alive, max(rows, 4), largest), np.maximum(alive, fresh["size"])),
        "used": old.get("used", fresh["used"]),
        "restarts": old.get("restarts", alive > 0),  # a first attempt would be a short one
    }


def _coordinate_sweep(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """Unfinished lines start again, on the same axis, when another number of them share a batch."""
    unfinished = "rounds", "combines", "position", "score", "planned"
    return {key: array for key, array in _fitting(old, fresh).items() if key not in unfinished}


def _distribution(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """PGPE keeps the mean and the spreads of the strategy before it, which had no momentum."""
    if "log_shape" in old:  # format 2
        return _fitting(old, fresh) | {"log_scales": old["log_shape"]}
    return _fitting(old, fresh) | {"log_spread": old["log_sigma"]}


def _groups(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """Only the grouping's tables of scores change: each ends in spare places for one batch."""
    arrays = _fitting(old, fresh)
    for key in old.keys() & {"grouping.scores", "grouping.newton.scores"}:
        length = min(fresh[key].shape[1], old[key].shape[1])
        arrays[key] = fresh[key].copy()
        arrays[key][:, :length] = old[key][:, :length]
    return arrays


def _source(saved: Arrays, prefix: str, landmarks: list[str]) -> str | None:
    """The path of the saved state that stands for the one at `prefix`.

    In a portfolio, the part may have had another of its names, and other states around it.
    """
    portfolio, in_portfolio, path = prefix.rpartition("parts.")
    starts = [prefix]
    if in_portfolio:
        name = path.partition(".")[0]
        starts = [f"{portfolio}parts.{spelling}." for spelling in (name, *PARTS.get(name, ()))]
    candidates = [each for landmark in landmarks for each in _prefixes(saved, landmark)]
    return next((each for start in starts for each in candidates if each.startswith(start)), None)


def _fitting(old: Arrays, fresh: Arrays) -> Arrays:
    return {key: old[key] for key in fresh if key in old and old[key].shape == fresh[key].shape}


def _part_names(portfolio: Arrays) -> set[str]:
    return {key.partition(".")[0] for key in _under("parts.", portfolio)}


def _prefixes(arrays: Arrays, field: str) -> Iterator[str]:
    """The paths of the states that have this field, with their last dot."""
    return (key.removesuffix(field) for key in arrays if key.endswith(f".{field}"))


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def _surroundings(prefix: str, saved: Arrays) -> Arrays:
    """The fields of the tally and of the states that contain this one, of which the innermost wins.

    So "best.score" is the best that the part can see: inside `Restart`, the best since the last restart.
    """
    path, around = prefix.split(".")[:-1], _under("tally.", saved)
    for depth in range(1, len(path)):
        around |= _under(".".join(path[:depth]) + ".", saved)
    return around
