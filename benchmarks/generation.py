"""What a generation of an evolution strategy costs, in float32: time, memory, and bytes between devices.

    python -m benchmarks.generation

Each measurement has a process of its own.
"""

import concurrent.futures
import math
import multiprocessing
import re
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.learning import PEERS, evosax_generation, evosax_strategy
from jaxmonkey.run.devices import batch, placement
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.request import Request

MEMBERS, GENERATIONS, TURNS = 128, 20, 5
WEIGHTS, MANY_WEIGHTS, MANY_MEMBERS = 100_000, 1_000_000, 2048


def bowl(x, key=None):
    return ((x - 0.3) ** 2).sum()


def milliseconds():
    """For a generation, compilation apart: the best of some turns, in which all contenders take part."""
    start = jnp.zeros(WEIGHTS)

    def ours(method):
        return lambda: jm.minimize(bowl, x0=start, scale=0.1, method=method(MEMBERS), max_iters=GENERATIONS).x

    def theirs(name):
        es, params = evosax_strategy(name, MEMBERS, start, 0.01, 0.1, GENERATIONS)
        keys = jax.random.split(jax.random.key(0), GENERATIONS)
        run = jax.jit(
            lambda keys: jax.lax.scan(
                evosax_generation(es, params, bowl), es.init(keys[0], start, params), keys
            )
        )
        return lambda: run(keys)

    calls = {"OpenES": ours(jm.OpenES), "PGPE": ours(jm.PGPE)} | {
        f"evosax {name}": theirs(name) for name in PEERS
    }
    best = dict.fromkeys(calls, math.inf)
    for _ in range(1 + TURNS):
        for name, call in calls.items():
            began = time.perf_counter()
            jax.block_until_ready(call())
            best[name] = min(best[name], (time.perf_counter() - began) / GENERATIONS * 1e3)
    return best


def peak_megabytes():
    """Of the whole process, with noise, so that the resampling of the answer counts too."""
    fun = jm.noisy(lambda x, key: bowl(x) + jax.random.normal(key), shared=True)
    jm.minimize(fun, x0=jnp.zeros(MANY_WEIGHTS), scale=0.1, method=jm.PGPE(MANY_MEMBERS), max_iters=2)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def exchanged_bytes():
    """The size of each collective operation in the program that advances one run on two devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    request = Request.read(
        bowl, None, jm.PGPE(MANY_MEMBERS), x0=np.zeros(MANY_WEIGHTS, np.float32), scale=0.1
    )
    task, placed = placement.place(request.task(())[0], "auto", request.functions, 1, jax.devices())
    one = jax.ShapeDtypeStruct((1,), np.int32)
    states = batch.batched(compiling.state_shapes(task), 1, None)
    advance = jax.jit(batch.spread(batch.advanced, placed.devices, placed.shares_rows))
    text = advance.lower(task, (), (batch.Length(one, one), states)).compile().as_text()
    found = re.findall(r"= \w+?(\d+)\[([\d,]*)\]\S* (all-[a-z-]+|collective-[a-z]+|reduce-scatter)\(", text)
    return [
        (name, int(bits) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))) for bits, shape, name in found
    ]


def table(figures):
    times = [f"{each:.0f} ms" for each in figures["milliseconds"].values()]
    (_, scores), (_, total) = figures["exchanged_bytes"]
    cheap = f"a generation of {MEMBERS} with {WEIGHTS:,} weights and a cheap objective: `OpenES`, `PGPE`"
    large = f"the peak memory of `PGPE({MANY_MEMBERS})` with {MANY_WEIGHTS:,} weights"
    population = 4 * MANY_MEMBERS * MANY_WEIGHTS / 1e9
    exchanged = f"{scores / 1e3:.0f} kB of scores, and a sum of {total / 1e6:.0f} MB"
    rows = [
        [cheap, ", ".join(times[:2])],
        ["the same in evosax", ", ".join(times[2:])],
        [f"{large}, whose population would be {population:.0f} GB", f"{figures['peak_megabytes']:.0f} MB"],
        ["what devices exchange in one of those generations", exchanged],
    ]
    return markdown.table(["work", "figure"], rows)


def main():
    figures = {}
    for measure in milliseconds, peak_megabytes, exchanged_bytes:
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures[measure.__name__] = pool.submit(measure).result()
    store.save("generation", figures, ["evosax"])
    print(table(figures))


if __name__ == "__main__":
    main()
