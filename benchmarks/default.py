"""The default method's start-up, its pace beside evosax's CMA-ES, and its gain from a second core.

python -m benchmarks.default [start-up] [pace] [cores]
"""

import functools
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from benchmarks.work import BOUND, rastrigin, timed
from jaxmonkey.core.xla.options import compiler_options
from jaxmonkey.run.devices import placement

OPENING = """
import jax
import jax.numpy as jnp
def fun(x):
    return jnp.sum((x - 0.3) ** 2 + 1 - jnp.cos(6 * x)) / {edit}
"""
BARE = OPENING + "jax.jit(fun)(jnp.zeros(12)).block_until_ready()"
WHOLE = OPENING + "import jaxmonkey as jm\njm.minimize(fun, jm.Box(-5, 5, shape=12), max_evals=5000)"
TURNS = 2


def start_up():
    def seconds(script, edit, **settings):
        environment = os.environ | settings
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        command = [sys.executable, "-c", script.format(edit=edit)]
        return timed(lambda: subprocess.check_call(command, env=environment))[0]

    rows = []
    for _ in range(TURNS):
        with tempfile.TemporaryDirectory() as own, tempfile.TemporaryDirectory() as jaxs:
            ours = [seconds(WHOLE, edit, JAXMONKEY_CACHE_DIR=own) for edit in (2, 3)]
            settings = {"JAX_COMPILATION_CACHE_DIR": jaxs, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
            theirs = [seconds(WHOLE, edit, JAXMONKEY_CACHE_DIR="", **settings) for edit in (2, 3)]
            rows.append([seconds(BARE, 2), *ours, theirs[1]])
    bare, empty, edited, with_jaxs = np.min(rows, axis=0)
    return (
        f"bare script {bare:.2f} s; with an empty cache {empty:.2f} s ({empty / bare:.1f}x); "
        f"after an edit {edited:.2f} s ({edited / bare:.1f}x), "
        f"or with JAX's cache in place of ours {with_jaxs:.2f} s ({with_jaxs / bare:.1f}x)"
    )


def pace(dim=30, runs=100, evals=20_000):
    from evosax.algorithms import CMA_ES

    size = jm.Auto.usual_batch(dim)
    strategy = CMA_ES(population_size=size, solution=jnp.zeros(dim))
    params, generations = strategy.default_params, evals // size // 10  # its cost for each is constant

    def generation(state, key):
        asking, telling = jax.random.split(key)
        points, state = strategy.ask(asking, state, params)
        return strategy.tell(telling, points, rastrigin(points), state, params)[0], None

    def run(key):
        placing, starting, evolving = jax.random.split(key, 3)
        state = strategy.init(
            starting, jax.random.uniform(placing, (dim,), minval=-BOUND, maxval=BOUND), params
        )
        return jax.lax.scan(generation, state, jax.random.split(evolving, generations))[0].best_fitness

    batch, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), runs)
    box = jm.Box(-BOUND, BOUND, shape=dim)
    jobs = (
        lambda: int(jm.minimize(rastrigin, box, runs=runs, max_evals=evals, progress=False).nfev.sum()),
        lambda: batch(keys).block_until_ready().size * generations * size,
    )
    turns = [[count / seconds for seconds, count in map(timed, jobs)] for _ in range(TURNS)]
    ours, theirs = np.max(turns, axis=0)
    return f"evaluations a second: {ours:,.0f}; evosax's CMA-ES {theirs:,.0f} ({ours / theirs:.1f}x)"


def simulated(x):
    """A ring of 400 damped pendulums, driven by x, over 1,000 steps."""

    def step(state, _):
        angle, speed = state
        speed += 0.01 * (jnp.resize(x, 400) - jnp.sin(angle) - 0.1 * speed + jnp.roll(angle, 1) - angle)
        return (angle + 0.01 * speed, speed), None

    (angle, _), _ = jax.lax.scan(step, (jnp.zeros(400),) * 2, length=1000)
    return jnp.sum((angle - 0.5) ** 2)


def cores(dim=12, evals=165):
    points = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (jm.Auto.usual_batch(dim), dim)))
    alone = jax.jit(jax.vmap(simulated), compiler_options=compiler_options("cpu", True))

    def independent(threads):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: alone(points).block_until_ready(), range(evals // len(points))))

    def search(threads):
        with mock.patch.object(placement, "cores", return_value=threads):
            jm.minimize(simulated, jm.Box(-1, 1, shape=dim), max_evals=evals, progress=False)

    turns = [
        [[timed(functools.partial(job, threads))[0] for threads in (1, 2)] for job in (search, independent)]
        for _ in range(2 * TURNS)
    ]
    ours, floor = (one / two for one, two in np.min(turns, axis=0))
    return f"a second core speeds one run {ours:.2f} times, and independent threads {floor:.2f} times"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measures = {"start-up": start_up, "pace": pace, "cores": cores}
    for name in sys.argv[1:] or measures:
        print(measures[name](), flush=True)
