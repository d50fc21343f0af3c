"""The calls that wrote the checkpoints beside this file, with max_iters=3. Together they use every part."""

import jax.numpy as jnp

import jaxmonkey as jm
from tests.released.default_2 import calls

CALLS = calls.CALLS | {
    "minima_6": (calls.bumpy, 6, {"minima": 3}),
    "polish_6": (calls.bumpy, 6, {"method": "polish"}),
    "hopping_6": (calls.bumpy, 6, {"method": "basin-hopping"}),
    "fit_6": (None, 6, {"tol": None}),
}


def residuals(x):
    return jnp.concatenate([x - 0.3, jnp.sin(5 * x[1:] * x[:-1])])


def search(name, path, max_iters):
    fun, dim, options = CALLS[name]
    box = jm.Box(-9, 9, shape=dim) if "integrality" in options else jm.Box(-1, 1, shape=dim)
    options = {"max_evals": 1e5, "max_iters": max_iters, "checkpoint": path, **options}
    return jm.minimize(fun, box, **options) if fun else jm.least_squares(residuals, box, **options)
