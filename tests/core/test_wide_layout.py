"""The wide layout makes the same search, computes little more than it counts, and seldom waits."""

import jax
import numpy as np
import pytest

import jaxmonkey as jm
from benchmarks.work import BOUND, rastrigin, watched
from jaxmonkey.core.xla.control_flow import has_loop
from jaxmonkey.studies.speed import shifted_rastrigin

SIZES = []
WATCHED = watched(rastrigin, SIZES)


def search(name, **options):
    box = jm.Box(-BOUND, BOUND, shape=20)
    return jm.minimize(WATCHED, box, method=name, runs=8, execution="wide", **options).nfev.sum()


def computed_for_one_counted(job):
    SIZES.clear()
    counted = int(job())
    jax.effects_barrier()
    return sum(SIZES) / counted


@pytest.mark.parametrize(
    "name",  # the last three evaluate every agent, so they have no rows to waste
    [
        "ma",
        "maga",
        "smo",
        "gea",
        *(pytest.param(name, marks=pytest.mark.exhaustive) for name in ("kh", "makha", "de")),
    ],
)
def test_at_most_half_as_many_points_again_are_computed(name):
    jobs = {
        "traced": jax.jit(lambda: search(name, max_evals=3000)),
        "in slices": lambda: search(name, max_evals=3000),
        "with a callback": lambda: search(name, max_evals=3000, callback=lambda result: None),
        "three iterations": lambda: search(name, max_iters=3),
    }
    ratios = {way: computed_for_one_counted(job) for way, job in jobs.items()}
    assert all(1 <= ratio <= 1.5 for ratio in ratios.values()), ratios


@pytest.mark.parametrize("runs", [pytest.param(1, marks=pytest.mark.exhaustive), 3])
@pytest.mark.parametrize("name", ["ma", "maga", "smo", "restart-cmaes", "auto"])
def test_it_draws_the_same_numbers_and_counts_the_same_evaluations_as_a_cpus_layout(name, runs):
    """The budget ends within an iteration and within a block, and MAGA's crossover overflows its rows."""
    method = jm.MAGA(crossover_rate=0.2) if name == "maga" else name
    options = {"method": method, "runs": runs, "max_evals": 150 if name == "auto" else 1111}
    box = jm.Box(-BOUND, BOUND, shape=24)
    wide = jax.jit(lambda: jm.minimize(shifted_rastrigin, box, execution="wide", **options))()
    usual = jm.minimize(shifted_rastrigin, box, **options)
    assert wide.nfev.tolist() == usual.nfev.tolist()
    assert wide.nit.tolist() == usual.nit.tolist()
    np.testing.assert_allclose(wide.x, usual.x, rtol=1e-4, atol=1e-5)


def waits(jaxpr):
    """The places at which a GPU would wait: loops of unknown length, and branches around any loop."""
    total = 0
    for equation in jaxpr.eqns:
        inner = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
        name = equation.primitive.name
        total += name == "while" or (name == "cond" and any(map(has_loop, inner)))
        total += sum(map(waits, inner))
    return total


@pytest.mark.parametrize("name", ["ma", "maga", "smo", "kh", "makha", "gea", "de"])
def test_an_iteration_has_nothing_that_waits_for_the_host(name):
    def waits_of_step(execution):
        solver = jm.Solver(rastrigin, jm.Box(-BOUND, BOUND, shape=20), name, execution=execution)
        return waits(jax.make_jaxpr(solver.step)(jax.eval_shape(solver.init, 0)).jaxpr)

    assert waits_of_step("wide") == 0 < waits_of_step("compact")
