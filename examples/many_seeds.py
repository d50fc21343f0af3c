"""Many seeds at once: 32 independent runs of MAGA, spread over the cores."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

jax.config.update("jax_enable_x64", True)


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


result = jm.minimize(
    rastrigin, jm.Box(-5.12, 5.12, shape=20), method="maga", runs=32, target=1e-4, max_evals=5000
)
print(result)
assert result.best().fun <= 1e-4
