"""What the default costs: time beside its peers, memory, and a GPU's waits. Contenders take turns."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks.scorecard.line import Line
from benchmarks.work import BOUND, rastrigin, timed

# The Python of the environment that `make gpu-check` makes.
CUDA_PYTHON = Path(os.environ.get("CUDA_VENV", ".venv-cuda"), "bin", "python")
OPENING = """
import jax
import jax.numpy as jnp
def fun(x):
    return jnp.sum((x - 0.3) ** 2 + 1 - jnp.cos(6 * x)) / {edit}
"""
BARE = OPENING + "jax.jit(fun)(jnp.zeros(12)).block_until_ready()"
WHOLE = OPENING + "import jaxmonkey as jm\njm.minimize(fun, jm.Box(-5, 5, shape=12), max_evals=5000)"
TURNS = 3


def start_up(solver, setting, is_edit):
    """A whole script over a bare one, with an empty cache or after an edit of the objective."""

    def seconds(script, edit, folder):
        environment = os.environ | {"JAXMONKEY_CACHE_DIR": folder}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        command = [sys.executable, "-c", script.format(edit=edit)]
        return timed(lambda: subprocess.check_call(command, env=environment))[0]

    turns = []
    for _ in range(TURNS):
        with tempfile.TemporaryDirectory() as folder:
            whole = [seconds(WHOLE, edit, folder) for edit in range(2, 3 + is_edit)][-1]
            turns.append([whole, seconds(BARE, 2, folder)])
    whole, bare = np.min(turns, axis=0)
    return whole / bare


def pace(solver, setting, dim=30, runs=100, evals=20_000):
    from evosax.algorithms import CMA_ES

    size = 4 + int(3 * np.log(dim))
    strategy = CMA_ES(population_size=size, solution=jnp.zeros(dim))
    params, generations = strategy.default_params, evals // size // 10  # its cost for each is constant

    def generation(state, key):
        asking, telling = jax.random.split(key)
        points, state = strategy.ask(asking, state, params)
        return strategy.tell(telling, points, rastrigin(points), state, params)[0], None

    def run(key):
        placing, starting, evolving = jax.random.split(key, 3)
        state = strategy.init(
            starting, jax.random.uniform(placing, (dim,), minval=-BOUND, maxval=BOUND), params
        )
        return jax.lax.scan(generation, state, jax.random.split(evolving, generations))[0].best_fitness

    batch, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), runs)
    box = jm.Box(-BOUND, BOUND, shape=dim)
    jobs = (
        lambda: int(jm.minimize(rastrigin, box, runs=runs, max_evals=evals, progress=False).nfev.sum()),
        lambda: batch(keys).block_until_ready().size * generations * size,
    )
    turns = [[count / seconds for seconds, count in map(timed, jobs)] for _ in range(TURNS)]
    ours, theirs = np.max(turns, axis=0)
    return ours / theirs


def bumpy_bowl(x, xp=jnp):
    return xp.sum((x - 0.3) ** 2 + 1 - xp.cos(6 * (x - 0.3))) + 1


def small_call(solver, setting, tol):
    box, plain = [(-5, 5)] * 5, functools.partial(bumpy_bowl, xp=np)
    contenders = (
        lambda seed: jm.minimize(bumpy_bowl, box, tol=tol, seed=seed),
        lambda seed: optimize.differential_evolution(plain, box, rng=seed),
    )
    turns = [[timed(functools.partial(solve, seed))[0] for solve in contenders] for seed in setting.seeds(12)]
    ours, theirs = np.median(turns[1:], axis=0)  # the first turn compiles
    return ours / theirs


def under_vmap(solver, setting, runs=64):
    """Processor time for an evaluation under the caller's `vmap`, over that of one run under `jit`."""

    def search(seed):
        return jm.minimize(bumpy_bowl, jm.Box(-5, 5, shape=12), max_evals=15_000, seed=seed).fun

    def seconds(work):
        began = time.process_time()
        jax.block_until_ready(work())
        return time.process_time() - began

    one, many, seeds = jax.jit(search), jax.jit(jax.vmap(search)), jnp.arange(runs)
    contenders = lambda: many(seeds), lambda: [one(seed) for seed in seeds]
    mapped, alone = np.min([list(map(seconds, contenders)) for _ in range(TURNS)], axis=0)
    return mapped / alone


def working_memory(solver, setting):
    def search(seed):
        box = jm.Box(-BOUND, BOUND, shape=10_000)
        return jm.minimize(rastrigin, box, max_evals=3000, seed=seed, execution="wide").fun

    return jax.jit(jax.vmap(search)).lower(jnp.arange(8)).compile().memory_analysis().temp_size_in_bytes / 1e6


def gpu_waits(solver, setting):
    options = "auto --bits 64 --dim 1000 --budget 1000000 --first 20000"
    command = [CUDA_PYTHON, "-m", "benchmarks.gpu_check", *options.split()]
    table = subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, text=True)
    names, _, row = ([cell.strip() for cell in line.split("|")] for line in table.splitlines())
    return float(row[names.index("waits")])


def lines(setting):
    yield Line("Processor time under the caller's vmap of 64, over one run's", under_vmap, [()], goal="2")
    yield Line("Working memory of 8 runs at n = 10,000, MB", working_memory, [()], goal="250")
    yield Line("Five variables, time over SciPy's DE, whole budget", small_call, [(None,)], goal="1")
    yield Line("Five variables, time over SciPy's DE, tol=1e-8", small_call, [(1e-8,)], goal="0.5")
    yield Line("A script's time over a bare JAX script's, empty cache", start_up, [(False,)], goal="5")
    yield Line("A script's time over a bare JAX script's, after an edit", start_up, [(True,)])
    yield Line("Evaluations a second at n = 30, over evosax's CMA-ES", pace, [()], goal="15")
    if CUDA_PYTHON.exists():
        yield Line("Waits for a GPU in each batch, with an ample budget", gpu_waits, [()], goal="0.25")
