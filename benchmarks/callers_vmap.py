"""What eight searches cost under the caller's `jit(vmap(...))`, as a multiple of one call with `runs=8`.

    python -m benchmarks.callers_vmap

On the CPU the cost is processor time, at n = 10,000. In the form for an accelerator it is the points that
are computed. Both are for each counted evaluation. A nested search is the objective of a random search.
"""

import dataclasses
import time

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.work import BOUND, rastrigin, watched
from jaxmonkey.core.xla.options import SINGLE_THREADED

RUNS, EVALUATIONS, TURNS = 8, 3000, 3
# A real-valued field of each method, and about its default.
FIELDS = {
    "maga": ("mutation_rate", 0.1),
    "ma": ("eyesight", 1.0),
    "smo": ("perturbation_rate", 0.25),
    "kh": ("foraging_speed", 0.02),
    "makha": ("time_constant", 0.5),
    "gea": ("local_scope", 0.1),
}


def jobs(name, objective, dim, **options):
    """For each way to batch the searches, a function that makes them and returns their evaluations."""
    field, value = FIELDS[name]

    def fun(x, offset):
        return objective(x - offset)

    def search(seed=0, offset=0.0, bound=BOUND, setting=value, **more):
        method = dataclasses.replace(jm.METHODS[name](), **{field: setting})
        box, args = jm.Box(-bound, bound, shape=dim), (jnp.asarray(offset),)
        return jm.minimize(
            fun, box, method=method, args=args, seed=seed, max_evals=EVALUATIONS, **options, **more
        ).nfev

    def mapped(argument, values, compiler_options=None):
        batch = jax.vmap(lambda seed, own: search(**{"seed": seed, argument: own}))
        call = jax.jit(batch, compiler_options=compiler_options)
        return lambda: call(np.arange(RUNS), values)

    def nested():
        def outer(x):
            return -search(offset=x[0]).astype(x.dtype)

        # Every inner search spends its whole budget, so the outer one's best value is their count.
        method = jm.RandomSearch(population_size=RUNS)
        call = jax.jit(lambda: -RUNS * jm.minimize(outer, [(-0.05, 0.05)], method=method, max_iters=0).fun)
        return call

    factors = np.linspace(0.95, 1.05, RUNS)
    return {
        "runs": lambda: search(runs=RUNS, progress=False),
        "seed": mapped("seed", np.arange(RUNS)),
        "args": mapped("offset", factors - 1),
        "bounds": mapped("bound", BOUND * factors),
        "a field": mapped("setting", value * factors),
        "nested": nested(),
        "seed, whole kernels": mapped("seed", np.arange(RUNS), SINGLE_THREADED),
    }


def processor_times(name):
    def seconds(job):
        began = time.process_time()
        counted = int(job().sum())
        return (time.process_time() - began) / counted

    ways = jobs(name, rastrigin, 10_000)
    return dict(
        zip(ways, np.min([list(map(seconds, ways.values())) for _ in range(TURNS)], axis=0), strict=True)
    )


def computed_points(name):
    sizes, found = [], {}
    for way, job in jobs(name, watched(rastrigin, sizes), 100, execution="wide").items():
        sizes.clear()
        counted = int(job().sum())
        jax.effects_barrier()
        found[way] = sum(sizes) / counted
    return found


def table(figures):
    rows = []
    for name in FIELDS:
        if times := figures.get(f"{name}, processor time"):
            points = figures[f"{name}, computed points"]
            rows.append([name, *(f"{times[way]:.1f} ({points[way]:.1f})" for way in times)])
    return markdown.table(["processor time (points)", *next(iter(figures.values()))], rows)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(FIELDS)))
def main(names):
    jax.config.update("jax_enable_x64", True)
    figures = {}
    for name in names or FIELDS:
        for cost, measure in ("processor time", processor_times), ("computed points", computed_points):
            found = measure(name)
            figures[f"{name}, {cost}"] = {way: found[way] / found["runs"] for way in found if way != "runs"}
    if not names:
        store.save("callers-vmap", figures)
    print(table(figures))


if __name__ == "__main__":
    main()
