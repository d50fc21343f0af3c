"""The layout for accelerators computes little more than it counts."""

import jax
import pytest

import jaxmonkey as jm
from benchmarks.work import BOUND, rastrigin, watched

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


@pytest.mark.parametrize("name", ["ma", "maga", "smo", "kh", "makha", "gea", "de"])
def test_at_most_half_as_many_points_again_are_computed(name):
    jobs = {
        "traced": jax.jit(lambda: search(name, max_evals=3000)),
        "in slices": lambda: search(name, max_evals=3000),
        "with a callback": lambda: search(name, max_evals=3000, callback=lambda result: None),
        "three iterations": lambda: search(name, max_iters=3),
    }
    ratios = {way: computed_for_one_counted(job) for way, job in jobs.items()}
    assert all(1 <= ratio <= 1.5 for ratio in ratios.values()), ratios
