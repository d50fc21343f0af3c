"""Time and memory against dimensions, runs and cores."""

import json
import os

import click
import jax

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.speed import in_new_process, peak_megabytes
from benchmarks.work import BOUND, rastrigin, timed
from jaxmonkey.studies.speed import floor_job

# method, dimensions, runs, evaluations a run
SIZES = [
    *((name, dim, 8, 1500) for name in ("maga", "ma") for dim in (10_000, 30_000, 100_000)),
    ("maga", 10_000, 32, 1500),
    ("ma", 10_000, 32, 1500),
    ("maga", 30, 10_000, 2000),
    ("maga", 1_000_000, 1, 500),
    ("maga", 10, 1, 1000),
    ("ma", 10, 1, 1000),
    ("auto", 10, 1, 1000),
]
CORE_SIZES = [(name, *size) for name in ("maga", "de") for size in ((30, 100, 40_000), (10_000, 8, 3000))]


def measure(name, dim, runs, evals, cores=None):
    if cores:  # before JAX starts its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    def job():
        return jm.minimize(
            rastrigin, jm.Box(-BOUND, BOUND, shape=dim), method=name, runs=runs, max_evals=evals
        ).fun

    first, _ = timed(job)
    if not cores:
        return {"first": first, "seconds": timed(job)[0], "megabytes": peak_megabytes()}
    floor = floor_job(dim, 40_000 // dim)
    turns = [(timed(job)[0], timed(floor)) for _ in range(3)]
    return {"seconds": min(t for t, _ in turns), "floor": min(t / count for _, (t, count) in turns)}


def on_one_core_and_two(*work):
    """They take turns, and the floor shows what the machine grants."""
    turns = [[in_new_process("benchmarks.scaling", *work, cores) for cores in (1, 2)] for _ in range(3)]
    return {
        key: [min(found[key] for found in side) for side in zip(*turns, strict=True)]
        for key in ("seconds", "floor")
    }


def size_table(figures):
    rows = []
    for found in figures["sizes"]:
        name, *size = found["work"]
        costs = f"{found['first']:.1f}", f"{found['seconds']:.2f}", f"{found['megabytes']:.0f}"
        rows.append([name, *(f"{number:,}" for number in size), *costs])
    columns = ["method", "n", "runs", "evaluations", "first call, s", "second call, s", "peak MB"]
    return markdown.table(columns, rows)


def core_table(figures):
    rows = []
    for found in figures["cores"]:
        name, dim, runs, _ = found["work"]
        (one, two), (floor_one, floor_two) = found["seconds"], found["floor"]
        numbers = one, two, one / two, floor_one / floor_two
        rows.append([name, f"{dim:,}", runs, *(f"{number:.2f}" for number in numbers)])
    columns = ["method", "n", "runs", "one core, s", "two cores, s", "gain", "the floor's gain"]
    return markdown.table(columns, rows)


@click.command()
@click.option("--measure", "single", hidden=True)
def main(single):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if single:
        print(json.dumps(measure(*json.loads(single))))
        return
    core_sizes = CORE_SIZES if hasattr(os, "sched_setaffinity") else []
    figures = {
        "sizes": [{"work": work, **in_new_process("benchmarks.scaling", *work)} for work in SIZES],
        "cores": [{"work": work, **on_one_core_and_two(*work)} for work in core_sizes],
    }
    store.save("scaling", figures)
    print(size_table(figures), core_table(figures), sep="\n\n")


if __name__ == "__main__":
    main()
