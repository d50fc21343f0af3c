"""Methods x problems x dimensions, as a list of cells."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmonkey.core.method import Method
from jaxmonkey.methods import as_method
from jaxmonkey.objective.box import Box, as_box
from jaxmonkey.objective.checks import MOST, known_name, real_number, unknown_keyword, whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.objective.wrappers import marked
from jaxmonkey.problems import get, suites
from jaxmonkey.problems.catalogue import CATALOGUE, Application, Fixed
from jaxmonkey.reports.page import write_report
from jaxmonkey.reports.study import Study
from jaxmonkey.run.loading import configured
from jaxmonkey.studies import runner
from jaxmonkey.studies.cell import DEFAULT_RUNS, Cell, label
from jaxmonkey.studies.placing import placed, with_x_min
from jaxmonkey.studies.schedule import check_size


@dataclasses.dataclass(frozen=True)
class Settings:
    """What may be set for a whole study, or for one of its problems."""

    dims: Any = None
    runs: Any = DEFAULT_RUNS
    seed: Any = 0
    max_evals: Any = None
    max_evals_per_dim: Any = None
    max_iters: Any = None
    target: Any = None
    tolerance: Any = None
    shift: Any = None
    rotate: Any = None
    bounds: Any = None
    f_min: Any = None
    x_min: Any = None
    least_everywhere: Any = False
    args: Any = ()
    x0: Any = None
    tol: Any = None
    patience: Any = None

    def but(self, changes: Mapping[str, Any]) -> "Settings":
        for name in changes.keys() - set(SETTINGS):
            raise unknown_keyword("setting of a study", name, SETTINGS)
        goals = [name for name in ("target", "tolerance") if changes.get(name) is not None]
        if len(goals) == 2:
            raise ValueError("Give target or tolerance, not both: tolerance sets the target above f_min.")
        replaced = {"target": None, "tolerance": None} if goals else {}
        return dataclasses.replace(self, **replaced | dict(changes))


SETTINGS = [field.name for field in dataclasses.fields(Settings)]


def study(
    methods: Any,
    problems: Any,
    dims: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    title: str = "Study",
    report: bool = True,
    progress: bool | None = None,
    devices: Any = None,
    **settings: Any,
) -> Study:
    """Run every method on every problem in every dimension.

    Args:
        methods: Names or methods: a list, or a dict by label.
        problems: Names such as "sphere", "maga/f3" or "maga/*"; `Problem`s; or functions, which need
            `bounds`: a list, or a dict by label. An entry `{"problem": ..., "max_evals": ...}` has its own
            settings.
        dims: The dimensions. A problem that has only one runs once, in that.
        out: A folder for `runs.csv` and the finished cells. The same call then does only what is missing.
        report: Whether to write report.html, the tables and the figures there too.
        runs, seed, max_evals, max_iters, target, args, x0, progress, devices: As in `minimize`; `runs`
            defaults to 10.
        max_evals_per_dim: A budget that grows with the dimension. It adds to `max_evals`.
        tolerance: A target this far above each problem's `f_min`; or "paper", for the rule of a paper's
            suite.
        tol, patience: As in `minimize`: a run ends once it has stopped gaining, wherever that is.
        shift, rotate: Seeds, as in `problems.get`.
        bounds: One (low, high) pair for every coordinate, or anything that `minimize` takes.
        f_min: The least value of a function of your own, if you know it.
        x_min: Where it is least, which `shift` and `rotate` need: one number for all coordinates, or a list.
        least_everywhere: Whether your function may be called outside the box, and is no lower there. If not,
            a point that `shift` or `rotate` carries out re-enters from the opposite side, which can add
            local minima.
        title: The title of the report.

    Returns:
        The `Study`, which prints as a table.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> study["fast", "sphere"].result.fun.shape
        (3,)
    """
    cells = grid(methods, problems, dims, **settings)
    done = runner.run(cells, out, title=title, progress=progress, devices=devices)
    if report and out is not None and jax.process_index() == 0:
        write_report(done, out)
    return done


def grid(methods: Any, problems: Any, dims: Any = None, **settings: Any) -> list[Cell]:
    """The cells of `study(...)`, to run with `studies.run`: alone, or together with others.

    Args:
        methods, problems, dims: As in `study`.
        **settings: The settings of `study`, such as `runs` and `max_evals`.

    Returns:
        A `Cell` for each method, problem and dimension.

    Example:
        >>> len(grid(["de", "pso"], ["sphere"], [2, 3], max_evals=1000))
        4
    """
    common = Settings().but({"dims": dims, **settings})
    named = labelled_methods(methods)
    cases = [
        (name, problem, dim, own)
        for name, entry in _labelled("problems", problems)
        for name, problem, own in _entries(name, entry, common)
        for dim in _dims(problem, own)
    ]
    runs = [len(named) * whole_number("runs", own.runs, maximum=MOST) for *_, own in cases]
    coordinates = sum(count * (dim or 1) for count, (_, _, dim, _) in zip(runs, cases, strict=True))
    check_size(len(named) * len(cases), sum(runs), coordinates)  # before a problem allocates anything
    cells = []
    for problem_label, entry, dim, own in cases:
        problem = _problem(entry, dim, own)
        passed_on = "runs", "seed", "max_iters", "args", "x0", "tol", "patience"
        options = {name: getattr(own, name) for name in passed_on}
        options |= {"max_evals": _budget(own, problem.dim), "target": _target(own, problem)}
        for name, method in named:
            cells.append(Cell(method, problem, method_label=name, problem_label=problem_label, **options))
    return cells


def labelled_methods(methods: Any) -> list[tuple[str, Method]]:
    """An entry may also be a dict of the method, a label and fields: {"method": "de", "weight": 0.7}."""
    named = []
    for name, entry in _labelled("methods", methods):
        name, method, changes = _unpacked("method", name, entry)
        named.append((name, configured(method, changes) if changes else as_method(method)))
    return named


def _unpacked(kind: str, name: str, entry: Any) -> tuple[str, Any, dict[str, Any]]:
    """The label, the method or problem, and the other keys of an entry."""
    if not isinstance(entry, Mapping):
        return name, entry, {}
    if kind not in entry and not name:
        raise ValueError(
            f"An entry of {kind}s has only the keys {list(entry)}: add the key {kind!r} to name it."
        )
    others = {key: value for key, value in entry.items() if key not in (kind, "label")}
    return label(entry["label"]) if "label" in entry else name, entry.get(kind, name), others


def _labelled(kind: str, entries: Any) -> list[tuple[str, Any]]:
    """(label, entry) pairs from a dict, a list or a single entry. A label is empty where none is given."""
    if isinstance(entries, Mapping):
        pairs = [(label(name), entry) for name, entry in entries.items()]
    else:
        pairs = [("", entry) for entry in _listed(entries)]
    if not pairs:
        raise ValueError(f"{kind} is empty: name at least one.")
    return pairs


def _listed(value: Any) -> Any:
    several = isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", None) != 0
    return value if several else [value]


def _entries(name: str, entry: Any, common: Settings) -> Iterator[tuple[str, Any, Settings]]:
    """An entry of `problems` as (label, problem, settings); a whole suite gives several."""
    name, entry, changes = _unpacked("problem", name, entry)
    common = common.but(changes)
    if not isinstance(entry, str) and not callable(entry):
        raise TypeError(f"problems must hold names, Problems or functions, got {entry!r:.80}.")
    if isinstance(entry, str) and entry.strip().endswith("/*"):
        paper = known_name("paper", entry.strip()[:-2], suites.TABLES)
        for function in suites.TABLES[paper]:
            yield f"{name}/{function}" if name else "", f"{paper}/{function}", common
    else:
        yield name, entry, common


def _dims(problem: Any, own: Settings) -> list[int | None]:
    if isinstance(own.dims, range):
        check_size(len(own.dims), 0, 0)
    dims = [None] if own.dims is None else [whole_number("dims", dim, 1, MOST) for dim in _listed(own.dims)]
    if not dims:
        raise ValueError("dims is empty: give a list such as [10, 100], or leave it out.")
    if isinstance(problem, str):
        name = get(problem).name
        scales = _row(name).scales if "/" in name else not isinstance(CATALOGUE[name], Fixed | Application)
    else:
        scales = not isinstance(problem, Problem) and _is_one_pair(own.bounds)
    return list(dict.fromkeys(dims)) if scales else [None]


def _row(name: str) -> suites.Row:
    paper, _, function = name.partition("/")
    return suites.TABLES[paper][function]


def _is_one_pair(bounds: Any) -> bool:
    return isinstance(bounds, tuple | list) and len(bounds) == 2 and all(map(np.isscalar, bounds))


def _problem(entry: Any, dim: int | None, own: Settings) -> Problem:
    problem = get(entry, dim) if isinstance(entry, str) else entry
    if not isinstance(problem, Problem):
        name = getattr(marked(entry).fn, "__name__", type(marked(entry).fn).__name__)
        if own.bounds is None or (_is_one_pair(own.bounds) and dim is None):
            raise ValueError(f"The function {name} needs a box: add bounds = [low, high], and dims.")
        problem = Problem(entry, _box(own.bounds, dim), name)
    elif own.bounds is not None:
        problem = _reboxed(problem, _box(own.bounds, problem.dim))
    if own.f_min is not None and problem.f_min is None:
        problem = dataclasses.replace(problem, f_min=real_number("f_min", own.f_min))
    if own.x_min is not None and problem.x_min is None:
        problem = with_x_min(problem, own.x_min)
    return placed(problem, own.shift, own.rotate, own.least_everywhere)


def _box(bounds: Any, dim: int | None) -> Box:
    if _is_one_pair(bounds):
        return Box(*(real_number("Each of bounds", bound) for bound in bounds), shape=dim)
    return as_box(bounds)


def _reboxed(problem: Problem, box: Box) -> Problem:
    """The problem on another box. Its optimum stays known only if it is sure to be the optimum there."""
    if box.size != problem.dim:
        raise ValueError(f"bounds has {box.size} coordinates, and {problem.name} has {problem.dim}.")

    def inside(region: Box, *points: Any) -> bool:
        return all(np.all((region.lower <= point) & (point <= region.upper)) for point in points)

    known = (
        problem.x_min is not None
        and box._variables.is_array
        and inside(box, problem.x_min)
        and (getattr(problem, "least_everywhere", False) or inside(problem.box, box.lower, box.upper))
    )
    moved = dataclasses.replace(problem, box=box)
    return moved if known else dataclasses.replace(moved, f_min=None, x_min=None)


def _budget(own: Settings, dim: int) -> Any:
    if own.max_evals_per_dim is None:
        return own.max_evals
    fixed = 0 if own.max_evals is None else whole_number("max_evals", own.max_evals, 0)
    return fixed + dim * whole_number("max_evals_per_dim", own.max_evals_per_dim)


def _target(own: Settings, problem: Problem) -> Any:
    if own.tolerance is None:
        return own.target
    if problem.f_min is None:
        raise ValueError(f"tolerance needs the least value of {problem.name}: give f_min, or use target.")
    if not isinstance(own.tolerance, str):
        return problem.f_min + real_number("tolerance", own.tolerance, 0)
    if own.tolerance.strip().lower() != "paper":
        raise ValueError(f"tolerance must be a number, such as 1e-4, or 'paper'; got {own.tolerance!r}.")
    paper, _, function = problem.name.partition("/")
    if function not in suites.TABLES.get(paper, ()):
        raise ValueError(
            f"tolerance 'paper' needs problems named like 'maga/f3', got {problem.name!r}. Give it a number."
        )
    return suites.suite_entry(paper, _row(problem.name), problem.dim).target
