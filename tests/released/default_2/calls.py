"""The calls that wrote the checkpoints beside this file, with max_iters=3. Together they use every part."""

import jax
import numpy as np
from scipy.optimize import LinearConstraint

import jaxmonkey as jm


def bumpy(x):
    return ((x - 0.3) ** 2 * np.arange(1, len(x) + 1)).sum() + abs(x[1:] * x[:-1] - 0.05).sum()


def measured(x, key):
    return bumpy(x) + 0.01 * jax.random.normal(key)


def floor(x):
    return 0.5 - x[0]


TOTAL = LinearConstraint(np.ones((1, 6)), 7, 7)
CALLS = {
    "plain_6": (bumpy, 6, {"runs": 2}),
    "gradients_6": (bumpy, 6, {"method": jm.Auto(gradients=True)}),
    "models_6": (bumpy, 6, {"max_evals": 1500}),
    "constrained_6": (bumpy, 6, {"constraints": floor}),
    "integers_6": (jm.host(bumpy), 6, {"integrality": [True] * 3 + [False] * 3}),
    "total_6": (bumpy, 6, {"integrality": True, "constraints": TOTAL}),
    "noisy_6": (jm.noisy(measured), 6, {}),
    "chained_6": (bumpy, 6, {"method": jm.Chain(["de", "auto"], [1e-4, 1])}),
    "named_6": (bumpy, 6, {"method": jm.Auto(parts=["lines", "limited", "shade"])}),
    "plain_110": (bumpy, 110, {}),
    "noisy_110": (jm.noisy(measured), 110, {}),
}


def search(name, path, max_iters):
    fun, dim, options = CALLS[name]
    box = jm.Box(-9, 9, shape=dim) if "integrality" in options else jm.Box(-1, 1, shape=dim)
    return jm.minimize(fun, box, max_iters=max_iters, checkpoint=path, **{"max_evals": 1e5, **options})
