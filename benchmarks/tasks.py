"""Networks to train and a plant to control, in plain JAX."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def network(sizes, seed):
    keys = jax.random.split(jax.random.key(1000 + seed), len(sizes) - 1)
    layers = zip(keys, itertools.pairwise(sizes), strict=True)
    return [(jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b)) for key, (a, b) in layers]


def forward(weights, x, activation=jnp.tanh):
    for w, b in weights[:-1]:
        x = activation(x @ w + b)
    return x @ weights[-1][0] + weights[-1][1]


def cart_step(state, force):
    """0.04 s of a cart and a rod, of 0.5 kg each. The rod is 0.6 m long, and upright at the angle 0."""
    x, speed, angle, spin = state
    sin, cos, force = jnp.sin(angle), jnp.cos(angle), force - 0.1 * speed
    inertia = 4 - 1.5 * cos**2
    speed += 0.04 * (4 * force + 1.5 * 9.82 * sin * cos - 0.6 * spin**2 * sin) / inertia
    spin += 0.04 * (10 * (9.82 * sin + force * cos) - 1.5 * spin**2 * sin * cos) / inertia
    return jnp.array([x + 0.04 * speed, speed, angle + 0.04 * spin, spin])


def cart_loss(weights, key):
    """The negated return of 150 steps, which rewards an upright rod and a cart in mid-track."""

    def step(carry, _):
        state, is_on_track = carry
        x, speed, angle, spin = state
        seen = jnp.array([x, speed / 2, jnp.cos(angle), jnp.sin(angle), spin / 5])
        state = cart_step(state, 10 * jnp.tanh(forward(weights, seen)[0]))
        is_on_track &= abs(state[0]) < 2.4
        state = jnp.where(is_on_track, state, 0)
        reward = is_on_track * (1 + jnp.cos(state[2])) / 2 * jnp.cos(state[0] * jnp.pi / 4.8)
        return (state, is_on_track), reward

    start = jnp.array([0, 0, jnp.pi, 0]) + 0.5 * jax.random.normal(key, (4,))
    return -jax.lax.scan(step, (start, True), length=150)[1].sum()


def pendulum_step(state, torque):
    """The next state of Gym's Pendulum-v1, and the step's cost."""
    angle, speed = state
    cost = ((angle + jnp.pi) % (2 * jnp.pi) - jnp.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
    speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
    return jnp.array([angle + 0.05 * speed, speed]), cost


def pendulum_loss(weights, key):
    def step(state, _):
        seen = jnp.array([jnp.cos(state[0]), jnp.sin(state[0]), state[1] / 8])
        return pendulum_step(state, 2 * jnp.tanh(forward(weights, seen)[0]))

    start = jax.random.uniform(key, (2,), minval=-1) * jnp.array([jnp.pi, 1])
    return jax.lax.scan(step, start, length=200)[1].sum()


def clouds():
    """Ten overlapping Gaussian clouds in 100 dimensions: 20,000 points to train on, and 4,000 to test on."""
    rng = np.random.default_rng(0)
    labels = rng.integers(10, size=24_000)
    points = 0.35 * rng.normal(size=(10, 100))[labels] + rng.normal(size=(24_000, 100))
    return jnp.asarray(points / points.std(), jnp.float32), jnp.asarray(labels)


class Task(NamedTuple):
    loss: Callable  # of the weights and a key
    score: Callable  # of the weights, on episodes or data that no search has seen
    sizes: tuple[int, ...]
    budget: int
    measure: str  # what the score is

    @property
    def more_is_better(self):
        return self.measure != "loss"


def fresh_mean(loss, sign=1):
    keys = jax.random.split(jax.random.key(2**31 - 1), 500)
    mean = jax.jit(lambda weights, keys: sign * jax.vmap(loss, (None, 0))(weights, keys).mean())
    return lambda weights: mean(weights, keys)


def cart():
    return Task(cart_loss, fresh_mean(cart_loss, -1), (5, 32, 32, 1), 100_000, "return")


def classifier():
    points, labels = clouds()

    def loss(weights, key):
        rows = jax.random.randint(key, (32,), 0, 20_000)
        logits = forward(weights, points[rows], jax.nn.relu)
        return -jnp.take_along_axis(jax.nn.log_softmax(logits), labels[rows, None], axis=1).mean()

    def accuracy(weights):
        return (forward(weights, points[20_000:], jax.nn.relu).argmax(axis=1) == labels[20_000:]).mean()

    return Task(loss, jax.jit(accuracy), (100, 200, 10), 64_000, "accuracy")


def pendulum():
    return Task(pendulum_loss, fresh_mean(pendulum_loss), (3, 16, 16, 1), 16_000, "loss")


def regression():
    def loss(weights, key):
        """The mean squared error on 32 samples of Friedman's first function. Its noise alone gives 0.01."""
        placing, disturbing = jax.random.split(key)
        u = jax.random.uniform(placing, (32, 10))
        y = 2 * jnp.sin(jnp.pi * u[:, 0] * u[:, 1]) + 4 * (u[:, 2] - 0.5) ** 2 + 2 * u[:, 3] + u[:, 4] - 3
        return (
            (forward(weights, 2 * u - 1)[:, 0] - y - 0.1 * jax.random.normal(disturbing, (32,))) ** 2
        ).mean()

    return Task(loss, fresh_mean(loss), (10, 32, 1), 32_000, "loss")


def autoencoder():
    def loss(weights, key):
        """The mean squared error of 16 curves of 32 samples, each of which two numbers describe."""
        centre, width = jax.random.uniform(key, (2, 16, 1))
        curves = 2 * jnp.exp(-(((jnp.linspace(0, 1, 32) - centre) / (0.1 + 0.2 * width)) ** 2))
        return ((forward(weights, curves) - curves) ** 2).mean()

    return Task(loss, fresh_mean(loss), (32, 48, 4, 48, 32), 64_000, "loss")


def recurrent():
    def loss(weights, key):
        """The mean squared error of a recurrent network that adds up the marked ones of eight numbers."""
        drawing, marking = jax.random.split(key)
        numbers = jax.random.uniform(drawing, (8, 16, 1), minval=-1)
        marks = jax.random.bernoulli(marking, 0.3, (8, 16, 1))

        def step(hidden, inputs):
            return jnp.tanh(forward(weights[:1], jnp.hstack([hidden, inputs]))), None

        hidden, _ = jax.lax.scan(step, jnp.zeros((16, 24)), jnp.concatenate([numbers, marks], axis=2))
        return ((forward(weights[1:], hidden) - (marks * numbers).sum(axis=0)) ** 2).mean()

    return Task(loss, fresh_mean(loss), (26, 24, 1), 64_000, "loss")


# The default was tuned on all but the last.
TASKS = {task.__name__: task for task in (cart, classifier, pendulum, regression, autoencoder, recurrent)}
