"""Lennard-Jones clusters: the arrangement of atoms with the least energy, among exponentially many minima."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import whole_number
from jaxmonkey.objective.problem import Problem
from jaxmonkey.problems.benchmark import benchmark

# The lowest known energies of 2 to 110 atoms, from Wales and Doye (1997) and the Cambridge Cluster Database.
_ENERGIES = """
-1 -3 -6 -9.103852 -12.712062 -16.505384 -19.821489 -24.113360 -28.422532
-32.765970 -37.967600 -44.326801 -47.845157 -52.322627 -56.815742 -61.317995 -66.530949 -72.659782 -77.177043
-81.684571 -86.809782 -92.844472 -97.348815 -102.372663 -108.315616 -112.873584 -117.822402 -123.587371
-128.286571 -133.586422 -139.635524 -144.842719 -150.044528 -155.756643 -161.825363 -167.033672 -173.928427
-180.033185 -185.249839 -190.536277 -196.277534 -202.364664 -207.688728 -213.784862 -220.680330 -226.012256
-232.199529 -239.091864 -244.549926 -251.253964 -258.229991 -265.203016 -272.208631 -279.248470 -283.643105
-288.342625 -294.378148 -299.738070 -305.875476 -312.008896 -317.353901 -323.489734 -329.620147 -334.971532
-341.110599 -347.252007 -353.394542 -359.882566 -366.892251 -373.349661 -378.637253 -384.789377 -390.908500
-397.492331 -402.894866 -409.083517 -414.794401 -421.810897 -428.083564 -434.343643 -440.550425 -446.924094
-452.657214 -459.055799 -465.384493 -472.098165 -479.032630 -486.053911 -492.433908 -498.811060 -505.185309
-510.877688 -517.264131 -523.640211 -529.879146 -536.681383 -543.665361 -550.666526 -557.039820 -563.411308
-569.363652 -575.766131 -582.086642 -588.266501 -595.061072 -602.007110 -609.033011 -615.411166 -621.788224
"""
LOWEST_ENERGIES = dict(enumerate(map(float, _ENERGIES.split()), start=2))


def lennard_jones(atoms: int = 13) -> Problem:
    """A cluster of atoms in a cube of side 1.4 atoms^(1/3). `x.reshape(-1, 3)` has a row for each atom.

    Args:
        atoms: At least 2. Up to 110, `f_min` is the lowest energy known, to six decimals.

    Returns:
        The problem, in 3 `atoms` dimensions. Its `x_min` is None, since any rotation of a minimum is one too.

    Example:
        >>> problem = lennard_jones(13)
        >>> problem.dim, problem.f_min
        (39, -44.326801)

    References:
        Wales and Doye, J. Phys. Chem. A 101, 1997.
    """
    atoms = whole_number("atoms", atoms, 2)
    half_side = 0.7 * atoms ** (1 / 3)
    box = Box(-half_side, half_side, shape=3 * atoms)
    return benchmark(f"lennard_jones_{atoms}", energy, box, LOWEST_ENERGIES.get(atoms))


def energy(x: Array) -> Array:
    """The sum over pairs of 4 (r^-12 - r^-6)."""
    coordinates = x.reshape(-1, 3).T
    is_self = np.eye(coordinates.shape[1], dtype=bool)
    squares = sum((axis[:, None] - axis) ** 2 for axis in coordinates)
    sixth_powers = jnp.where(is_self, 0, 1 / jnp.where(is_self, 1, squares) ** 3)
    return 2 * jnp.sum(sixth_powers * (sixth_powers - 1))
