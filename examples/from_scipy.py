"""A SciPy script moved over. The NumPy functions stay as they are, inside `jm.host`."""

import jax
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, differential_evolution, rosen

import jaxmonkey as jm

jax.config.update("jax_enable_x64", True)  # SciPy's precision; JAX's default is float32

bounds = Bounds([0, 0], [2, 2])
budget = LinearConstraint([[1, 1]], -np.inf, 1.9)

before = differential_evolution(rosen, bounds, constraints=budget, polish=False, tol=1e-8, rng=1)
after = jm.minimize(jm.host(rosen), bounds, constraints=budget, seed=1, max_evals=3000)

print(before.x, before.fun, after, sep="\n")
assert np.allclose(after.x, before.x, atol=1e-3)
