"""Model-predictive control of eight pendulums: each step improves the last plan with 256 evaluations."""

import jax
import jax.numpy as jnp

import jaxmonkey as jm

HORIZON, STEPS = 30, 100


def move(state, torque):
    """The state 0.05 s later, and the cost of that step. The pendulum is upright at the angle 0."""
    angle, speed = state
    speed += 0.05 * (15 * jnp.sin(angle) + 3 * torque)
    return (angle + 0.05 * speed, speed), 1 - jnp.cos(angle) + 0.01 * speed**2 + 0.001 * torque**2


def cost(plan, state):
    return jax.lax.scan(move, state, plan)[1].sum()


def control(carry, key):
    state, plan = carry
    plan = jm.minimize(cost, jm.Box(-3, 3, shape=HORIZON), args=(state,), x0=plan, max_evals=256, seed=key).x
    state, _ = move(state, plan[0])
    return (state, jnp.append(plan[1:], 0)), None


def last_angle(first_angle):
    start = (first_angle, jnp.zeros(())), jnp.zeros(HORIZON)
    (state, _), _ = jax.lax.scan(control, start, jax.random.split(jax.random.key(0), STEPS))
    return state[0]


heights = jnp.cos(jax.jit(jax.vmap(last_angle))(jnp.linspace(1, jnp.pi, 8)))
print("heights after five seconds, of at most 1:", heights.round(3))
assert (heights > 0.95).all()
