"""Train a small neural controller, held as a pytree, to swing a pendulum up and keep it there."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

DT, STEPS, MOST_TORQUE = 0.05, 160, 4.0
params = {"hidden": {"w": jnp.zeros((4, 3)), "b": jnp.zeros(4)}, "output": jnp.zeros(4)}


def torque(params, angle, speed):
    seen = jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 4])
    return MOST_TORQUE * jnp.tanh(
        params["output"] @ jnp.tanh(params["hidden"]["w"] @ seen + params["hidden"]["b"])
    )


def heights(params):
    """The pendulum's height at each step, from hanging (-1) to upright (1)."""

    def step(state, _):
        angle, speed = state
        speed += DT * (10 * jnp.sin(angle) + torque(params, angle, speed))
        return (angle + DT * speed, speed), jnp.cos(angle)

    return jax.lax.scan(step, (jnp.array(jnp.pi), jnp.array(0.0)), length=STEPS)[1]


box = jm.Box({"hidden": -4, "output": -3}, {"hidden": 4, "output": 3}, like=params)
result = jm.maximize(
    lambda params: heights(params).mean(), box, method="cmaes", runs=4, max_evals=3000
).best()
print(result)
assert heights(result.x)[-20:].min() > 0.9
