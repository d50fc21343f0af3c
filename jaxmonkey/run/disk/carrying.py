"""Carries what a part has learnt into a state of another layout: a later format's, or another plan's.

Each function takes the saved arrays and those of a fresh state, and returns the arrays that it can do better
than the fresh ones. Every array has a leading axis of runs.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jaxmonkey.methods.cmaes.gaussian import default_size
from jaxmonkey.methods.default.plan import PARTS
from jaxmonkey.methods.local.lockstep import NOBODY
from jaxmonkey.methods.shared.portfolio import Ledger

Arrays = dict[str, Any]

# Formats 1 and 2 had one descent, with these fields of a walker.
WALKER_FIELDS = "x", "memory", "differences", "continued", "failures"


def carried(saved: Arrays, fresh: Arrays) -> Arrays:
    """The arrays of every part whose layout has changed."""
    arrays: Arrays = {}
    for landmark, carry in (
        ("ledger.credit", _ledger),
        ("walkers.x", _first_walker),
        ("successes", _population),
        ("generation.scores", _generation),
        ("global_count", _population_size),
        ("planned", _coordinate_sweep),
        ("grouping.scores", _grouping),
    ):
        for prefix in _prefixes(fresh, landmark):
            new = carry(_under(prefix, saved), _under(prefix, fresh), _surroundings(prefix, saved))
            arrays |= {
                prefix + key: np.asarray(array, fresh[prefix + key].dtype) for key, array in new.items()
            }
    return arrays


def turn_order(names: Collection[str]) -> list[str]:
    """The order of a ledger whose parts the plan chose. Groups come last, unless the problem is large."""
    ordered = [name for name in PARTS if name in names]
    return ordered if "lm-maes" in names else sorted(ordered, key=lambda name: name == "groups")


def _ledger(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """Each part keeps its entries. One that is new to the plan gets its opening."""
    old_names, names = _part_names(old), _part_names(fresh)
    if old_names == names or not old_names:
        return {}
    old_order, order = turn_order(old_names), turn_order(names)
    ledger = {f"ledger.{field}": fresh[f"ledger.{field}"].copy() for field in Ledger._fields}
    for key, entries in ledger.items():
        for name in old_names & names:
            entries[:, order.index(name)] = old[key][:, old_order.index(name)]
    return ledger


def _first_walker(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """The descent of formats 1 and 2. An unfinished line search is dropped, and begins again from `x`."""
    descent = _under("descent.", old) or old  # the default's had more fields around it than Polish's
    if "laps" not in descent:
        return {}
    walker = {
        key.replace("last_slope", "last_gradient"): array
        for key, array in descent.items()
        if key.partition(".")[0] in WALKER_FIELDS
    }
    walker |= {key: old[key] for key in ("score", "doubts") if key in old}
    matrices, steps = walker.get("memory.inverse_hessian.entries"), "memory.inverse_hessian.steps"
    if matrices is not None and steps not in walker and f"walkers.{steps}" in fresh:
        pairs = [_as_pairs(matrix, fresh[f"walkers.{steps}"].shape[-2]) for matrix in matrices]
        walker[steps], walker["memory.inverse_hessian.changes"] = np.stack(pairs, axis=1)
    elif (
        steps in walker and f"walkers.{steps}" in fresh
    ):  # in very many dimensions, only the newest pairs fit
        for key in steps, "memory.inverse_hessian.changes":
            walker[key] = walker[key][:, : fresh[f"walkers.{steps}"].shape[-2]]

    arrays = {
        "leader": np.where(old.get("leading", descent["laps"] == 0), 0, NOBODY),
        "led_descents": descent["laps"],
        # Polish never updated its record, and a stale one would send the walker back to the best point.
        "record": around["best.score"] if descent is old else descent["record"],
    }
    for key, array in walker.items():
        if (name := f"walkers.{key}") in fresh:
            arrays[name] = fresh[name].copy()
            arrays[name][:, 0] = array
    return arrays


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
    shade = _under("brood.", old) or old
    if "agents.x" not in shade or not _is_reshaped("trials", old, fresh, missing=True):
        return {}
    largest, rows = fresh["agents.score"].shape[1], fresh["trials"].shape[1]
    order = np.argsort(shade["agents.score"], axis=1, kind="stable")[:, :largest]
    runs = np.arange(len(order))[:, None]
    arrays = {key: fresh[key].copy() for key in ("agents.x", "agents.score", "archive", "done", "successes")}
    for key in "agents.x", "agents.score", "archive":
        arrays[key][:, : order.shape[1]] = shade[key][runs, order]
    for key in "history.weights", "history.crossover_rates":  # newest first
        arrays[key] = shade[key][:, : fresh[key].shape[1]]
    alive = (arrays["agents.score"] < np.inf).sum(axis=1)
    size = -(-shade.get("size", np.int32(order.shape[1])) // rows) * rows
    return arrays | {"size": np.where(alive > 0, np.minimum(size, largest), fresh["size"])}


def _generation(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """An unfinished generation of CMA-ES cannot be drawn again in batches of another size."""
    if not _is_reshaped("generation.scores", old, fresh):
        return {}
    return {"generation.batches": fresh["generation.batches"]}


def _population_size(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """CMA-ES's population is a batch, doubled some times. It stays near its size when the batch changes."""
    in_portfolio = "ledger.credit" in around
    if not (in_portfolio and old and _is_reshaped("generation.scores", old, fresh, missing=True)):
        return {}
    usual = default_size(fresh["current.gaussian.mean"].shape[1])
    most_batches, rows = fresh["generation.scores"].shape[1:]
    old_rows = old["generation.scores"].shape[2] if "generation.scores" in old else usual
    smallest, old_smallest = (math.ceil(usual / batch) * batch for batch in (rows, old_rows))
    shift = round(math.log2(old_smallest / smallest))
    most = round(math.log2(most_batches * rows / smallest))
    return {
        "current.doublings": np.clip(old["current.doublings"] + shift, 0, most),
        "global_count": np.maximum(old["global_count"] + shift, 0),
    }


def _coordinate_sweep(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """Unfinished lines start again, on the same axis, when another number of them share a batch."""
    if not any(_is_reshaped(key, old, fresh) for key in ("position", "planned")):
        return {}
    return {key: fresh[key] for key in ("rounds", "combines", "position", "score", "planned")}


def _grouping(old: Arrays, fresh: Arrays, around: Arrays) -> Arrays:
    """The table of a pass ends in spare places for one batch."""
    if not _is_reshaped("grouping.scores", old, fresh):
        return {}
    scores = fresh["grouping.scores"].copy()
    length = min(scores.shape[1], old["grouping.scores"].shape[1])
    scores[:, :length] = old["grouping.scores"][:, :length]
    return {"grouping.scores": scores}


def _is_reshaped(key: str, old: Arrays, fresh: Arrays, missing: bool = False) -> bool:
    """Whether the saved array has another shape, or `missing` if there is none."""
    return old[key].shape != fresh[key].shape if key in old else missing


def _part_names(portfolio: Arrays) -> set[str]:
    names = {key.partition(".")[0] for key in _under("parts.", portfolio)}
    return {name for name, short_name in PARTS.items() if {name, short_name} & names}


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
