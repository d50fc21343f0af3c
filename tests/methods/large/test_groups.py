import jax
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.large import lmmaes
from jaxmonkey.methods.large.groups import Groups
from tests.worked import evaluator

DIM = 24
BOX = jm.Box(-5, 5, shape=DIM)
ORDER = np.random.default_rng(0).permutation(DIM)


def summed(groups, weights, constant=0.0):
    """A rotated ellipsoid on each group, and a sphere on all variables, about one centre."""
    rng = np.random.default_rng(1)
    centre = rng.uniform(-3, 3, DIM)
    roots = [np.linalg.qr(rng.normal(size=(len(g),) * 2))[0] * np.geomspace(1, 30, len(g)) for g in groups]

    def values(x):
        terms = (
            w * (((x - centre)[:, g] @ r) ** 2).sum(1) for g, r, w in zip(groups, roots, weights, strict=True)
        )
        return sum(terms) + ((x - centre) ** 2).sum(1) + constant

    return jm.host(values, vectorized=True)


def as_sets(groups):
    return {frozenset(map(int, group)) for group in groups}


def test_groups_are_found_though_one_hides_in_the_rounding_of_another():
    groups = [ORDER[:6], ORDER[6:8], ORDER[8:13]]
    result = jm.minimize(summed(groups, [1e18, 1, 1e3]), BOX, method="groups", target=1e-6, max_evals=3e4)
    assert as_sets(result.groups) == as_sets(groups)
    assert result.success


def test_a_constant_changes_neither_the_groups_nor_the_cost():
    groups, costs = [ORDER[:6], ORDER[6:8], ORDER[8:13]], []
    for constant in 0, 1e4, -1e6:
        fun = summed(groups, [1e12, 1, 1e3], constant)
        result = jm.minimize(fun, BOX, method="groups", target=constant + 1e-6, max_evals=3e4)
        assert as_sets(result.groups) == as_sets(groups)
        assert result.success
        costs.append(result.nfev)
    assert max(costs) < 1.5 * min(costs)


def test_a_constant_that_cancels_the_first_value_makes_no_false_groups():
    groups, x0 = [ORDER[:6], ORDER[6:8], ORDER[8:13]], np.zeros(DIM)
    first = jm.minimize(summed(groups, [1e5, 1, 1e3]), BOX, x0=x0, method="groups", max_evals=1).fun
    fun = summed(groups, [1e5, 1, 1e3], -float(first))
    assert as_sets(jm.minimize(fun, BOX, x0=x0, method="groups", max_evals=2000).groups) == as_sets(groups)


def test_groups_that_share_variables_are_solved():
    groups = [ORDER[:7], ORDER[6:13], ORDER[12:19]]
    result = jm.minimize(summed(groups, [1, 3, 1]), BOX, method="groups", target=1e-6, max_evals=4e4)
    assert all(any(group <= found for found in as_sets(result.groups)) for group in as_sets(groups))
    assert max(map(len, result.groups)) <= 13  # a shared variable may join two
    assert result.success


def test_a_separable_problem_has_no_groups_and_a_chain_is_given_up():
    def chain(x):
        return ((x[:, 1:] - x[:, :-1] ** 2) ** 2).sum(1)

    for fun in summed([], []), jm.host(chain, vectorized=True):
        assert jm.minimize(fun, BOX, method="groups", max_evals=3000).groups == []


@pytest.mark.slow
def test_given_groups_are_used():
    groups = [ORDER[:12].tolist(), ORDER[12:].tolist()]
    method = jm.Auto(groups=groups, parts="groups")
    result = jm.minimize(summed(groups, [1, 1]), BOX, method=method, runs=2, target=1e-6, max_evals=2e4)
    assert [as_sets(found) for found in result.groups] == [as_sets(groups)] * 2
    assert result.success.all()


@pytest.mark.slow
def test_the_default_finds_the_groups_of_a_large_problem():
    result = jm.minimize(jm.problems.cec2013(11, dim=120), max_evals=3.6e5, target=1e-6)
    assert sorted(variable for group in result.groups for variable in group) == list(range(120))
    assert result.success


@pytest.mark.slow
def test_many_groups_are_searched_before_all_are_found_and_the_weightiest_first():
    rng = np.random.default_rng(0)
    members, centres = rng.permutation(1200).reshape(-1, 8), rng.uniform(-3, 3, (150, 8))
    root = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.geomspace(1, 10, 8)
    weights = np.where(np.arange(150) < 5, 1e5, 1)[:, None]

    def values(x):
        return (weights * ((x[:, members] - centres) @ root) ** 2).sum((1, 2))

    def run(max_evals):
        fun, box = jm.host(values, vectorized=True), jm.Box(-5, 5, shape=1200)
        return jm.minimize(fun, box, x0=np.zeros(1200), method=jm.Auto(parts="groups"), max_evals=max_evals)

    first = values(np.zeros((1, 1200)))[0]
    assert run(6100).fun < first / 2  # two passes and the Newton step
    result = run(15_000)
    assert as_sets(members[:5]) <= as_sets(result.groups) < as_sets(members)
    assert result.fun < first / 300


def test_a_fragment_is_joined_and_a_neighbour_is_not():
    groups, join = Groups.of(12), jax.jit(Groups.add_or_merge)
    for group in [0, 1, 2], [1, 2, 3, 4], [4, 5, 6, 7]:
        groups, _ = join(groups, np.isin(np.arange(12), group))
    members, owner = np.asarray(groups.members), np.asarray(groups.owner)
    assert [members[owner == first].tolist() for first in np.flatnonzero(groups.sizes)] == [
        [0, 1, 2, 3, 4],
        [4, 5, 6, 7],
    ]


@pytest.mark.parametrize(
    ("groups", "complaint"),
    [
        ([1, 2], "lists of coordinates"),
        ([[]], "from 1 to 256"),
        ([[-1]], "groups"),
        ([[0, DIM]], "coordinate 24"),
    ],
)
def test_bad_groups_are_named(groups, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        jm.minimize(summed([], []), BOX, method=jm.GroupSearch(groups))


def test_limited_memory_applies_its_directions_one_after_another():
    rng = np.random.default_rng(0)
    directions, normals = rng.normal(size=(7, 30)), rng.normal(size=(3, 30))
    expected = normals
    for j, direction in enumerate(directions):
        pull = 1 / (1.5**j * 30)
        expected = (1 - pull) * expected + pull * np.outer(expected @ direction, direction)
    shaped = jax.jit(
        lambda d: lmmaes.LimitedMemoryGaussian(None, None, None, d, lmmaes._mixing(d)).shaped(normals)
    )
    np.testing.assert_allclose(shaped(directions), expected, atol=1e-12)


def test_limited_memory_takes_the_same_steps_with_float32_normals(monkeypatch):
    dim = lmmaes.LONG_ROWS

    search, rng = evaluator(lambda x: ((x - 1) ** 2).sum(), jm.Box(-5, 5, shape=dim), max_evals=10**6)
    method = jm.LMMAES(initial_step=1e-10)  # too small a step to show in a float32 point

    def travelled():
        start = method.part(search).init(search, np.full(dim, 2.0))
        _, end = search.iterate(lambda search, state, k: method.step(search, state, rng.fold(k)), start, 20)
        return end.current.gaussian.mean - start.current.gaussian.mean

    rounded = jax.jit(lambda: travelled())()
    monkeypatch.setattr(lmmaes, "LONG_ROWS", dim + 1)
    exact = jax.jit(lambda: travelled())()
    np.testing.assert_allclose(rounded, exact, atol=1e-4 * abs(exact).max())
    assert exact.mean() < 0


@pytest.mark.slow
def test_limited_memory_learns_a_rotated_cigar():
    axis = np.random.default_rng(0).normal(size=200)
    axis /= np.linalg.norm(axis)

    def cigar(x):
        along = (x - 1) @ axis
        return along**2 + 1e4 * ((x - 1 - along * axis) ** 2).sum()

    box = jm.Box(-5, 5, shape=200)
    learnt, blind = (jm.minimize(cigar, box, method=m, max_evals=1e5).fun for m in ("lm-maes", "sep-cmaes"))
    assert learnt < blind / 1000
