"""What a study returns, and the table that it prints as."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmonkey.core.tally import Status
from jaxmonkey.reports import conditions, statistics
from jaxmonkey.reports.outcome import Outcome, Place, describe
from jaxmonkey.reports.typeset import Estimate, Table


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The finished cells in the order given, and the error of each one that failed.

    Attributes:
        outcomes: An `Outcome` for each finished cell.
        failures: The errors, by method, problem and dimension.
        title: The title of the report.
        methods: Their labels, in the order of tables and legends.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> study.methods, study.problems
        (['slow', 'fast'], ['sphere'])
    """

    outcomes: tuple[Outcome, ...]
    failures: Mapping[Place, str] = dataclasses.field(default_factory=dict)
    title: str = "Study"
    methods: Sequence[str] = ()  # their labels, in the order of tables and legends

    def __post_init__(self) -> None:
        labels = self.methods or [outcome.method for outcome in self]
        object.__setattr__(self, "methods", list(dict.fromkeys(labels)))

    @classmethod
    def _of(
        cls, outcomes: Mapping[Place, "Outcome | None"], failures: Mapping[Place, str], title: str
    ) -> "Study":
        """The methods keep their order, whichever cells failed. One that finished none is left out."""
        finished = tuple(outcome for outcome in outcomes.values() if outcome is not None)
        present = {outcome.method for outcome in finished}
        return cls(finished, failures, title, [method for method, _, _ in outcomes if method in present])

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, place: tuple) -> Outcome:
        """`study[method, problem, dim]`, by label. `dim` may be left out where there is only one."""
        if not isinstance(place, tuple) or len(place) not in (2, 3):
            raise TypeError(f"Use study[method, problem] or study[method, problem, dim], got {place!r:.80}.")
        found = [outcome for outcome in self if outcome._place[: len(place)] == place]
        if len(found) == 1:
            return found[0]
        if found:
            raise KeyError(
                f"{place} has several dimensions: add one of {[outcome.dim for outcome in found]}."
            )
        errors = [error for where, error in self.failures.items() if where[: len(place)] == place]
        known = f"The methods are {self.methods}, and the problems {self.problems}."
        raise KeyError(f"{place} failed: {errors[0]}" if errors else f"No cell {place}. {known}")

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(outcome.problem for outcome in self))

    def _cases(self) -> dict[tuple[str, int], dict[str, Outcome]]:
        """The outcomes by problem and dimension, and then by method."""
        cases: dict[tuple[str, int], dict[str, Outcome]] = {}
        for outcome in self:
            cases.setdefault((outcome.problem, outcome.dim), {})[outcome.method] = outcome
        return cases

    def _series(self) -> dict[tuple[str, str], list[Outcome]]:
        """The outcomes by method and problem, in rising dimension, where there are several dimensions."""
        series: dict[tuple[str, str], list[Outcome]] = {}
        for outcome in self:
            series.setdefault((outcome.method, outcome.problem), []).append(outcome)
        return {pair: sorted(row, key=lambda one: one.dim) for pair, row in series.items() if len(row) > 1}

    def rows(self) -> Iterator[dict[str, Any]]:
        """One record for each run, with the keys of `COLUMNS`. `pandas.DataFrame` takes them as they are.

        If any cell has a `tol` or a `patience`, that is a further key.
        """
        stops = conditions.stops(self)
        for outcome in self:
            result, about = outcome.result, conditions.of(outcome)
            about |= {"method_fields": conditions.fields(outcome), "versions": conditions.versions(outcome)}
            errors = np.full(about["runs"], None) if outcome.f_min is None else outcome.errors
            each = result.fun, errors, result.nfev, result.ngev, result.nit, result.success, result.feasible
            runs = zip(*(column.tolist() for column in (*each, result.violation, result.status)), strict=True)
            for run, (*values, status) in enumerate(runs):
                row = *outcome._place, about["seed"], run, *values, Status(status).name.lower()
                row += tuple(about[name] for name in COLUMNS[len(row) :])
                yield dict(zip(COLUMNS, row, strict=True)) | {
                    name: outcome.settings.get(name) for name in stops
                }

    def __repr__(self) -> str:
        failed = [f"{describe(place)} failed: {error}" for place, error in self.failures.items()]
        return "\n".join([summary(self).text(), *failed])


COLUMNS = (
    *("method", "problem", "dim", "seed", "run", "fun", "error", "nfev", "ngev", "nit", "success"),
    *("feasible", "violation", "status", "target", "max_evals", "max_iters"),
    *("shift", "rotate", "bounds", "precision", "method_fields", "versions"),
)

LOWER_BOUND = " With no success, > gives its lower bound: the evaluations of all runs."


def summary(study: Study) -> Table:
    """A line for each cell.

    Args:
        study: A finished `Study`.

    Returns:
        The `Table`.

    Example:
        >>> import jaxmonkey as jm
        >>> methods = {"slow": jm.DE(weight=0.9), "fast": jm.DE(weight=0.5)}
        >>> study = jm.study(methods, ["sphere"], 3, runs=3, max_evals=5000, tolerance=1e-3)
        >>> len(jm.studies.tables.summary(study).rows)
        2
    """
    aimed = any(outcome.target is not None for outcome in study)
    columns = ["problem", "n", "method", "runs", "best", "median", "mean", "worst", "deviation"]
    columns += ["evaluations"] + ["success %", "ERT"] * aimed
    rows = []
    for outcome in study:
        stats, errors = statistics.summary(outcome), outcome.errors
        with np.errstate(over="ignore"):
            spread = errors.min(), np.median(errors), errors.mean(), errors.max(), stats.deviation
        reliability = [100 * stats.success_rate, running_time(outcome)] * aimed
        place = outcome.problem, outcome.dim, outcome.method, len(errors)
        rows.append([*place, *spread, _count(stats.mean_evaluations), *reliability])
    unknown = dict.fromkeys(outcome.problem for outcome in study if outcome.f_min is None)
    note = "Best to deviation describe the final error, f - f_min"
    note += f"; for {', '.join(unknown)}, whose f_min is unknown, the final value." if unknown else "."
    note += " Evaluations is the mean of all runs."
    note += " ERT, the expected running time, is all runs' evaluations per success." * aimed
    note += LOWER_BOUND * aimed
    return Table("Results", columns, rows, note + conditions.sentence(study))


def running_time(outcome: Outcome) -> float:
    """The ERT for a table. With no success it is infinite, and is shown as its lower bound."""
    time = statistics.summary(outcome).expected_running_time
    return Estimate(time, ">", shown=outcome._evaluations) if math.isinf(time) else _count(time)


def _count(value: float) -> float:
    return round(value) if math.isfinite(value) else value
