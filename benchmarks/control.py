"""Model-predictive control: the closed-loop cost of the default beside MPPI's, with equal evaluations.

    python -m benchmarks.control

Each step plans 30 actions with 256 evaluations, from the last plan, under `jit`, `vmap` and `scan`.
MPPI keeps the best of a grid of spreads and temperatures.
"""

import functools
import itertools

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.tasks import cart_step, pendulum_step

HORIZON, EVALUATIONS, STEPS, EPISODES = 30, 256, 80, 32
MPPI_GRID = list(itertools.product([0.1, 0.25, 0.5], [0.1, 1.0, 10.0], [1, 4]))  # spread, temperature, rounds


def pendulum(state, action):
    return pendulum_step(state, 2 * action)


def cart(state, action):
    state = cart_step(state, 10 * action)
    return state, 1 - jnp.cos(state[2]) + 0.1 * state[0] ** 2 + 0.002 * state[3] ** 2 + 0.01 * action**2


def vehicle(state, action):
    """A car at a steady speed, on a wavy road that it must not leave. That penalty is a step."""
    x, y, heading, steering = state
    steering += 0.3 * (0.6 * action - steering)
    heading += 0.2 * jnp.tan(steering)
    x, y = x + 0.3 * jnp.cos(heading), y + 0.3 * jnp.sin(heading)
    is_off_road = abs(y - 1.5 * jnp.sin(x / 2)) > 0.4
    return jnp.array([x, y, heading, steering]), 2.0 * is_off_road + 0.05 * y**2 + 0.05 * action**2


# Each plant's step, and the centre and the spread of its first states. Actions are from -1 to 1.
PLANTS = {
    "pendulum": (pendulum, [np.pi, 0], [1.5, 0.5]),
    "cart": (cart, [0, 0, np.pi, 0], [0.5, 0.5, 0.5, 0.5]),
    "vehicle": (vehicle, [0, 0, 0, 0], [3, 1, 0.5, 0]),
}


def default(cost, plan, key, **options):
    return jm.minimize(
        cost, jm.Box(-1, 1, shape=HORIZON), x0=plan, max_evals=EVALUATIONS, seed=key, **options
    ).x


def mppi(cost, plan, key, spread, temperature, rounds):
    for draw in jax.random.split(key, rounds):
        plans = jnp.clip(plan + spread * jax.random.normal(draw, (EVALUATIONS // rounds, HORIZON)), -1, 1)
        plan = jax.nn.softmax(-jax.vmap(cost)(plans) / temperature) @ plans
    return plan


def closed_loop(plant, planner, seed):
    """The mean cost of the episodes."""
    step, centre, spread = PLANTS[plant]

    def control(carry, key):
        state, plan = carry
        plan = planner(lambda plan: jax.lax.scan(step, state, plan)[1].sum(), plan, key)
        state, cost = step(state, plan[0])
        return (state, jnp.append(plan[1:], plan[-1])), cost

    def episode(key):
        keys = jax.random.split(key, STEPS + 1)
        start = jnp.array(centre) + jnp.array(spread) * jax.random.normal(keys[0], (len(centre),))
        return jax.lax.scan(control, (start, jnp.zeros(HORIZON)), keys[1:])[1].sum()

    return float(jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(seed), EPISODES)).mean())


def table(figures):
    rows = [[plant, *(f"{cost:.1f}" for cost in costs)] for plant, costs in figures.items()]
    return markdown.table(["plant", "default", "MPPI, best of the grid", "MPPI, median of the grid"], rows)


@click.command()
@click.option("--seed", default=11)
def main(seed):
    figures = {}
    for plant in PLANTS:
        peers = [
            closed_loop(plant, functools.partial(mppi, spread=s, temperature=t, rounds=r), seed)
            for s, t, r in MPPI_GRID
        ]
        figures[plant] = [closed_loop(plant, default, seed), min(peers), float(np.median(peers))]
    store.save("control", figures)
    print(table(figures))


if __name__ == "__main__":
    main()
