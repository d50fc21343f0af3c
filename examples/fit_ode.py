"""Fit a predator-prey model's rates to noisy data: a global search, then a gradient polish."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

jax.config.update("jax_enable_x64", True)
DT, STEPS = 0.1, 100


def simulate(rates):
    def slope(y):
        prey, predators = y
        growth, predation, death, conversion = rates
        return jnp.array([prey * (growth - predation * predators), predators * (conversion * prey - death)])

    def midpoint_step(y, _):
        y += DT * slope(y + DT / 2 * slope(y))
        return y, y

    return jax.lax.scan(midpoint_step, jnp.array([2.0, 1.0]), length=STEPS)[1]


def misfit(rates, observed):  # NaN where the simulation blows up, which does the search no harm
    return jnp.mean((simulate(rates) - observed) ** 2)


truth = jnp.array([1.1, 0.6, 0.9, 0.3])
observed = simulate(truth) + 0.05 * jax.random.normal(jax.random.key(0), (STEPS, 2))
method = jm.Chain(["de", "polish"])
result = jm.minimize(misfit, [(0, 3)] * 4, args=(observed,), method=method, max_evals=8000)
print(result)
assert jnp.allclose(result.x, truth, atol=0.05)
