"""Times methods beside the floor, which is the objective alone, and checks them against the CPU."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core.xla.options import compiler_options
from jaxmonkey.objective.box import Box
from jaxmonkey.run.devices.hardware import cores
from jaxmonkey.run.minimize import minimize
from jaxmonkey.run.result import Result

BOUND = 5.12
# The coordinates in a batch at which the floor is sought. An accelerator needs more to be busy.
CPU_BATCHES = 10_000, 40_000, 160_000, 640_000
ACCELERATOR_BATCHES = 640_000, 2_560_000, 10_240_000
# The coordinates that one job of the floor evaluates on each core, or on an accelerator.
CPU_FLOOR_WORK, ACCELERATOR_FLOOR_WORK = 20_000_000, 1_000_000_000
TIMED_CALLS = 3
# Devices round differently, and in a longer search that changes which points win.
CHECKED_ITERATIONS = 2


class Measurement(NamedTuple):
    first_call: float  # seconds, with any compilation
    seconds: float  # of the fastest later call
    evaluations: int  # over all runs
    matching: int  # runs whose start is the same as on the CPU


def rastrigin(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x) + 10, axis=-1)


def shifted_rastrigin(x: Any) -> Any:
    """Without the shift, permuted points would tie, and each device's rounding would pick another winner."""
    return rastrigin(x - jnp.arange(len(x), dtype=x.dtype) * (1 / len(x)))


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that `job` takes, and what it returns."""
    began = time.perf_counter()
    output = jax.block_until_ready(job())
    return time.perf_counter() - began, output


def floor_job(dim: int, rows: int) -> Callable[[], int]:
    """A job that evaluates batches of `rows` points on every core, and returns how many it evaluated."""
    platform = jax.default_backend()
    threads, work = (cores(), CPU_FLOOR_WORK) if platform == "cpu" else (1, ACCELERATOR_FLOOR_WORK)
    turns = max(1, work // (rows * dim))
    points = jnp.asarray(np.random.default_rng(0).uniform(-BOUND, BOUND, (rows, dim)))

    @jax.jit(compiler_options=compiler_options(platform, threads > 1))
    def evaluate(points: Any) -> Any:  # the offset stops the compiler from taking the work out of the loop
        return jax.lax.fori_loop(
            0, turns, lambda i, total: total + rastrigin(points + 1e-9 * i), jnp.zeros(rows)
        )

    def job() -> int:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: evaluate(points).block_until_ready(), range(threads)))
        return threads * turns * rows

    return job


def floor(dim: int) -> tuple[float, int]:
    """The least seconds that the objective alone takes for a point, and the batch size at which it does."""

    def cost(rows: int) -> tuple[float, int]:
        job = floor_job(dim, rows)
        calls = (timed(job) for _ in range(1 + TIMED_CALLS))  # the first compiles
        return min(seconds / points for seconds, points in calls), rows

    batches = CPU_BATCHES if jax.default_backend() == "cpu" else ACCELERATOR_BATCHES
    return min(cost(max(1, coordinates // dim)) for coordinates in batches)


def measure(method: str, dim: int, runs: int, max_evals: int) -> Measurement:
    """Time a method on JAX's first device, and check the start of its search against the CPU's."""
    box = Box(-BOUND, BOUND, shape=dim)
    search = functools.partial(
        minimize, shifted_rastrigin, box, method=method, runs=runs, max_evals=max_evals
    )
    on_device = functools.partial(search, devices=jax.local_devices()[0], progress=False)
    first_call, result = timed(on_device)
    seconds = min(timed(on_device)[0] for _ in range(TIMED_CALLS))

    # The wide layout is an accelerator's own. Asking for it gives a CPU, too, two programs to compare.
    wide = on_device(max_iters=CHECKED_ITERATIONS, execution="wide")
    cpu = jax.local_devices(backend="cpu")[0]
    reference = search(max_iters=CHECKED_ITERATIONS, devices=cpu, progress=False)
    return Measurement(first_call, seconds, int(np.sum(result.nfev)), matching_runs(wide, reference))


def matching_runs(result: Result, reference: Result) -> int:
    """The runs with the same number of evaluations, and a value that agrees to half of its digits."""
    values = np.asarray(reference.fun)
    tolerance = np.sqrt(np.finfo(values.dtype).eps)
    is_close = np.isclose(result.fun, values, rtol=tolerance, atol=tolerance)
    return int(np.sum(is_close & (np.asarray(result.nfev) == np.asarray(reference.nfev))))
