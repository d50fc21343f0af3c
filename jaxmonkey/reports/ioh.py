"""A study in IOHprofiler's format, which IOHanalyzer and iohinspector read."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxmonkey.objective.checks import known_name
from jaxmonkey.reports import conditions
from jaxmonkey.reports.files import text_file, write_text
from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.study import Study

FORMATS = ["ioh"]
VERSION = "0.3.18"  # of IOHexperimenter, whose files these are like
WORST = 1e300  # for infinity, which JSON lacks


def export(study: Study, out: str | os.PathLike[str], format: str = "ioh") -> Path:
    """Write a folder for each method in `out`, with a JSON file for each problem and its runs' histories.

    Args:
        study: A finished `Study`.
        out: The folder to write in.
        format: "ioh", the format of IOHanalyzer.

    Returns:
        The path of `out`.

    Example:
        >>> import tempfile
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> with tempfile.TemporaryDirectory() as out:
        ...     any(jm.studies.export(study, out).rglob("*.json"))
        True
    """
    known_name("format", format, FORMATS)
    if not len(study):
        raise ValueError("There is nothing to export: no cell of the study has finished.")
    root = Path(out).expanduser()
    methods, problems = (
        {name: i for i, name in enumerate(names, 1)} for names in (study.methods, study.problems)
    )
    starts = {case: max(map(_worst_start, cell.values())) for case, cell in study._cases().items()}
    groups: dict[tuple[str, str], list[Outcome]] = {}
    for outcome in study:
        groups.setdefault((outcome.method, outcome.problem), []).append(outcome)
    for (method, problem), outcomes in groups.items():
        folder, function = root / _stem(methods[method], method), "f" + _stem(problems[problem], problem)
        (folder / f"data_{function}").mkdir(parents=True, exist_ok=True)
        scenarios = []
        for outcome in outcomes:
            path = f"data_{function}/IOHprofiler_f{problems[problem]}_DIM{outcome.dim}.dat"
            runs = _write_runs(folder / path, outcome, starts[problem, outcome.dim])
            about = conditions.of(outcome) | {"f_min": outcome.f_min, "versions": dict(outcome.versions)}
            scenarios.append({"dimension": outcome.dim, "path": path, "conditions": about, "runs": runs})
        index = {
            "version": VERSION,
            "suite": study.title,
            "function_id": problems[problem],
            "function_name": problem,
            "maximization": False,
            "algorithm": {"name": method, "info": conditions.fields(outcomes[0])},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": scenarios,
        }
        write_text(folder / f"IOHprofiler_{function}.json", json.dumps(index))
    return root


def _write_runs(path: Path, outcome: Outcome, start: float) -> list[dict[str, Any]]:
    """Write the histories, and return the index's entry for each run."""
    result, entries = outcome.result, []
    finals = np.clip(outcome.errors, -WORST, WORST).tolist()
    with text_file(path) as file:
        for x, spent, final, counts, errors in zip(
            result.x, result.nfev.tolist(), finals, result.history.nfev, _errors(outcome), strict=True
        ):
            # Readers know a new run by its evaluation 1, which a history rarely has.
            records = {1: start if np.isfinite(errors[0]) else WORST}
            records |= {n: y for n, y in zip(counts.tolist(), errors.tolist(), strict=True) if abs(y) < WORST}
            records[max(spent, 1)] = final
            file.write("evaluations raw_y\n" + "".join(f"{n} {y!r}\n" for n, y in records.items()))
            best = {"evals": next(n for n, y in records.items() if y == final), "y": final, "x": x.tolist()}
            entries.append({"instance": 1, "evals": spent, "best": best})
    return entries


def _errors(outcome: Outcome) -> np.ndarray:
    return np.asarray(outcome.result.history.fun, float) - (outcome.f_min or 0)


def _worst_start(outcome: Outcome) -> float:
    first = _errors(outcome)[:, 0]
    return float(first.max(where=np.isfinite(first), initial=-WORST))


def _stem(number: int, label: str) -> str:
    """No label is a path, and the number keeps apart those that look alike."""
    return f"{number}_{re.sub('[^A-Za-z0-9]+', '_', label)[:40]}".rstrip("_")
