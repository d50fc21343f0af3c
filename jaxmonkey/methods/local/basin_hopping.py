"""Basin hopping: a Metropolis walk among local minima."""

from typing import Any

from jaxmonkey.core.evaluator import Evaluator
from jaxmonkey.core.method import flag, real, size
from jaxmonkey.core.stepwise.method import Stepwise
from jaxmonkey.core.stepwise.part import Part
from jaxmonkey.methods.local.curvature import QuasiNewton
from jaxmonkey.methods.local.descent import Descent
from jaxmonkey.methods.local.hops import Hops
from jaxmonkey.methods.local.lockstep import Lockstep, Walkers
from jaxmonkey.methods.local.polish import difference_rows

HOPELESS = 3e-4  # see `Lockstep.hopeless`


class BasinHopping(Stepwise):
    """Many L-BFGS descents side by side, each of which starts again from a perturbed minimum.

    Half of the hops move all coordinates, by a step that adapts. The others redraw about three coordinates
    anywhere. A hop may change integer variables, and the descent then fits the real ones to them.

    Args:
        walkers: The descents that run side by side.
        step_size: The first reach of a hop, as a share of the box's width.
        temperature: Of the Metropolis test, as a share of the usual difference between neighbouring minima.
            At 0, a walker never moves to a worse minimum.
        gradients: Whether to use `jax.grad` where the objective has one. Otherwise, finite differences.
        memory: The pairs of vectors that L-BFGS keeps.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxmonkey as jm
        >>> def ripples(x):
        ...     return jnp.sum((x - 1) ** 2 + 5 * jnp.sin(3 * (x - 1)) ** 2)
        >>> result = jm.minimize(ripples, [(-5, 5)] * 3, method=jm.BasinHopping(), target=1e-4)
        >>> bool(result.success)
        True

    References:
        Wales and Doye, Global optimization by basin-hopping and the lowest energy structures of
        Lennard-Jones clusters containing up to 110 atoms, J. Phys. Chem. A 101, 1997.
    """

    walkers: int = size(4)
    step_size: float = real(0.15, 1e-9, 1)
    temperature: float = real(0.25)
    gradients: bool = flag(True)
    memory: int = size(6)

    _lighter = "fewer walkers, or a smaller memory"

    def part(self, search: Evaluator) -> Part:
        exact = self.gradients and Descent.can_be_exact(search)
        rows = 1 if exact else difference_rows(search.space.dim)
        descent = Descent.of(search, QuasiNewton(search.space, self.memory), exact, rows=rows)
        return Lockstep(self.walkers, descent, Hops(0.0, self.step_size, self.temperature), HOPELESS)

    def _descends(self) -> bool:
        return True

    def _points(self, search: Evaluator, state: Walkers) -> Any:
        return state.walkers.x
