"""Each paper's test functions, under its labels and with its boxes, dimensions and tolerances."""

import dataclasses
from typing import Any

from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import known_name, whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems.benchmark import composed
from jaxmonkey.problems.catalogue import CATALOGUE, Fixed
from jaxmonkey.problems.transforms import moved


@dataclasses.dataclass(frozen=True)
class SuiteEntry:
    """One function of a paper. A run succeeds, by the paper's rule, when its value reaches `target`.

    Attributes:
        problem: The function, with the paper's box.
        tolerance: The error that the paper accepts.
        target: The value at which a run succeeds.

    Example:
        >>> entry = suite("smo")["f20"]
        >>> entry.target > entry.problem.f_min
        True
    """

    problem: Problem
    tolerance: float
    target: float


@dataclasses.dataclass(frozen=True)
class Row:
    """A line of a paper's table: what differs from the catalogue's problem."""

    function: str
    dim: int | None = None
    bounds: tuple[float, float] | None = None
    tolerance: float | None = None
    x_min: Any = None
    bias: float = 0

    @property
    def scales(self) -> bool:
        return not isinstance(CATALOGUE[self.function], Fixed) and not isinstance(self.x_min, tuple)

    def problem(self, dim: int | None = None) -> Problem:
        if dim not in (None, self.dim) and isinstance(self.x_min, tuple):
            raise ValueError(
                f"The paper's offsets exist for dim={self.dim} only, got dim={dim}. "
                f"Use {self.function!r} with a shift."
            )
        problem = CATALOGUE[self.function](self.function, self.dim if dim is None else dim)
        if self.bounds:
            problem = dataclasses.replace(problem, box=Box(*self.bounds, shape=problem.dim))
        if self.x_min is not None:
            problem = moved(problem, self.x_min)
        return _raised(problem, self.bias) if self.bias else problem


def _raised(problem: Problem, bias: float) -> Problem:
    fun = composed(lambda x: problem(x) + bias, problem.dim)
    return dataclasses.replace(problem, fun=fun, f_min=_f_min(problem) + bias)


def _f_min(problem: Problem) -> float:
    assert problem.f_min is not None  # every function of a suite has a known minimum
    return problem.f_min


def _labelled(prefix: str, *rows: Row | str) -> dict[str, Row]:
    return {f"{prefix}{i}": Row(row) if isinstance(row, str) else row for i, row in enumerate(rows, 1)}


# The first ten offsets of each function in the CEC 2005 benchmark.
# fmt: off
_SPHERE = (-39.3119, 58.8999, -46.3224, -74.6515, -16.7997, -80.5441, -10.5935, 24.9694, 89.8384, 9.1119)
_SCHWEFEL = (35.6267, -82.9123, -10.6423, -83.5815, 83.1552, 47.048, -89.4359, -27.4219, 76.1448, -39.0595)
_GRIEWANK = (-276.2684, -11.911, -578.7884, -287.6486, -84.3858,
             -228.6753, -458.1516, -202.2145, -105.8642, -96.4898)
_ACKLEY = (-16.823, 14.9769, 6.169, 9.5566, 19.5417, -17.19, -18.8248, 0.8511, -15.1162, 10.7934)

TABLES = {
    "ma": _labelled(
        "f", "schwefel_2_26", "rastrigin", "ackley", "griewank", "penalized_1", Row("fletcher_powell", 100),
        "rosenbrock", "sphere", "noisy_quartic", "schwefel_2_22", "schwefel_1_2", "schwefel_2_21",
    ),
    "maga": _labelled(
        "f", "schwefel_2_26", "rastrigin", "ackley", "griewank", "penalized_1", "penalized_2",
        "sphere", "schwefel_2_22", "schwefel_1_2", "schwefel_2_21",
    ),
    "smo": _labelled(
        "f", "schwefel_1_2", "step", "schwefel_2_26", "rastrigin", "penalized_1", "penalized_2", "foxholes",
        "kowalik", "six_hump_camel", "branin", "goldstein_price", "hartmann_3", "hartmann_6",
        "shekel_5", "shekel_7", "shekel_10",
        Row("cigar", tolerance=1e-5),
        Row("sum_squares", tolerance=1e-5),
        Row("beale", tolerance=1e-5),
        Row("sphere", 10, tolerance=1e-5, x_min=_SPHERE, bias=-450),
        Row("schwefel_1_2", 10, tolerance=1e-5, x_min=_SCHWEFEL, bias=-450),
        Row("griewank", 10, tolerance=1e-5, x_min=_GRIEWANK, bias=-180),
        Row("ackley", 10, tolerance=1e-5, x_min=_ACKLEY, bias=-140),
        Row("easom", tolerance=1e-13),
        Row("dekkers_aarts", tolerance=0.5),
        Row("shubert", tolerance=1e-5),
    ),
    "makha": _labelled(
        "f", Row("ackley", 2, (-35, 35)), "beale", "bird", "booth", "bukin_6", "carrom_table",
        "cross_leg_table", "egg_holder", "goldstein_price", "himmelblau", "levy_13", "schaffer", "zettl",
        "helical_valley", "powell", "wood", Row("extended_cube", 5), "shekel_5", Row("sphere", 5),
        "hartmann_6", Row("griewank", 50, x_min=100), Row("rastrigin", 50), Row("rosenbrock", 50, (-50, 50)),
        Row("sine_envelope", 50), Row("styblinski_tang", 50), Row("trigonometric", 50), Row("zakharov", 50),
    ),
    "gea": _labelled(
        "F", Row("sphere", 10), Row("schwefel_2_22", 10, (-15, 15)), Row("griewank", 10, (-15, 15)),
        Row("rosenbrock", 10, (-15, 15)), Row("rastrigin", 10, (-5, 5)), Row("ackley", 10, (-15, 15)),
    ),
}
# fmt: on

# The MA and GEA papers have no rule for success, and get MAGA's number.
_TOLERANCES = {"ma": 1e-4, "maga": 1e-4, "smo": 1e-3, "makha": 1e-10, "gea": 1e-4}


def suite(paper: str, dim: int | None = None) -> dict[str, SuiteEntry]:
    """The functions of "ma", "maga", "smo", "makha" or "gea", by the paper's labels and in its order.

    Args:
        paper: The name of the paper.
        dim: Resizes the functions that scale, and leaves the others as they are.

    Returns:
        A `SuiteEntry` for each label.

    Example:
        >>> suite("smo")["f20"].target
        -449.99999
    """
    paper = known_name("paper", paper, TABLES)
    dim = None if dim is None else whole_number("dim", dim)
    return {
        label: suite_entry(paper, row, dim if row.scales else None) for label, row in TABLES[paper].items()
    }


def suite_entry(paper: str, row: Row, dim: int | None) -> SuiteEntry:
    problem, tolerance = row.problem(dim), row.tolerance or _TOLERANCES[paper]
    f_min = _f_min(problem)
    scale = abs(f_min) if paper == "maga" and f_min != 0 else 1
    return SuiteEntry(problem, tolerance, f_min + tolerance * scale)
