"""A hyper-parameter sweep in one `vmap`: DE's weight, with eight runs for each value."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

problem = jm.problems.get("rosenbrock", dim=5, shift=1)


def median_value(weight):
    return jnp.median(jm.minimize(problem, method=jm.DE(weight=weight), runs=8, max_evals=10_000).fun)


weights = jnp.array([0.1, 0.3, 0.5, 0.7, 0.9])
values = jax.vmap(median_value)(weights)
for weight, value in zip(weights, values, strict=True):
    print(f"weight {weight:.1f}: {value:.3g}")
assert values.min() < values[0]
