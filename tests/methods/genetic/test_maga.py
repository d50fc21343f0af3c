import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.methods.genetic import maga, operators
from tests.worked import evaluator

RNG = jm.Stream((np.uint32(1), np.uint32(2)), np.float64)
LEVELS = "1111 1222 1333 2123 2231 2312 3132 3213 3321"  # the paper's eq. 14


def squares(x):
    return (x**2).sum(axis=-1)


def lattice(dim, count=9):
    x = np.random.default_rng(0).uniform(-1, 1, (count, dim))
    return jm.Population(jnp.asarray(x), jnp.asarray(squares(x)))


def test_neighbours_wrap_around_and_a_tie_loses():
    scores = jnp.array([1.0, 5, 6, 7, 8, 9, 1, 4, 0])
    best, loses = maga.best_neighbours(jm.Population(jnp.zeros((9, 1)), scores))
    assert scores[best].tolist() == [1, 1, 0, 1, 4, 0, 0, 0, 1]
    assert loses.tolist() == [True] * 8 + [False]


def test_four_coordinates_give_the_orthogonal_array_itself():
    children = operators.orthogonal_children(jnp.array([1.0, 3, 1, 3]), jnp.array([3.0, 1, 3, 1]), RNG)
    assert children.tolist() == [[int(level) for level in row] for row in LEVELS.split()]


def test_three_cuts_make_four_factors():
    def cut(i):
        return operators.orthogonal_children(jnp.ones(7), jnp.full(7, 3.0), RNG.fold(i))

    cuts = set()
    for children in np.asarray(jax.jit(jax.vmap(cut))(np.arange(200))):
        starts = [0, *np.flatnonzero((children[:, 1:] != children[:, :-1]).any(axis=0)) + 1]
        assert ["".join(f"{level:.0f}" for level in row) for row in children[:, starts]] == LEVELS.split()
        cuts.add(tuple(starts[1:]))
    assert (len(cuts), min(cuts), max(cuts)) == (10, (2, 3, 4), (4, 5, 6))  # 1 < k1 < k2 < k3 < 7


@pytest.mark.parametrize(
    ("dim", "orders"), [(1, {"0"}), (2, {"10"}), (3, {"102", "021", "210"}), (5, {"02134", "01324", "03214"})]
)
def test_inversion_reverses_one_segment(dim, orders):
    drawn = jax.jit(jax.vmap(lambda i: operators.inverted_order(dim, RNG.fold(i), ends_stay=True)))(
        np.arange(50)
    )
    assert {"".join(map(str, order)) for order in drawn.tolist()} == orders


def test_both_strategies_of_competition():
    upper = np.arange(1.0, 7)
    search, rng = evaluator(squares, jm.Box(-upper, upper))
    old = lattice(6)
    rival, loses = map(np.asarray, maga.best_neighbours(old))
    compete = jax.jit(lambda rate: jm.MAGA(occupation_rate=rate).compete(search, old, rng))
    winners, losers = np.asarray(old.x)[rival][loses], np.asarray(old.x)[loses]

    after, new = compete(1.0)
    assert after.tally.spent == loses.sum()
    assert (new.x[~loses] == old.x[~loses]).all()
    assert (abs(new.x[loses] - winners) <= abs(winners - losers)).all()
    np.testing.assert_allclose(new.score, squares(new.x))

    inverted = np.asarray(compete(0.0)[1].x)[loses] / upper
    np.testing.assert_allclose(np.sort(inverted), np.sort(winners / upper))
    assert not np.isclose(inverted, winners / upper).all(axis=1).any()


def test_mutation_spares_one_coordinate_in_n_and_has_the_stated_deviation():
    search, rng = evaluator(squares, jm.Box(-50, 50, shape=10))
    old = lattice(10, 2000)
    deviation = jm.MAGA().deviation(search.space, 4.0)
    after, new = jax.jit(lambda: maga.mutate(search, old, 0.5, deviation, rng))()
    change = np.asarray(new.x - old.x)
    change = change[change.any(axis=1)]
    assert len(change) == after.tally.spent == pytest.approx(1000, abs=80)
    assert (change == 0).mean() == pytest.approx(0.1, abs=0.015)
    assert change[change != 0].var() == pytest.approx(1 / 4, rel=0.06)


@pytest.mark.parametrize(("draw", "shared"), [("agent", True), ("coordinate", False)])
def test_self_learning_starts_from_scaled_copies_and_keeps_the_best(draw, shared):
    seen = []
    search, rng = evaluator(jm.host(lambda x: seen.append(x) or squares(x)), jm.Box(-2, 2, shape=4))
    agent = lattice(4).take(0)
    _, learner = jax.jit(lambda: jm.MAGA(learning_draw=draw).self_learn(search, agent, 0.1, rng))()
    assert learner.score == min(map(squares, seen)) < agent.score
    factors = np.array(seen[:8]) / np.asarray(agent.x)
    assert 0.8 <= factors.min() < 1 < factors.max() <= 1.2
    assert np.allclose(factors, factors[:, :1]) == shared


def test_the_best_agent_survives_every_generation():
    solver = jm.Solver(squares, jm.Box(-1, 2, shape=5), jm.MAGA(mutation_rate=1, learning_generations=0))
    _, path = jax.lax.scan(lambda state, _: (solver.step(state),) * 2, solver.init(0), length=10)
    best = np.asarray(path.method.agents.score.min(axis=1))
    assert (np.diff(best) <= 0).all()
    assert (best == path.method.elite.score).all()
    assert path.method.generation.tolist() == list(range(2, 12))


def test_heuristic_crossover_lands_on_either_side_of_the_winner():
    search, rng = evaluator(squares, jm.Box(-9, 9, shape=200))
    old = lattice(200)
    rival, loses = map(np.asarray, maga.best_neighbours(old))
    new = jax.jit(lambda: jm.MAGA(occupation_rate=1).compete(search, old, rng)[1].x)()
    x = np.asarray(old.x)
    factors = ((new - x[rival]) / (x[rival] - x))[loses]
    np.testing.assert_allclose(np.quantile(factors, [0, 0.5, 1]), [-1, 0, 1], atol=0.1)


def test_crossover_keeps_the_best_of_nine_children_with_the_best_neighbour():
    search, rng = evaluator(squares, jm.Box(-1, 1, shape=4))
    old = lattice(4)
    after, new = jax.jit(lambda: jm.MAGA(crossover_rate=1).cross(search, old, rng))()
    x, levels = np.asarray(old.x), np.array([list(map(int, row)) for row in LEVELS.split()])
    for own, partner, kept in zip(x, x[maga.best_neighbours(old)[0]], new.x, strict=True):
        children = np.minimum(own, partner) + (levels - 1) / 2 * abs(own - partner)
        np.testing.assert_allclose(kept, min(children, key=squares))
    assert after.tally.spent == 81
