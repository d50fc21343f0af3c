"""A neural policy that swings a pendulum up, trained on random episodes and scored on fresh ones."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxmonkey as jm


def episode_cost(policy, key):
    def step(state, _):
        angle, speed = state
        torque = 2 * jnp.tanh(policy(jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 8])))
        cost = ((angle + jnp.pi) % (2 * jnp.pi) - jnp.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return (angle + 0.05 * speed, speed), cost

    start = jax.random.uniform(key, (2,), minval=-1) * jnp.array([jnp.pi, 1])
    return jax.lax.scan(step, tuple(start), length=200)[1].sum()


def fresh_cost(policy):
    return jax.vmap(lambda key: episode_cost(policy, key))(jax.random.split(jax.random.key(1), 200)).mean()


untrained = eqx.nn.MLP(3, "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))
result = jm.minimize(jm.noisy(episode_cost, shared=True), x0=untrained, scale=0.2, max_evals=16_000)

before, after = fresh_cost(untrained), fresh_cost(result.x)
print(f"cost of an episode: {before:.0f} untrained, {after:.0f} trained")
assert after < 300  # a policy that only spins costs about 800
