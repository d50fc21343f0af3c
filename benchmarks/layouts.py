"""The demo's job in the layouts for a CPU and for a GPU, in both precisions. `make bench` runs it."""

import functools
import itertools
import time

import click
import jax
import numpy as np

import jaxmonkey as jm

DIM, RUNS, TARGET, EVALUATIONS = 10_000, 8, 1e-4, 15_000
COLUMNS = (
    "method | layout | bits | solved | median value | median evaluations | compile, CPU s | search, CPU s"
)


def processor_seconds(job, **options):
    began = time.process_time()
    output = jax.block_until_ready(job(**options))
    return time.process_time() - began, output


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(jm.METHODS)))
def main(names):
    """Run the named methods; by default MAGA and MA."""
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"| {COLUMNS} |\n" + "|---" * (COLUMNS.count("|") + 1) + "|")
    for name, layout, bits in itertools.product(names or ("maga", "ma"), ("compact", "wide"), (32, 64)):
        jax.config.update("jax_enable_x64", bits == 64)
        options = {"method": name, "runs": RUNS, "target": TARGET, "execution": layout, "progress": False}
        search = functools.partial(jm.minimize, jm.problems.get("rastrigin", DIM), **options)
        compiling, _ = processor_seconds(search, max_evals=1)
        seconds, result = processor_seconds(search, max_evals=EVALUATIONS)
        assert result.fun.dtype.itemsize == bits / 8
        print(
            f"| {name} | {layout} | {bits} | {result.success.sum()} | {np.median(result.fun):.3g} "
            f"| {np.median(result.nfev):,.0f} | {compiling:.1f} | {seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
