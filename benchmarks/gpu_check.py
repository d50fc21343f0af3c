"""Compile the driver's program for an A100 with XLA's GPU compiler, without a GPU. `make gpu-check` runs it.

The same program then runs on the CPU, to count the turns of its loops and its points. Nothing is timed.
"""

import collections
import dataclasses
import tempfile
from pathlib import Path

import click
import jax
import numpy as np
from jax.experimental import topologies

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.census import bytes_moved, census, dumped, labelled, schedule
from benchmarks.speed import LARGEST_DIM
from benchmarks.work import BOUND, SIZES, rastrigin, watched
from jaxmonkey.core import count
from jaxmonkey.fronts.default import Default
from jaxmonkey.fronts.nsga2 import NSGA2
from jaxmonkey.objective.objectives import Objectives
from jaxmonkey.run.devices import batch, placement
from jaxmonkey.run.request import Request

RUNS = 8
FRONT_METHODS, FRONT_DIM = {"pareto": Default, "nsga2": NSGA2}, 30
# Values moved for a counted coordinate, if the rows that a point needs are read once and written once.
LEAST_VALUES = {"ma": 1, "maga": 2, "smo": 2, "kh": 9, "makha": 13 / 3, "gea": 2, "de": 5, "pso": 6}
# Each column's heading, and its format.
COLUMNS = {
    "method": "",
    "n": ",",
    "bits": "",
    "per": "",
    "graphs": ",.1f",
    "waits": ".2f",
    "kernels": ",.0f",
    "copies": ",.0f",
    "copied, MB": ",.1f",
    "computed for one counted": ".2f",
    "bytes a coordinate": ",.0f",
    "least bytes": ".0f",
    "memory, MB": ",.0f",
    "estimate, ms": ".2f",
}
# A call has three waits however short it is, so a method takes enough iterations for those to count little.
ITERATIONS = 100
# What the estimate charges for a kernel or a copy, and for a graph. These are assumed, not measured.
KERNEL_SECONDS, GRAPH_SECONDS = 2e-6, 5e-6
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
}


def a100():
    jax.devices()  # loads the CUDA plugin
    details = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f'gpu_device_info {{ {details} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    )
    return topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1").devices[0]


def gpu_task(fun, name, dim, budget, noisy):
    """A stepwise method gets a number of evaluations, since its iteration may be thousands of batches."""
    if name in FRONT_METHODS:
        return front_task(fun, name, dim, budget)
    is_stepwise = jm.METHODS[name]._separable
    limit = {"max_evals": budget or SIZES[dim][1]} if is_stepwise or budget else {"max_iters": ITERATIONS}
    objective = jm.noisy(lambda x, key: fun(x) + jax.random.normal(key), shared=True) if noisy else fun
    task, _ = Request.read(objective, jm.Box(-BOUND, BOUND, shape=dim), name, **limit).task(())
    return dataclasses.replace(task, execution=placement.execution(task, "auto", "gpu", [], RUNS))


def front_task(fun, name, dim, budget):
    """The second objective is a sphere."""
    box, method = jm.Box(-BOUND, BOUND, shape=dim), FRONT_METHODS[name]()
    request = Request.read(lambda x: [fun(x), ((x - 1) ** 2).sum()], box, method, max_evals=budget)
    task, _ = dataclasses.replace(request, objectives=Objectives.of([0, 0], False)).task(())
    return dataclasses.replace(task, execution=placement.execution(task, "auto", "gpu", [], RUNS))


def first_slice(task, length):
    """The arguments of the program that the driver calls."""
    states, _ = batch.begun(task, np.zeros(2, np.uint32), np.arange(RUNS, dtype=np.int32))
    return task, (), (length, states)


def slice_length(evaluations):
    return batch.Length(*np.full((RUNS, 2), (count.BASE, evaluations), np.int32).T)


def rehearsal(name, dim, budget, evaluations, noisy):
    """The turns of each loop, the size of each batch, and the iterations and evaluations that count."""
    turns, sizes = collections.Counter(), []
    task = gpu_task(watched(rastrigin, sizes), name, dim, budget, noisy)
    arguments = jax.block_until_ready(jax.jit(first_slice)(task, slice_length(evaluations)))
    sizes.clear()
    with labelled(turns):
        last, _ = jax.block_until_ready(jax.jit(batch.advanced)(*arguments))
    jax.effects_barrier()
    counted = count.until(arguments[2][1].tally.nfev, last.tally.nfev).sum()
    return turns, sizes, float(count.value(last.tally.nit, float).max()), int(counted)


def compiled(task, device):
    """The program, and XLA's dump of it."""
    # With a mesh, JAX would trace some loops twice, and their labels would not be the rehearsal's.
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = jax.eval_shape(first_slice, task, slice_length(1))
    arguments = jax.tree.map(lambda leaf: leaf.update(sharding=sharding), shapes)
    with labelled(), tempfile.TemporaryDirectory() as folder:
        program = jax.jit(batch.advanced).lower(*arguments).compile({"xla_dump_to": folder})
        return program, dumped(Path(folder))


def measure(name, dim, device, widths, budget, evaluations, noisy):
    jax.config.update("jax_enable_x64", True)
    turns, sizes, iterations, counted = rehearsal(name, dim, budget, evaluations, noisy)
    for bits in widths:
        jax.config.update("jax_enable_x64", bits == 64)
        task = gpu_task(rastrigin, name, dim, budget, noisy)
        program, (sequence, metadata, hlo) = compiled(task, device)
        total = census(schedule(sequence, metadata, hlo), turns)
        unit, units = ("batch", len(sizes)) if task.method._separable else ("iteration", iterations)
        memory = program.memory_analysis()
        held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        moved = bytes_moved(hlo, turns)
        launching = KERNEL_SECONDS * (total["kernels"] + total["copies"]) + GRAPH_SECONDS * total["graphs"]
        estimate = (launching + moved / A100["memory_bandwidth"]) / units
        yield {
            "method": name,
            "n": dim,
            "bits": bits,
            "per": unit,
            **{key: total[key] / units for key in ("graphs", "waits", "kernels", "copies")},
            "copied, MB": total["copied"] / units / 1e6,
            "computed for one counted": sum(sizes) / counted,
            "bytes a coordinate": moved / (counted * dim),
            **({"least bytes": LEAST_VALUES[name] * bits / 8} if name in LEAST_VALUES else {}),
            "memory, MB": held / 1e6,
            "estimate, ms": estimate * 1e3,
        }


def cells(found):
    return [format(found[key], form) if key in found else "" for key, form in COLUMNS.items()]


def table(figures):
    return markdown.table(COLUMNS, map(cells, figures))


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*jm.METHODS, *FRONT_METHODS]))
@click.option("--bits", multiple=True, type=click.Choice([32, 64]), default=[32, 64])
@click.option("--dim", type=click.Choice(list(SIZES)), default=10_000)
@click.option("--budget", type=click.IntRange(1), help="Evaluations a run, in place of the usual work.")
@click.option(
    "--first", "evaluations", type=click.IntRange(1), default=count.BASE, help="Run only this many."
)
@click.option("--noisy", is_flag=True, help="Add noise with a shared key.")
@click.option("--store", "result", help="Keep the result in benchmarks/results under this name.")
def main(names, bits, dim, budget, evaluations, noisy, result):
    """Check the named methods; by default all."""
    device, figures = a100(), []
    print(table(figures))
    for name in names or [*jm.METHODS, *FRONT_METHODS]:
        largest = FRONT_DIM if name in FRONT_METHODS else LARGEST_DIM.get(name, dim)
        for found in measure(name, min(dim, largest), device, bits, budget, evaluations, noisy):
            figures.append(found)
            print(markdown.row(cells(found)), flush=True)
    if result:
        store.save(result, figures)


if __name__ == "__main__":
    main()
