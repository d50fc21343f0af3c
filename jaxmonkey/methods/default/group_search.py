"""The default's search of groups, as a method of its own."""

from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import setting, size
from jaxmonkey.core.stepwise.part import Part, Stepwise
from jaxmonkey.methods.default.portfolio import Member, Portfolio
from jaxmonkey.methods.large.grouping import Grouping
from jaxmonkey.methods.large.roster import checked_groups
from jaxmonkey.methods.local.coordinate import Lines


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
        groups = Member(Grouping(rows, n, self.groups), weight=3, opening=5)
        return Portfolio(rows, {"groups": groups, "lines": Member(Lines.of(rows, n), weight=0.1)})
