"""The calls that wrote the checkpoints beside this file, with max_iters=3."""

import jax
import numpy as np

import jaxmonkey as jm


def bumpy(x):
    return ((x - 0.3) ** 2 * np.arange(1, len(x) + 1)).sum() + abs(x[1:] * x[:-1] - 0.05).sum()


def measured(x, key):
    return bumpy(x) + 0.01 * jax.random.normal(key)


def floor(x):
    return 0.5 - x[0]


CALLS = {
    "plain_6": (bumpy, 6, {"runs": 2}),
    "constrained_6": (bumpy, 6, {"constraints": floor}),
    "noisy_6": (jm.noisy(measured), 6, {}),
    "chained_6": (bumpy, 6, {"method": jm.Chain(["de", "auto"], [1e-4, 1])}),
    "plain_110": (bumpy, 110, {}),
    "constrained_110": (bumpy, 110, {"constraints": floor}),
    "noisy_110": (jm.noisy(measured), 110, {}),
}


def search(name, path, max_iters):
    fun, dim, options = CALLS[name]
    box = jm.Box(-1, 1, shape=dim)
    return jm.minimize(fun, box, max_iters=max_iters, max_evals=1e5, checkpoint=path, **options)
