"""An evosax-style loop: you evaluate each batch of points, inside your own `scan`."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

inputs = jnp.linspace(-1, 1, 50)
observed = 1.5 * jnp.tanh(3 * inputs) - 0.5


def loss(params):
    gain, steepness = params["weights"]
    return jnp.mean((gain * jnp.tanh(steepness * inputs) + params["bias"] - observed) ** 2)


es = jm.AskTell(x0={"weights": jnp.ones(2), "bias": jnp.zeros(())}, scale=0.5, method="cmaes", batch=16)


def generation(state, _):
    population, state = es.ask(state)
    values = jax.vmap(loss)(population)
    return es.tell(state, values), values.min()


state, lowest = jax.lax.scan(generation, es.init(jax.random.key(0)), length=60)
result = es.result(state)
print(lowest[::10], result.x, sep="\n")
assert result.fun < 1e-6
