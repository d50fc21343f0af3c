"""Training with noisy gradients, in float32: `Auto(gradients=True)` beside a plain loop of optax's Adam.

    python -m benchmarks.learning_with_gradients

The loop has a cosine decay, and keeps the best of some rates, chosen on a seed of its own.
"""

import functools

import jax
import numpy as np
import optax

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.learning import FIRST_SEED, SCALE, TUNING_SEED
from benchmarks.tasks import TASKS, network

STEPS, RATES, SEEDS = 2000, (0.0003, 0.001, 0.003, 0.01, 0.03), range(FIRST_SEED, FIRST_SEED + 3)


def default(task, seed):
    options = {"scale": SCALE, "method": jm.Auto(gradients=True), "max_evals": STEPS, "seed": seed}
    return task.score(
        jm.minimize(jm.noisy(task.loss, shared=True), x0=network(task.sizes, seed), **options).x
    )


@functools.partial(jax.jit, static_argnums=0)
def adam(task, seed, rate):
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, STEPS))

    def step(carry, key):
        weights, state = carry
        updates, state = optimizer.update(jax.grad(task.loss)(weights, key), state)
        return (optax.apply_updates(weights, updates), state), None

    start, keys = network(task.sizes, seed), jax.random.split(jax.random.key(seed), STEPS)
    return task.score(jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0])


def measure(task):
    scores = {rate: float(adam(task, TUNING_SEED, rate)) for rate in RATES}
    rate = (max if task.more_is_better else min)(scores, key=scores.get)
    return {
        "default": float(np.mean([default(task, seed) for seed in SEEDS])),
        "Adam": float(np.mean([adam(task, seed, rate) for seed in SEEDS])),
        "rate": rate,
    }


def table(figures):
    rows = [
        [f"{name}: {TASKS[name]().measure}", f"{found['default']:#.3g}", f"{found['Adam']:#.3g}"]
        for name, found in figures.items()
    ]
    return markdown.table([f"after {STEPS:,} gradients", "`Auto(gradients=True)`", "Adam, tuned"], rows)


def main():
    names = "classifier", "regression", "autoencoder", "recurrent"
    figures = {name: measure(TASKS[name]()) for name in names}
    store.save("learning-with-gradients", figures, ["optax"])
    print(table(figures))


if __name__ == "__main__":
    main()
