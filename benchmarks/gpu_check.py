"""Compile every method for an A100 with XLA's GPU compiler, without a GPU. `make gpu-check` runs it.

It shows that a method compiles, what an iteration launches and how much memory it needs. It times nothing.
"""

import dataclasses
import re
import sys

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxmonkey as jm
from benchmarks.work import BOUND, rastrigin
from jaxmonkey.core import engine
from jaxmonkey.run.devices import placement
from jaxmonkey.run.request import Request

RUNS, DIM = 64, 10_000
SMALLER = {"cmaes": 100}  # it keeps an n x n matrix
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
LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort)\(")


def a100():
    jax.devices()  # loads the CUDA plugin
    details = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f'gpu_device_info {{ {details} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    )
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    return NamedSharding(Mesh(np.array(topology.devices), ("device",)), PartitionSpec())


def compiled(name, dim, sharding):
    request = Request.read(rastrigin, jm.Box(-BOUND, BOUND, shape=dim), name)
    execution = placement.execution("auto", "gpu", dim, RUNS, [])
    task = dataclasses.replace(request.task(())[0], execution=execution)

    def abstract(leaf, *runs):
        return jax.ShapeDtypeStruct((*runs, *np.shape(leaf)), jax.typeof(leaf).dtype, sharding=sharding)

    states = jax.tree.map(lambda leaf: abstract(leaf, RUNS), engine.state_shapes(task))
    return jax.jit(jax.vmap(engine.step, (None, 0))).lower(jax.tree.map(abstract, task), states).compile()


def census(text):
    """Kernels that an iteration launches, and its loops and branches that wait for the host.

    A loop of known length counts that many times; any other loop, and each branch, once.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(name):
        total = np.zeros(3, int)
        for line in bodies[name].splitlines():
            total[0] += bool(LAUNCH.search(line))
            if body := re.search(r" while\(.*body=%([\w.-]+)", line):
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += int(known[1]) * count(body[1]) if known else count(body[1]) + np.array((0, 1, 0))
            elif " conditional(" in line:
                branches = re.findall(r"%([\w.-]+)", line[line.index("_computation") :].split("metadata")[0])
                total += sum(count(branch) for branch in branches if branch in bodies) + np.array((0, 0, 1))
            elif called := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                total += count(called[1])
        return total

    return count(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def main():
    jax.config.update("jax_enable_x64", True)
    sharding = a100()
    print(
        "| method | n | kernels an iteration | loops that ask the host | branches | memory, MB |\n"
        + "|---" * 6
        + "|"
    )
    for name in sys.argv[1:] or jm.METHODS:
        dim = SMALLER.get(name, DIM)
        program = compiled(name, dim, sharding)
        memory = program.memory_analysis()
        total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        counts = " | ".join(f"{number:,}" for number in census(program.as_text()))
        print(f"| {name} | {dim:,} | {counts} | {total / 1e6:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
