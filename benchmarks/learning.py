"""Training small networks under noise: the default method against three of evosax's strategies.

    python benchmarks/learning.py --seeds 5

Every solver starts from the same weights, has the same budget, and gives a generation one key. Answers are
scored on episodes or data that no search has seen. Each strategy tries four first spreads and keeps the
best; the default has one. Times are the seconds of one run by the clock, and in brackets on the processor.
The first run compiles.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmonkey as jm

SCALE, SPREADS, POPULATION = 0.1, [0.03, 0.1, 0.3, 1.0], 32


def network(key, sizes):
    keys = jax.random.split(key, len(sizes) - 1)
    layers = zip(keys, itertools.pairwise(sizes), strict=True)
    return [(jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b)) for key, (a, b) in layers]


def apply(weights, x):
    for w, b in weights[:-1]:
        x = jnp.tanh(x @ w + b)
    return (x @ weights[-1][0] + weights[-1][1])[..., 0]


def swing_up(weights, key):
    """The cost of one episode of Gym's Pendulum-v1, from a random angle and speed."""

    def step(state, _):
        angle, speed = state
        torque = 2 * jnp.tanh(apply(weights, jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 8])))
        cost = ((angle + jnp.pi) % (2 * jnp.pi) - jnp.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return (angle + 0.05 * speed, speed), cost

    start = jax.random.uniform(key, (2,), minval=-1) * jnp.array([jnp.pi, 1])
    return jax.lax.scan(step, tuple(start), length=200)[1].sum()


def minibatch_error(weights, key):
    """The mean squared error on 32 samples of Friedman's first function, whose noise alone gives 0.01."""
    placing, disturbing = jax.random.split(key)
    u = jax.random.uniform(placing, (32, 10))
    y = 2 * jnp.sin(jnp.pi * u[:, 0] * u[:, 1]) + 4 * (u[:, 2] - 0.5) ** 2 + 2 * u[:, 3] + u[:, 4] - 3
    return jnp.mean((apply(weights, 2 * u - 1) - y - 0.1 * jax.random.normal(disturbing, (32,))) ** 2)


class Task(NamedTuple):
    loss: Callable
    sizes: tuple[int, ...]
    budget: int

    def start(self, seed):
        return network(jax.random.key(1000 + seed), self.sizes)


TASKS = {
    "pendulum": Task(swing_up, (3, 16, 16, 1), 16_000),
    "regression": Task(minibatch_error, (10, 32, 1), 32_000),
}


@jax.jit(static_argnums=0)
def fresh_score(loss, weights):
    return jax.vmap(loss, (None, 0))(weights, jax.random.split(jax.random.key(2**31 - 1), 500)).mean()


def default(task, compiled=False):
    def solve(seed, start, spread):
        fun = jm.noisy(task.loss, shared=True)
        return jm.minimize(fun, x0=start, scale=spread, max_evals=task.budget, seed=seed).x

    return jax.jit(solve) if compiled else solve


def peer(task, name):
    """evosax's loop, as one compiled scan. Its answer is its mean."""
    from evosax import algorithms

    @jax.jit
    def solve(seed, start, spread):
        if name == "Open_ES":
            options = {"optimizer": optax.adam(spread / 5), "std_schedule": lambda _: spread}
            es = algorithms.Open_ES(POPULATION, task.start(0), **options)
            params = es.default_params
        else:
            with jax.ensure_compile_time_eval():
                es = getattr(algorithms, name)(POPULATION, task.start(0))
                params = es.default_params.replace(std_init=spread)

        def generation(state, key):
            asking, scoring, telling = jax.random.split(key, 3)
            population, state = es.ask(asking, state, params)
            values = jax.vmap(task.loss, (0, None))(population, scoring)
            return es.tell(telling, population, values, state, params)[0], None

        keys = jax.random.split(jax.random.key(seed), 1 + task.budget // POPULATION)
        return es.get_mean(jax.lax.scan(generation, es.init(keys[0], start, params), keys[1:])[0])

    return solve


def measure(name, task, solve, spreads, seeds):
    scores, seconds = np.zeros((len(spreads), seeds)), []
    for (row, spread), seed in itertools.product(enumerate(spreads), range(seeds)):
        start = jax.block_until_ready(task.start(seed))
        began = np.array([time.perf_counter(), time.process_time()])
        weights = jax.block_until_ready(solve(seed, start, np.float32(spread)))
        seconds.append(np.array([time.perf_counter(), time.process_time()]) - began)
        scores[row, seed] = fresh_score(task.loss, weights)
    best = np.argmin(np.median(np.nan_to_num(scores, nan=np.inf), axis=1))
    quality = f"{np.median(scores[best]):.3g} | {scores[best].min():.3g} to {scores[best].max():.3g}"
    first, later = ("{:.2f} ({:.2f})".format(*pair) for pair in (seconds[0], np.median(seconds[1:], axis=0)))
    print(f"| {name} | {spreads[best]} | {quality} | {first} | {later} |", flush=True)


if __name__ == "__main__":
    names = ["default", "default under jit", "Sep_CMA_ES", "SNES", "Open_ES"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--solvers", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    for title in options.tasks:
        task = TASKS[title]
        size = sum(leaf.size for leaf in jax.tree.leaves(task.start(0)))
        print(f"\n{title}: {size} weights, {task.budget:,} evaluations\n")
        print("| solver | spread | median | range | first run | later runs |\n" + "|---" * 6 + "|")
        for name in options.solvers:
            if name.startswith("default"):
                measure(name, task, default(task, name != "default"), [SCALE], options.seeds)
            else:
                measure(name, task, peer(task, name), SPREADS, options.seeds)
