"""Problems in many dimensions, with every coordinate of the optimum moved at random."""

import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from benchmarks.scorecard.line import Line

SCHWEFEL_X, SCHWEFEL_DEPTH = 420.96874635998205, 418.9828872724338


def sphere(z):
    return jnp.sum(z**2)


def rastrigin(z):
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))


def ackley(z):
    return (
        20
        + jnp.e
        - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2)))
        - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * z)))
    )


def griewank(z):
    return 1 + jnp.sum(z**2) / 4000 - jnp.prod(jnp.cos(z / np.sqrt(np.arange(1, len(z) + 1))))


def schwefel_2_26(z):
    """Beyond its own box it has deeper minima, so there it is continued by a bowl."""
    y = z + SCHWEFEL_X
    inside = jnp.clip(y, -500, 500)
    return jnp.sum(SCHWEFEL_DEPTH - inside * jnp.sin(jnp.sqrt(abs(inside))) + (y - inside) ** 2 / 100)


def springs(z):
    return rastrigin(z) + 0.5 * jnp.sum(jnp.diff(z) ** 2)


def rosenbrock(z):
    y = z + 1
    return jnp.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + (y[:-1] - 1) ** 2)


def schwefel_1_2(z):
    return jnp.sum(jnp.cumsum(z) ** 2)


HALF_WIDTHS = {
    sphere: 100,
    rastrigin: 5.12,
    ackley: 32,
    griewank: 600,
    schwefel_2_26: 500,
    springs: 5.12,
    rosenbrock: 30,
    schwefel_1_2: 100,
}


def evaluations_needed(solver, setting, function, dim, gradients, target, budget, seed):
    """Infinite if the run fails."""
    half = HALF_WIDTHS[function]
    optimum = np.random.default_rng(seed).uniform(-0.8 * half, 0.8 * half, dim)
    result = jm.minimize(
        lambda x, optimum: function(x - optimum),
        jm.Box(-half, half, shape=dim),
        args=(optimum,),
        method=setting.method(gradients=gradients),
        seed=seed,
        target=target,
        max_evals=budget,
        progress=False,
    )
    return int(result.nfev) if result.success else np.inf


def cec2013_error(solver, setting, number, seed):
    problem = jm.problems.cec2013(number, seed=seed)
    return float(jm.minimize(problem, method=setting.method(), max_evals=6e5, seed=seed, progress=False).fun)


def lines(setting):
    def line(function, dim, target, budget, runs, gradients=False):
        name = function.__name__.replace("_", " ", 1).replace("_", ".").capitalize()
        title = f"{name}, n = {dim:,}{' with gradients' * gradients}, evaluations to {target:g}"
        cases = [(function, dim, gradients, target, budget, seed) for seed in setting.seeds(runs)]
        return Line(title, evaluations_needed, cases, np.median)

    for function in ackley, rastrigin, sphere:
        yield line(function, 10_000, 1e-4, 5e6, runs=1)
    for function in griewank, rosenbrock, schwefel_1_2:
        yield line(function, 1000, 1e-8, 1e6, runs=1)
    for function in rastrigin, ackley, griewank, schwefel_2_26:
        yield line(function, 10_000, 1e-4, 2e4, runs=5, gradients=True)
    yield line(springs, 10_000, 1000, 5e4, runs=3, gradients=True)
    for number in 4, 8, 11:
        cases = [(number, seed) for seed in setting.seeds(1)]
        yield Line(f"CEC 2013 f{number}, error after 6e5", cec2013_error, cases)
