"""What a paper's module defines, and the parts that its tables share."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxmonkey.papers.figures import Row
from jaxmonkey.reports.typeset import number
from jaxmonkey.studies import Cell, Outcome, Table, statistics


class Line(NamedTuple):
    """A line of a published table, and our runs of it."""

    published: Row
    outcome: Outcome

    @property
    def ours(self) -> statistics.Summary:
        return statistics.summary(self.outcome)

    @property
    def f_min(self) -> float:
        return self.outcome.f_min or 0

    def shown(self, value: float) -> str:
        """A value of the objective, with the digits that tell it from a minimum other than 0."""
        return number(value, 8 if self.f_min else 3)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """Published lines, the cell that repeats each, and the tables that are made of them, by `--table` key."""

    rows: Sequence[Row]
    cell: Callable[[Row], Cell]
    tables: Mapping[str, Callable[[Sequence[Line]], list[Table]]]
    quick: Callable[[Row], bool] = lambda row: True  # the lines that a quick reproduction keeps
    on_request: bool = False  # too long to run unless it is named


def grouped(lines: Sequence[Line], column: str) -> dict[str, list[Line]]:
    """The lines by a column of the published table, in its order."""
    groups: dict[str, list[Line]] = {}
    for line in lines:
        groups.setdefault(line.published[column], []).append(line)
    return groups


def complete_cases(lines: Sequence[Line], methods: Sequence[str]) -> dict[str, list[Line]]:
    """For each function that all of `methods` finished, their lines in that order."""
    cases = {name: grouped(case, "method") for name, case in grouped(lines, "problem").items()}
    return {
        name: [case[method][0] for method in methods]
        for name, case in cases.items()
        if case.keys() >= set(methods)
    }


def runs_note(lines: Sequence[Line], published_runs: int | None = None) -> str:
    counts = " or ".join(map(str, sorted({len(line.outcome.values) for line in lines})))
    return f"Runs: {counts}" + (f"; in the paper, {published_runs}." if published_runs else ".")
