"""Every method, the floor and the peers on equal work. `make bench` runs it.

Each measurement has a process of its own, so that compile time and peak memory are its alone, and times
the floor in turns with the contender, so that both see the same load on the machine.
"""

import dataclasses
import json
import resource
import subprocess
import sys

import click
import jax
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.peers import PEERS
from benchmarks.work import BOUND, POPULATION, SIZES, rastrigin, timed
from jaxmonkey.studies import speed

REPEATS = 3
# These keep an n x n matrix, whose work swamps the rest at high dimension.
LARGEST_DIM = {"cmaes": 30}
RACED = {"de", "pso", "sep-cmaes"}
PACKAGES = "cma", "evosax", "mealpy", "niapy", "pygmo"


def own_job(name, dim, runs, evals):
    method = jm.METHODS[name]()
    if name in RACED:
        method = dataclasses.replace(method, population_size=POPULATION)
    box = jm.Box(-BOUND, BOUND, shape=dim)
    return lambda: int(
        jm.minimize(rastrigin, box, method=method, runs=runs, max_evals=evals, progress=False).nfev.sum()
    )


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(name, dim, floor_rows):
    if name == "floor":
        return speed.floor(dim)[1]
    job = PEERS[name][1](dim, *SIZES[dim]) if name in PEERS else own_job(name, dim, *SIZES[dim])
    first, _ = timed(job)
    megabytes, floor = peak_megabytes(), speed.floor_job(dim, floor_rows)
    floor()
    turns = [(timed(job), timed(floor)) for _ in range(REPEATS)]
    ns, floor_ns = (
        min(seconds * 1e9 / (count * dim) for seconds, count in side) for side in zip(*turns, strict=True)
    )
    compile_seconds = max(first - min(seconds for (seconds, _), _ in turns), 0)
    return {"ns": ns, "floor": floor_ns, "compile": compile_seconds, "megabytes": megabytes}


def in_new_process(module, *arguments):
    """What `python -m module --measure ...` prints, or None if it fails."""
    done = subprocess.run(
        [sys.executable, "-m", module, "--measure", json.dumps(arguments)], capture_output=True, text=True
    )
    if done.returncode:
        print(f"{arguments} failed: {done.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
        return None
    return json.loads(done.stdout.splitlines()[-1])


def raced():
    """Each method that has peers, followed by them."""
    rivals = dict.fromkeys(rival for rival, _, _ in PEERS.values())
    return [name for ours in rivals for name in (ours, *(peer for peer in PEERS if PEERS[peer][0] == ours))]


def label(name):
    return name if name in PEERS else f"jaxmonkey {jm.METHODS[name].__name__}"


def _table(title, figures, headings, cell):
    """`figures` has a size's name, then a contender's. Compile time and memory are the most of the sizes."""
    rows = []
    for name, heading in headings.items():
        if found := [size[name] for size in figures.values() if name in size]:
            cells = [cell(size, name) if name in size else "" for size in figures.values()]
            seconds, megabytes = (max(each[key] for each in found) for key in ("compile", "megabytes"))
            rows.append([heading, *cells, f"{seconds:.1f}", f"{megabytes:.0f}"])
    return markdown.table([title, *figures, "compile, s", "peak MB"], rows)


def times_ours(size, peer):
    return size[peer]["ns"] / size[PEERS[peer][0]]["ns"]


def peer_table(figures):
    def cell(size, name):
        is_raced = name in PEERS and PEERS[name][0] in size
        return f"{size[name]['ns']:,.1f}" + (f" ({times_ours(size, name):,.1f}x)" if is_raced else "")

    headings = {name: label(name) + ", one core" * (name in PEERS and not PEERS[name][2]) for name in raced()}
    return _table("ns (times ours)", figures, headings, cell)


def method_table(figures):
    def cell(size, name):
        return f"{size[name]['ns'] / size[name]['floor']:.1f}"

    table = _table("times the floor", figures, {name: name for name in jm.METHODS}, cell)
    floors = [np.median([each["floor"] for each in size.values()]) for size in figures.values()]
    return table + "\n" + markdown.row(["the floor, ns", *(f"{floor:.1f}" for floor in floors), "", ""])


def draw(figure, figures):
    names = raced()
    colours = ["#b0b0b0" if name in PEERS else "#0b6fb0" for name in names]
    figure.set_size_inches(10, 5)
    for axes, (title, size) in zip(
        figure.subplots(1, len(figures), sharey=True), figures.items(), strict=True
    ):
        costs = [size[name]["ns"] for name in names]
        bars = axes.barh(list(map(label, names)), costs, log=True, color=colours)
        axes.bar_label(bars, [f"{cost:,.{int(cost < 100)}f}" for cost in costs], padding=2, fontsize=8)
        axes.set(title=title, xlim=(1, 8 * max(costs)), ylim=(len(names) - 0.4, -0.6))
    figure.supxlabel("nanoseconds per evaluated coordinate of Rastrigin (less is better)", fontsize=10)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*jm.METHODS, *PEERS]))
@click.option("--dim", "dims", multiple=True, type=click.Choice(list(SIZES)))
@click.option("--measure", "single", hidden=True)
def main(names, dims, single):
    """Measure the named methods and peers. By default it measures all, and stores the result."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if single:
        print(json.dumps(measure(*json.loads(single))))
        return
    # A peer is measured right after the method that it is compared with.
    order = [n for ours in jm.METHODS for n in (ours, *(peer for peer in PEERS if PEERS[peer][0] == ours))]
    figures = {}
    for dim in dims or SIZES:
        rows = in_new_process("benchmarks.speed", "floor", dim, None)
        size = figures[f"n = {dim:,}"] = {}
        for name in order:
            wanted = (not names or name in names) and dim <= LARGEST_DIM.get(name, dim)
            if wanted and (found := in_new_process("benchmarks.speed", name, dim, rows)):
                size[name] = found
                print(name, dim, f"{found['ns']:.1f} ns", file=sys.stderr, flush=True)
    if not names and not dims:
        store.save("speed", figures, PACKAGES)
    print(method_table(figures), peer_table(figures), sep="\n\n")


if __name__ == "__main__":
    main()
