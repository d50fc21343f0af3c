"""What the default does differently on a problem with constraints."""

from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.methods.cmaes.gaussian import FULL_COVARIANCE_LIMIT
from jaxmonkey.methods.constrained.lagrangian import Lagrangian
from jaxmonkey.methods.constrained.sliding import Sliding
from jaxmonkey.methods.constrained.trading import Trading
from jaxmonkey.methods.default.portfolio import Member

DENSE_LIMIT = 256  # above this dimension, a Jacobian and a quadratic programme cost too much


def constrained_members(
    search: Evaluator, usual: dict[str, Member], gradients: bool, filled: bool
) -> dict[str, Member]:
    """Its own parts, and the usual ones that change."""
    restarts: Any = usual["cmaes"].part
    rows, weight = restarts.rows, 4 if search.space.integers is None else 0.3
    members = {"sqp": Member(Sliding(rows, gradients, filled), weight, merit=1, opening=30)}
    if search.constrained:
        members["trades"] = Member(Trading(rows), weight=8, merit=1)
    if search.constrained and search.space.dim <= DENSE_LIMIT:
        members["lines"] = usual["lines"]._replace(opening=0)
    smooth = search.space.integers is None or search.objective.equalities
    if len(search.objective.slots()[0]) and smooth and not search.objective.noisy:
        members["cmaes"] = usual["cmaes"]._replace(part=Lagrangian(rows, restarts))
    return members


def constrained_parts(search: Evaluator) -> tuple[str, ...]:
    """Empty if the problem is too large for them."""
    objective, n, integers = search.objective, search.space.dim, search.space.integers is not None
    if n > DENSE_LIMIT:
        return ()
    # These two need their points moved onto the equalities, which takes many calls of a host function.
    repaired = not any(layout.errors for layout in objective.hosted)
    wanted = {
        "sqp": True,
        "trades": integers and objective.slots()[0].any(),
        "lines": repaired,
        "cmaes": True,
        "shade": repaired and n <= FULL_COVARIANCE_LIMIT,
    }
    return tuple(name for name in wanted if wanted[name])
