"""Training small networks under noise: the default method against three of evosax's strategies.

    python benchmarks/learning.py --seeds 5

Every solver starts from the same weights, has the same budget, and gives a generation one key. Answers are
scored on episodes or data that no search has seen. Each strategy runs with several settings, and keeps its
best. Times are the wall time of one run, first with compilation and then without.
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

SCALE = 0.1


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


def default(task):
    fun = jm.noisy(task.loss, shared=True)
    return lambda seed: jm.minimize(fun, x0=task.start(seed), scale=SCALE, max_evals=task.budget, seed=seed).x


def peer(task, name, size, rate):
    """evosax's loop, as one compiled scan. Its answer is its mean."""
    from evosax import algorithms

    options = {} if rate is None else {"optimizer": optax.adam(rate)}
    if name == "Open_ES":
        options["std_schedule"] = optax.constant_schedule(SCALE)
    es = getattr(algorithms, name)(size, task.start(0), **options)
    params = es.default_params if name == "Open_ES" else es.default_params.replace(std_init=SCALE)

    def generation(state, key):
        asking, scoring, telling = jax.random.split(key, 3)
        population, state = es.ask(asking, state, params)
        values = jax.vmap(task.loss, (0, None))(population, scoring)
        return es.tell(telling, population, values, state, params)[0], None

    @jax.jit
    def run(key, start):
        keys = jax.random.split(key, 1 + task.budget // size)
        return es.get_mean(jax.lax.scan(generation, es.init(keys[0], start, params), keys[1:])[0])

    return lambda seed: run(jax.random.key(seed), task.start(seed))


# A strategy, its population, and Adam's learning rate.
PEERS = [
    ("Sep_CMA_ES", 32, None),
    ("Sep_CMA_ES", 128, None),
    ("SNES", 32, None),
    ("SNES", 128, None),
    ("Open_ES", 32, 0.01),
    ("Open_ES", 128, 0.03),
]


def measure(name, task, solve, seeds):
    scores, seconds = [], []
    for seed in range(seeds):
        began = time.perf_counter()
        weights = jax.block_until_ready(solve(seed))
        seconds.append(time.perf_counter() - began)
        scores.append(float(fresh_score(task.loss, weights)))
    spread = f"{np.median(scores):.4g} | {min(scores):.4g} to {max(scores):.4g}"
    print(f"| {name} | {spread} | {seconds[0]:.1f} | {np.median(seconds[1:]):.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--solvers", nargs="+", default=["default", "Sep_CMA_ES", "SNES", "Open_ES"])
    options = parser.parse_args()
    for title in options.tasks:
        task = TASKS[title]
        size = sum(leaf.size for leaf in jax.tree.leaves(task.start(0)))
        print(f"\n{title}: {size} weights, {task.budget:,} evaluations\n")
        print("| solver | median | range | first run, s | later runs, s |\n|---|---|---|---|---|")
        if "default" in options.solvers:
            measure("default", task, default(task), options.seeds)
        for name, size, rate in PEERS:
            if name in options.solvers:
                measure(f"{name}, {size}", task, peer(task, name, size, rate), options.seeds)
