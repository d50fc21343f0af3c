"""Every method, the floor and the peers on equal work. `make bench` runs it.

Each measurement has a process of its own, so that compile time and peak memory are its alone, and times
the floor in turns with the contender, so that both see the same load on the machine.
"""

import dataclasses
import json
import platform
import resource
import subprocess
import sys
from pathlib import Path

import click
import jax

import jaxmonkey as jm
from benchmarks.peers import PEERS
from benchmarks.work import BOUND, POPULATION, SIZES, rastrigin, timed
from jaxmonkey.run.devices.hardware import cores
from jaxmonkey.studies import speed

REPEATS = 3
# These keep an n x n matrix, whose work swamps the rest at high dimension.
LARGEST_DIM = {"cmaes": 30}
RACED = {"de", "pso", "sep-cmaes"}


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


def tables(results, dims):
    def table(title, names, cell, heading):
        rule = "|---" * (len(dims) + 3) + "|"
        lines = [f"| {title} | {' | '.join(f'n = {dim:,}' for dim in dims)} | compile, s | peak MB |", rule]
        for name in names:
            found = [results.get((name, dim)) for dim in dims]
            if done := [row for row in found if row]:
                cells = [cell(name, dim, row) if row else "" for dim, row in zip(dims, found, strict=True)]
                costs = (
                    f"{max(row['compile'] for row in done):.1f} | {max(row['megabytes'] for row in done):.0f}"
                )
                lines.append(f"| {heading(name)} | {' | '.join(cells)} | {costs} |")
        return "\n".join(lines)

    def against_floor(name, dim, row):
        return f"{row['ns'] / row['floor']:.1f}"

    def with_cores(name):
        return label(name) + ", one core" * (name in PEERS and not PEERS[name][2])

    def against_ours(name, dim, row):
        ours = name in PEERS and results.get((PEERS[name][0], dim))
        return f"{row['ns']:,.1f}" + (f" ({row['ns'] / ours['ns']:,.1f}x)" if ours else "")

    floors = {dim: sorted(row["floor"] for (_, d), row in results.items() if d == dim) for dim in dims}
    return "\n\n".join(
        [
            "The floor: "
            + "; ".join(f"{f[len(f) // 2]:.2f} ns at n = {dim:,}" for dim, f in floors.items() if f)
            + ".",
            table("times the floor", jm.METHODS, against_floor, str),
            table("ns (times ours)", raced(), against_ours, with_cores),
        ]
    )


def plot(results, dims, path):
    from matplotlib.figure import Figure

    names = raced()
    figure = Figure(figsize=(10, 5), layout="constrained")
    for axes, dim in zip(figure.subplots(1, len(dims), sharey=True, squeeze=False)[0], dims, strict=True):
        costs = [results.get((name, dim), {}).get("ns", 0) for name in names]
        labels = list(map(label, names))
        bars = axes.barh(
            labels, costs, log=True, color=["#b0b0b0" if name in PEERS else "#0b6fb0" for name in names]
        )
        axes.bar_label(
            bars, [f"{cost:,.{int(cost < 100)}f}" if cost else "" for cost in costs], padding=2, fontsize=8
        )
        axes.set(
            title=f"n = {dim:,}, {SIZES[dim][0]} runs",
            xlim=(1, 8 * max(*costs, 1)),
            ylim=(len(names) - 0.4, -0.6),
        )
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("nanoseconds per evaluated coordinate of Rastrigin (less is better)", fontsize=10)
    figure.savefig(path, dpi=110)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*jm.METHODS, *PEERS]))
@click.option("--dim", "dims", multiple=True, type=click.Choice(list(SIZES)), default=list(SIZES))
@click.option("--out", type=Path, default=Path("out/bench"))
@click.option("--measure", "single", hidden=True)
def main(names, dims, out, single):
    """Measure the named methods and peers; by default all."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if single:
        print(json.dumps(measure(*json.loads(single))))
        return
    out.mkdir(parents=True, exist_ok=True)
    # A peer is measured right after the method that it is compared with.
    order = [n for ours in jm.METHODS for n in (ours, *(peer for peer in PEERS if PEERS[peer][0] == ours))]
    results = {}
    for dim in dims:
        rows = in_new_process("benchmarks.speed", "floor", dim, None)
        for name in order:
            wanted = (not names or name in names) and dim <= LARGEST_DIM.get(name, dim)
            if wanted and (row := in_new_process("benchmarks.speed", name, dim, rows)):
                results[name, dim] = row
                print(
                    name,
                    dim,
                    *(f"{key} {value:.2f}" for key, value in row.items()),
                    file=sys.stderr,
                    flush=True,
                )
    # Only now, so that this process does not hold an accelerator's memory while the others need it.
    machine = f"{jax.devices()[0].device_kind}, {cores()} cores, {platform.machine()}, JAX {jax.__version__}"
    report = f"{machine}\n\n{tables(results, dims)}\n"
    (out / "speed.md").write_text(report)
    plot(results, dims, out / "speed.png")
    print(report)


if __name__ == "__main__":
    main()
