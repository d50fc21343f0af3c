"""`move` does the same in every layout, and as a plain loop over the agents does."""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.xla.device import traced_for
from jaxmonkey.core.xla.kernels import running_count, summary
from tests.worked import evaluator

LAYOUTS = {
    "compact": Execution("compact"),
    "mixed": Execution("mixed", rows=4),
    "wide": Execution("wide"),
    "accelerator": Execution("wide", accelerator=True),
}
AGENTS, ROOM = 40, np.array([1000, 1000, 7, 0, 1000], np.int32)
SHARE_CHOSEN = np.array([0.2, 1, 0.5, 0.5, 0.9])  # more than the wide layout has rows for


@pytest.fixture
def execution(request):
    with traced_for(LAYOUTS[request.param].accelerator):
        yield LAYOUTS[request.param]


def cost(x):
    return ((x - 0.3) ** 2).sum(axis=-1)


def children(i, x):
    return x * np.array([[0.5], [-2.0], [0.9]]) + i / 128


def by_hand(x, chosen, room, choices, accept):
    x, seen = x.copy(), []
    for i in np.flatnonzero(chosen):
        tried = list(np.clip(children(i, x[i]), -1, 1)[: min(choices, room - len(seen))])
        seen += tried
        x[i] = min(tried if tried and accept is None else [x[i], *tried], key=cost)
    return x, seen


def fresh(execution, **options):
    search, _ = evaluator(cost, jm.Box(-1, 1, shape=2), **options)
    return dataclasses.replace(search, execution=execution)


@pytest.mark.parametrize(("choices", "accept"), [(2, None), (3, operator.lt)])
@pytest.mark.parametrize("execution", LAYOUTS, indirect=True)
def test_a_batch_of_runs_moves_the_chosen_agents_until_each_budget_ends(execution, choices, accept):
    rng, search = np.random.default_rng(0), fresh(execution)
    starts, masks = rng.uniform(-1, 1, (5, AGENTS, 2)), rng.random((5, AGENTS)) < SHARE_CHOSEN[:, None]

    def run(x, chosen, room):
        after, herd = dataclasses.replace(search, allowance=room).move(
            jm.Population(x, cost(x)),
            lambda i, x: children(i, x)[:choices],
            where=chosen,
            accept=accept,
            choices=choices,
            rare=True,
        )
        return herd, after.best, after.tally.spent

    herd, best, spent = jax.device_get(jax.jit(jax.vmap(run))(starts, masks, ROOM))
    np.testing.assert_allclose(herd.score, cost(herd.x))
    for k, (x, seen) in enumerate(map(by_hand, starts, masks, ROOM, [choices] * 5, [accept] * 5)):
        np.testing.assert_allclose(herd.x[k], x)
        assert spent[k] == len(seen)
        assert best.score[k] == pytest.approx(min(map(cost, seen), default=np.inf))
        assert not seen or np.allclose(best.x[k], min(seen, key=cost))


def test_runs_with_objectives_of_their_own_are_not_pooled():
    def run(centre):
        search, _ = evaluator(lambda x, centre: abs(x - centre).sum(), [(-9, 9)], args=(centre,))
        herd = jm.Population(jnp.zeros((8, 1)), jnp.zeros(8))
        return search.move(herd, lambda i, x: x + i, where=jnp.arange(8) % 3 == 1, rare=True)[1].score

    scores = jax.jit(jax.vmap(run))(np.array([0.0, 4.0]))
    assert scores.tolist() == [[0, 1, 0, 0, 4, 0, 0, 7], [0, 3, 0, 0, 0, 0, 0, 3]]


@pytest.mark.parametrize("execution", ["mixed", "accelerator"], indirect=True)
def test_a_loop_ends_for_each_run_at_its_count_its_condition_its_budget_or_the_target(execution):
    search = fresh(execution, target=1e-9)

    def run(times, most, room, step):
        def turn(search, turns, k):
            return search.evaluate(jnp.full((1, 2), k * step))[0], turns + 1

        after, turns = dataclasses.replace(search, allowance=room).repeat(turn, 0, times, lambda n: n < most)
        return turns, after.tally.spent

    limits = np.array([[21, 99, 99], [99, 17, 99], [99, 99, 14], [99, 99, 99]], np.int32).T
    turns, spent = jax.jit(jax.vmap(run))(*limits, np.array([0, 0, 0, 0.1]))
    assert turns.tolist() == spent.tolist() == [21, 17, 14, 4]


def test_progress_is_the_largest_share_used_of_the_methods_stage():
    search = fresh(LAYOUTS["compact"], max_evals=200, max_iters=10)
    search = dataclasses.replace(search, tally=search.tally._replace(spent=jnp.int32(100)))
    later = dataclasses.replace(search, tally=search.tally._replace(nit=jnp.array([0, 8])))
    staged = dataclasses.replace(search, stage=search.stage._replace(begin=0.4, end=0.8))
    shares = jax.jit(lambda: (search.progress, later.progress, staged.progress, staged.budget))()
    np.testing.assert_allclose(shares, [0.5, 0.8, 0.25, 80])


@pytest.mark.parametrize("size", [1, 32, 70, 300])
def test_counts_and_minima_agree_with_numpy(size):
    rng = np.random.default_rng(size)
    mask, score = rng.random(size) < 0.6, rng.integers(0, 9, size).astype(float)
    counts, found = jax.jit(lambda mask, score: (running_count(mask), summary(score, mask)))(mask, score)
    assert counts.tolist() == mask.cumsum().tolist()
    assert found == (score.min(), score.argmin(), mask.sum())


def test_a_first_population_keeps_the_best_of_too_many_starts():
    search, rng = evaluator(cost, [(-1, 1)], x0=[[1.0], [0.25], [-1.0], [0.5]])
    assert jax.jit(lambda: search.populate(rng, 2)[1].x)().tolist() == [[0.25], [0.5]]


def test_every_evaluation_gets_its_own_noise():
    search, _ = evaluator(jm.noisy(lambda x, key: jax.random.uniform(key)), [(-1, 1)])

    def twice():
        after, first = search.evaluate(jnp.zeros((3, 1)))
        return jnp.append(first.score, after.evaluate(jnp.zeros((3, 1)))[1].score)

    assert len(set(jax.jit(twice)().tolist())) == 6


def test_a_phase_leaves_the_runs_for_which_it_is_not_due():
    def run(due):
        after, state = fresh(LAYOUTS["mixed"]).when(
            due, lambda s, n: (s.evaluate(jnp.zeros((2, 2)))[0], n + 1), 0
        )
        return after.tally.spent, state

    assert np.array(jax.jit(jax.vmap(run))(np.array([True, False]))).tolist() == [[2, 0], [1, 0]]
