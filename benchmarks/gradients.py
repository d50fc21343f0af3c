"""The default with gradients on shifted problems in many dimensions.

    python -m benchmarks.gradients                       # n = 10,000, five seeds
    python -m benchmarks.gradients --million             # Rastrigin at n = 1,000,000, beside bare gradients

Every coordinate of the optimum is moved at random, anew for each seed. The counts are evaluations, of which
nearly all come with a gradient, so they cannot be compared with those of a search from values alone.
"""

import argparse
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm

SCHWEFEL_X, SCHWEFEL_DEPTH = 420.96874635998205, 418.9828872724338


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


# The function, half of the box's width, the target and the budget.
PROBLEMS = {
    "rastrigin": (rastrigin, 5.12, 1e-4, 1e4),
    "ackley": (ackley, 32, 1e-4, 1e4),
    "griewank": (griewank, 600, 1e-4, 1e4),
    "schwefel_2_26": (schwefel_2_26, 500, 1e-4, 1e4),
    "springs": (springs, 5.12, 1e3, 5e4),
    "rosenbrock": (rosenbrock, 30, 1e-4, 1e6),
    "schwefel_1_2": (schwefel_1_2, 100, 1e-4, 1e6),
}


def search(name, dim, seed, **options):
    function, half, target, budget = PROBLEMS[name]
    optimum = np.random.default_rng(seed).uniform(-0.8 * half, 0.8 * half, dim)
    return jm.minimize(
        lambda x, optimum: function(x - optimum),
        jm.Box(-half, half, shape=dim),
        args=(optimum,),
        method=jm.Auto(gradients=True),
        seed=seed,
        **{"target": target, "max_evals": budget} | options,
    )


def million(seed):
    dim = 1_000_000
    search("rastrigin", dim, seed, target=1e300)  # to compile
    began = time.perf_counter()
    result = search("rastrigin", dim, seed, target=1e-2)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    bare, x = jax.jit(jax.value_and_grad(lambda x, optimum: rastrigin(x - optimum))), result.x
    jax.block_until_ready(bare(x, x))
    began = time.perf_counter()
    for _ in range(int(result.nfev)):
        jax.block_until_ready(bare(x, x))
    floor = time.perf_counter() - began
    print(
        f"{result.fun:.1e} after {int(result.nfev)} evaluations, in {seconds:.1f} s and "
        f"{peak / 1e9:.2f} GB; as many bare gradients take {floor:.1f} s: {seconds / floor:.1f} times"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS)[:5], choices=list(PROBLEMS))
    parser.add_argument("--dim", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(11, 16))
    parser.add_argument("--million", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.million:
        return million(options.seeds[0])
    for name in options.problems:
        results = [search(name, options.dim, seed) for seed in options.seeds]
        counts = " ".join(f"{int(result.nfev):7,}" for result in results)
        solved, worst = sum(bool(r.success) for r in results), max(r.fun for r in results)
        print(
            f"{name:14}{solved} of {len(results)} solved, worst {worst:.1e}; evaluations {counts}", flush=True
        )


if __name__ == "__main__":
    main()
