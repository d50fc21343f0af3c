import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxmonkey import problems
from jaxmonkey.problems.clusters import LOWEST_ENERGIES

GOLDEN = (1 + 5**0.5) / 2
VERTICES = np.array([np.roll([0, a, b * GOLDEN], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)])
VERTICES /= np.linalg.norm(VERTICES[0])
EDGES = [a + b for a, b in itertools.combinations(VERTICES, 2) if a @ b > 0.4]
# The sites of a face-centred cubic lattice, about an octahedral hole.
SITES = np.array([site for site in itertools.product(range(-2, 3), repeat=3) if sum(site) % 2]) / 2**0.5
STRUCTURES = {
    2: [[0, 0, 0], [1, 0, 0]],
    4: np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5,
    6: SITES[(SITES**2).sum(axis=1) < 1],
    13: [[0, 0, 0], *VERTICES],
    38: SITES[(SITES**2).sum(axis=1) < 3],
    55: [[0, 0, 0], *VERTICES, *2 * VERTICES, *EDGES],
}


@pytest.mark.parametrize("atoms", STRUCTURES)
def test_the_known_structure_relaxes_to_the_known_energy_inside_the_box(atoms):
    problem = problems.lennard_jones(atoms)
    start = 1.1 * np.ravel(STRUCTURES[atoms] - np.mean(STRUCTURES[atoms], axis=0))
    relaxed = scipy.optimize.minimize(jax.jit(jax.value_and_grad(problem)), start, jac=True, tol=1e-9)
    assert relaxed.fun == pytest.approx(problem.f_min, abs=1e-6)
    assert (abs(relaxed.x) <= problem.box.upper).all()


def test_each_further_atom_lowers_the_energy_by_a_few_bonds():
    assert list(LOWEST_ENERGIES) == list(range(2, 111))
    gains = -np.diff(list(LOWEST_ENERGIES.values()))
    assert ((gains >= 2) & (gains < 7.3)).all()
    assert problems.lennard_jones(111).f_min is None


def test_atoms_in_one_place_never_win():
    assert not problems.lennard_jones(2)(np.zeros(6)) < np.inf


def test_it_is_known_by_name_with_three_dimensions_for_each_atom():
    assert problems.get("lennard_jones", 39).f_min == problems.lennard_jones(13).f_min
    for dim in 3, 40:
        with pytest.raises(ValueError, match="dim"):
            problems.get("lennard_jones", dim)
    with pytest.raises(ValueError, match="atoms"):
        problems.lennard_jones(1)
