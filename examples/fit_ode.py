"""Fit a predator-prey model's rates to noisy data, with no starting guess, and get their errors."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

jax.config.update("jax_enable_x64", True)
DT, STEPS = 0.1, 100


def simulate(rates):
    def slope(y):
        prey, predators = y
        net_growth = rates["growth"] - rates["predation"] * predators
        return jnp.array([prey * net_growth, predators * (rates["conversion"] * prey - rates["death"])])

    def midpoint_step(y, _):
        y += DT * slope(y + DT / 2 * slope(y))
        return y, y

    return jax.lax.scan(midpoint_step, jnp.array([2.0, 1.0]), length=STEPS)[1]


def residuals(rates, observed):  # NaN where the simulation blows up, which does the search no harm
    return simulate(rates) - observed


truth = {"growth": 1.1, "predation": 0.6, "death": 0.9, "conversion": 0.3}
observed = simulate(truth) + 0.05 * jax.random.normal(jax.random.key(0), (STEPS, 2))
result = jm.least_squares(residuals, dict.fromkeys(truth, (0, 3)), args=(observed,))
print(result)
for name, rate in truth.items():
    assert abs(result.x[name] - rate) < 4 * result.stderr[name] < 0.1
