"""The default's search of groups, as a method of its own."""

from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import setting, size
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.methods.large.coevolution import Coevolution
from jaxmonkey.methods.large.groups import checked_groups
from jaxmonkey.methods.local.coordinate import CoordinateSweep
from jaxmonkey.methods.shared.portfolio import Member, Portfolio
from jaxmonkey.methods.shared.shares import Share


class GroupSearch(Stepwise):
    """Cooperative coevolution: a CMA-ES for each group of interacting variables.

    Coordinate search serves the variables that are in no group.

    Args:
        groups: Lists of coordinates, which may overlap. By default differential grouping finds them.
        population_size: The samples in a generation, lambda, until a group restarts with more.

    Example:
        >>> import jaxmonkey as jm
        >>> method = jm.GroupSearch(groups=[[0, 1], [2, 3]])
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 4, method=method, max_evals=4000)
        >>> bool(result.fun < 1e-2)
        True

    References:
        Sun, Kirley and Halgamuge, A Recursive Decomposition Method for Large Scale Continuous Optimization,
            2018.
    """

    groups: Any = setting(None, checked_groups)
    population_size: int = size(16, minimum=4)

    _lighter = "fewer dimensions, or the default method"

    def part(self, search: Evaluator) -> Part:
        rows, n = self.population_size, search.space.dim
        members = {
            "groups": Member(Coevolution(rows, n, self.groups), Share(weight=3, opening=5)),
            "coordinate": Member(CoordinateSweep.of(rows, n), Share(weight=0.1)),
        }
        return Portfolio(rows, members)
