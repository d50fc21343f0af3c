"""Does a method's success depend on where the optimum is?"""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxmonkey.objective.checks import real_number, whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems import get, shifted
from jaxmonkey.problems.benchmark import Benchmark
from jaxmonkey.problems.rotation import rotation
from jaxmonkey.reports.study import Study
from jaxmonkey.reports.typeset import Table
from jaxmonkey.studies import runner, statistics
from jaxmonkey.studies.cell import Cell
from jaxmonkey.studies.grids import labelled_methods
from jaxmonkey.studies.schedule import check_size

FUNCTIONS = "sphere", "ellipsoid", "rastrigin", "ackley"
# Each placement takes one thing away from the one before it.
LOSSES = {"diagonal": "the centre", "shifted": "the diagonal", "rotated": "the axes"}
PLACEMENTS = "centred", *LOSSES
# A shift puts coordinates uniformly in 80% of the box, so this is as far from the centre on average.
DIAGONAL = 0.8 / np.sqrt(3)
# A median error must grow by this factor, beyond a significant rank test, to count as a loss.
FACTOR = 2


@dataclasses.dataclass(frozen=True)
class Audit:
    """The runs of an audit. Problems are labelled like "sphere, centred".

    `audit` returns one, and has an example.

    Attributes:
        study: The runs.
        tolerance: The error at which a run stopped.
    """

    study: Study
    tolerance: float

    def errors(self, method: str, function: str, placement: str) -> np.ndarray:
        """The final error of each run."""
        return self.study[method, f"{function}, {placement}"].errors

    def relies_on(self, method: str, function: str) -> list[str]:
        """Which of "the centre", "the diagonal" and "the axes" the method does clearly worse without."""
        return [loss for loss, sign in self._losses(method, function).items() if sign == "+"]

    def _losses(self, method: str, function: str) -> dict[str, str]:
        """The rank test's sign for each loss that is large enough to count."""
        errors = [np.maximum(self.errors(method, function, place), self.tolerance) for place in PLACEMENTS]
        pairs = [(errors[step], errors[step + 1]) for step in range(len(LOSSES))]
        tests = zip(LOSSES.values(), statistics.rank_tests(pairs), pairs, strict=True)
        return {loss: test.sign for loss, test, (a, b) in tests if np.median(b) > FACTOR * np.median(a)}

    def table(self) -> Table:
        rows = []
        for method in self.study.methods:
            if any(place[0] == method for place in self.study.failures):
                continue
            for function in FUNCTIONS:
                medians = [np.median(self.errors(method, function, place)) for place in PLACEMENTS]
                shown = [0.0 if median <= self.tolerance else median for median in medians]
                unsure = ["cannot tell: add runs"] * ("?" in self._losses(method, function).values())
                rows.append([method, function, *shown, ", ".join(self.relies_on(method, function) + unsure)])
        note = ""
        for outcome in self.study.outcomes[:1]:
            note = (
                f"Median error of {outcome.settings['runs']} runs in {outcome.dim:,} dimensions, "
                f"after at most {outcome.settings['max_evals']:,} evaluations; "
                f"0 stands for {self.tolerance:g} or less."
            )
        return Table("Audit", ["method", "function", *PLACEMENTS, "relies on"], rows, note, digits=2)

    def __repr__(self) -> str:
        return self.table().text()


def audit(
    methods: Any,
    dim: int = 30,
    *,
    runs: int = 10,
    seed: Any = 0,
    max_evals: float | None = None,
    tolerance: float = 1e-8,
    shift: int = 0,
    rotate: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Audit:
    """The error with the optimum centred, moved along the diagonal, moved per coordinate, and rotated.

    Args:
        methods: One method or its name, or several as in `study`.
        dim: The dimension of the problems.
        runs, seed, max_evals, out, progress: As in `study`.
        tolerance: The error at which a run stops.
        shift: The seed of the move per coordinate.
        rotate: The seed of the rotation.

    Returns:
        An `Audit`, which prints as a table.

    Example:
        >>> import jaxmonkey as jm
        >>> audit = jm.audit("de", dim=3, runs=3, max_evals=500)
        >>> "sphere, centred" in audit.study.problems
        True
    """
    dim, runs = whole_number("dim", dim, 2), whole_number("runs", runs)
    named = labelled_methods(methods)
    count = len(named) * len(FUNCTIONS) * len(PLACEMENTS)
    check_size(count, count * runs, count * runs * dim)
    tolerance = real_number("tolerance", tolerance, 0)
    cases = placements(dim, whole_number("shift", shift, 0), whole_number("rotate", rotate, 0))
    limits = {"runs": runs, "seed": seed, "max_evals": max_evals, "target": tolerance}
    cells = [
        Cell(method, problem, args=args, method_label=name, **limits)
        for name, method in named
        for problem, args in cases
    ]
    return Audit(runner.run(cells, out, title="Audit", progress=progress), tolerance)


def placements(dim: int, shift: int, rotate: int) -> Sequence[tuple[Problem, tuple]]:
    """Every function in every placement, as one objective with different `args`: a method compiles once."""
    originals, turn = [get(name, dim) for name in FUNCTIONS], rotation(dim, rotate)

    def objective(x: Array, function: Array, x_min: Array, turned: Array) -> Array:
        z = lax.cond(turned, turn, lambda z: z, x - x_min)
        return lax.switch(function, [original.fun for original in originals], z)

    cases = []
    for index, original in enumerate(originals):
        box = original.box
        scattered = shifted(original, shift).x_min
        optima = np.zeros(dim), DIAGONAL * np.asarray(box.upper), scattered, scattered
        shifts = None, f"to {optima[1][0]:.6g}", shift, shift
        for placement, x_min, move in zip(PLACEMENTS, optima, shifts, strict=True):
            turned, name = placement == "rotated", f"{original.name}, {placement}"
            problem = Benchmark(
                objective, box, name, 0.0, x_min, shift=move, rotate=rotate if turned else None
            )
            cases.append((problem, (np.int32(index), np.asarray(x_min, box.dtype), np.bool_(turned))))
    return cases
