"""Choose a penalty by gradient descent through a global search: the inner fit has many local minima."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmonkey as jm

random = np.random.default_rng(0)
times, later = random.uniform(0, 4, 12), np.linspace(0, 4, 50)
observed = 0.8 * np.sin(5 * times) + 0.1 * random.normal(size=12)
held_out = 0.6 * np.sin(5 * later)  # the signal has faded since, so a fit should be shrunk


def error(wave, times, values):
    amplitude, frequency = wave
    return jnp.mean((amplitude * jnp.sin(frequency * times) - values) ** 2)


def penalised(wave, penalty):
    return error(wave, times, observed) + penalty * wave[0] ** 2


def validation_error(log_penalty):
    fit = jm.minimize(
        penalised, [(0, 2), (1, 10)], method="de", args=(jnp.exp(log_penalty),), implicit_diff=True
    )
    return error(fit.x, later, held_out)


slope = jax.jit(jax.value_and_grad(validation_error))
optimizer, log_penalty, errors = optax.adam(0.3), jnp.float32(0.5), []
state = optimizer.init(log_penalty)
for _ in range(25):
    value, gradient = slope(log_penalty)
    update, state = optimizer.update(gradient, state)
    log_penalty += update
    errors.append(value)

print(f"penalty {jnp.exp(log_penalty):.3f}: validation error {errors[0]:.4f} -> {errors[-1]:.4f}")
assert errors[-1] < errors[0] / 5
