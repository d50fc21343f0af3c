"""The demo's job in the layouts for a CPU and for a GPU, in both precisions."""

import functools
import itertools
import time

import jax
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store

DIM, RUNS, TARGET, EVALUATIONS = 10_000, 8, 1e-4, 15_000
# Each column's heading, and its format.
COLUMNS = {
    "solved": "d",
    "median value": ".3g",
    "median evaluations": ",.0f",
    "compile, CPU s": ".1f",
    "search, CPU s": ".1f",
}


def processor_seconds(job, **options):
    began = time.process_time()
    output = jax.block_until_ready(job(**options))
    return time.process_time() - began, output


def measure(name, layout, bits):
    jax.config.update("jax_enable_x64", bits == 64)
    options = {"method": name, "runs": RUNS, "target": TARGET, "execution": layout, "progress": False}
    search = functools.partial(jm.minimize, jm.problems.get("rastrigin", DIM), **options)
    compiling, _ = processor_seconds(search, max_evals=1)
    seconds, result = processor_seconds(search, max_evals=EVALUATIONS)
    assert result.fun.dtype.itemsize == bits / 8
    found = result.success.sum(), np.median(result.fun), np.median(result.nfev), compiling, seconds
    return dict(zip(COLUMNS, found, strict=True))


def table(figures):
    rows = [[work, *map(format, found.values(), COLUMNS.values())] for work, found in figures.items()]
    return markdown.table(["method, layout, type", *COLUMNS], rows)


def main():
    jax.config.update("jax_enable_compilation_cache", False)
    figures = {
        f"{name}, {layout}, float{bits}": measure(name, layout, bits)
        for name, layout, bits in itertools.product(("maga", "ma"), ("compact", "wide"), (32, 64))
    }
    store.save("layouts", figures)
    print(table(figures))


if __name__ == "__main__":
    main()
