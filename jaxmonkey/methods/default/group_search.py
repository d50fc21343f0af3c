"""The default's search of groups, as a method of its own."""

from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import setting, size
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.methods.default.plan import FULL_MATRIX_DIM
from jaxmonkey.methods.default.portfolio import Member, Portfolio, Share
from jaxmonkey.methods.large.coevolution import Coevolution
from jaxmonkey.methods.large.groups import checked_groups
from jaxmonkey.methods.local.coordinate import CoordinateSweep


class GroupSearch(Stepwise):
    """A CMA-ES for each group of interacting variables, and coordinate search for the others.

    groups:          lists of coordinates, which may overlap. By default it finds them.
    population_size: lambda of each group's first attempt.
    """

    groups: Any = setting(None, checked_groups)
    population_size: int = size(16, minimum=4)

    _lighter = "fewer dimensions, or the default method"

    def part(self, search: Evaluator) -> Part:
        rows, n = self.population_size, search.space.dim
        members = {
            "groups": Member(Coevolution(rows, n, self.groups), Share(weight=3, opening=5)),
            "coordinate": Member(CoordinateSweep.of(rows, n), Share(weight=0.1, per_variable=True)),
        }
        return Portfolio(rows, members, merit_weight=0.7 if n <= FULL_MATRIX_DIM else 1.4)
