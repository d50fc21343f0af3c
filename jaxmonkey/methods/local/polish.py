"""Descent along the gradient, inside the box, with every evaluation counted."""

from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import flag, size
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.methods.local.curvature import Optax, QuasiNewton
from jaxmonkey.methods.local.descent import Descent
from jaxmonkey.methods.local.hops import Hops
from jaxmonkey.methods.local.lockstep import Lockstep, Walkers
from jaxmonkey.methods.shared.optimizers import transformation

# A batch of finite differences has at most this many rows, and this many coordinates in all.
MOST_ROWS, MOST_ELEMENTS = 64, 2**17


class Polish(Stepwise):
    """A local descent from `x0`, or from a random point. Once it can gain no more, it starts again at random.

    Args:
        optimizer: An optax optimiser, such as `optax.adam(0.01)`. By default L-BFGS, scaled to the box.
        gradients: Whether to use `jax.grad` where the objective has one. Otherwise, finite differences.
        memory: The pairs of vectors that the default L-BFGS keeps.
        dense: Keep a whole matrix instead (BFGS): fewer steps on ill-conditioned problems, in n^2 memory.

    Example:
        >>> import jaxmonkey as jm
        >>> result = jm.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, method=jm.Polish(), max_evals=50)
        >>> bool(result.fun < 1e-6)
        True

    References:
        Nocedal and Wright, Numerical Optimization, 2006, chapters 3, 6 and 7.
    """

    optimizer: Any = transformation()
    gradients: bool = flag(True)
    memory: int = size(20)
    dense: bool = flag(False)

    _lighter = "dense=False, or a smaller memory"

    def part(self, search: Evaluator) -> Part:
        own = QuasiNewton(search.space, None if self.dense else self.memory)
        exact = self.gradients and Descent.can_be_exact(search)
        rows = 1 if exact else difference_rows(search.space.dim)
        if self.optimizer is None:
            descent = Descent.of(search, own, exact, rows=rows)
        else:
            descent = Descent(Optax(search.space, self.optimizer), exact, rows=rows)
        return Lockstep(1, descent, Hops())

    def _descends(self) -> bool:
        return True

    def _points(self, search: Evaluator, state: Walkers) -> Any:
        return state.walkers.x


def difference_rows(dim: int) -> int:
    return max(min(dim, MOST_ROWS, MOST_ELEMENTS // dim), 1)
