"""The work that every contender is timed on, and the floor: the objective alone."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core.xla.options import compiler_options
from jaxmonkey.run.devices.hardware import cores

BOUND, POPULATION = 5.12, 50
# dimension: runs, evaluations a run
SIZES = {30: (100, 20_000), 1000: (8, 10_000), 10_000: (8, 3_000)}


def rastrigin(x, xp=jnp):
    return xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x) + 10, axis=-1)


def watched(fun, sizes):
    """`fun`, which adds to `sizes` the number of points in each batch that it really computes."""

    def note(values):
        sizes.append(values.size)
        return values

    def objective(x):
        value = fun(x)
        return jax.pure_callback(note, value, value, vmap_method="broadcast_all")

    return objective


def timed(job):
    """The seconds that `job` takes, and what it returns."""
    began = time.perf_counter()
    output = jax.block_until_ready(job())
    return time.perf_counter() - began, output


def floor_job(dim, rows):
    """A job that evaluates batches of `rows` points on every core, and returns how many it evaluated."""
    platform = jax.default_backend()
    threads, turns = cores() if platform == "cpu" else 1, max(1, 20_000_000 // (rows * dim))
    points = jnp.asarray(np.random.default_rng(0).uniform(-BOUND, BOUND, (rows, dim)))

    @jax.jit(compiler_options=compiler_options(platform, threads > 1))
    def evaluate(points):  # the offset stops the compiler from taking the work out of the loop
        return jax.lax.fori_loop(
            0, turns, lambda i, total: total + rastrigin(points + 1e-9 * i), jnp.zeros(rows)
        )

    def job():
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: evaluate(points).block_until_ready(), range(threads)))
        return threads * turns * rows

    return job


def best_floor_rows(dim):
    """The batch size at which the objective alone is fastest."""

    def cost(rows):
        job = floor_job(dim, rows)
        return min(seconds / count for seconds, count in (timed(job) for _ in range(4)))

    return min((max(1, elements // dim) for elements in (10_000, 40_000, 160_000, 640_000)), key=cost)
