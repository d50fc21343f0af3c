"""Time and memory against dimensions, runs and cores, and the time to start. `make bench` runs it."""

import json
import os
import subprocess
import sys
import tempfile

import click
import jax

import jaxmonkey as jm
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


def core_gain(*work):
    """A row of the table. One core and two take turns, and the floor shows what the machine grants."""
    turns = [[in_new_process("benchmarks.scaling", *work, cores) for cores in (1, 2)] for _ in range(3)]
    (one, two), (floor_one, floor_two) = (
        [min(row[key] for row in side) for side in zip(*turns, strict=True)] for key in ("seconds", "floor")
    )
    return f"{one:.2f} | {two:.2f} | {one / two:.2f} | {floor_one / floor_two:.2f}"


def command_seconds():
    """The first run of a small command with an empty cache, and the best of three more."""
    line = "run --method maga --problem rastrigin --dim 30 --runs 8 --target 1e-4 --max-evals 1e4"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXMONKEY_CACHE_DIR": cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        command = [sys.executable, "-m", "jaxmonkey", *line.split()]
        first, *later = (
            timed(lambda: subprocess.check_output(command, env=environment))[0] for _ in range(4)
        )
    bare = min(
        timed(lambda: subprocess.check_call([sys.executable, "-c", "import jax"]))[0] for _ in range(3)
    )
    return (
        f"`jaxmonkey {line}` takes {first:.1f} s the first time, and {min(later):.1f} s when repeated. "
        f'`python -c "import jax"` takes {bare:.1f} s.'
    )


@click.command()
@click.option("--measure", "single", hidden=True)
def main(single):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if single:
        print(json.dumps(measure(*json.loads(single))))
        return
    print(
        "| method | n | runs | evaluations | first call, s | second call, s | peak MB |\n" + "|---" * 7 + "|"
    )
    for name, *size in SIZES:
        row = in_new_process("benchmarks.scaling", name, *size)
        sizes = " | ".join(f"{number:,}" for number in size)
        print(
            f"| {name} | {sizes} | {row['first']:.1f} | {row['seconds']:.2f} | {row['megabytes']:.0f} |",
            flush=True,
        )
    if hasattr(os, "sched_setaffinity"):
        print(
            "\n| method | n | runs | one core, s | two cores, s | gain | the floor's gain |\n"
            + "|---" * 7
            + "|"
        )
        for name, dim, runs, evals in CORE_SIZES:
            print(f"| {name} | {dim:,} | {runs} | {core_gain(name, dim, runs, evals)} |", flush=True)
    print(f"\n{command_seconds()}")


if __name__ == "__main__":
    main()
