"""What a wider batch buys: BBOB's targets against the number of batches, beside pycma's and evosax's CMA-ES.

    python -m benchmarks.width

A peer's population is the batch. It starts anywhere in [-4, 4] with a step of 2, and again when it converges.
"""

import functools
import itertools

import jax
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.scorecard import bbob
from benchmarks.scorecard.line import Setting, on_all_cores

DIM, BATCHES, WIDTHS, INSTANCES = 10, 100, (16, 128, 1024), 3
START, STEP = 4, 2.0
FLAT = 1e-11  # pycma's `tolfun`


def pycma(fun, width, seed):
    import cma

    rng = np.random.default_rng(seed)
    while True:
        options = {"popsize": width, "bounds": [bbob.LOWER, bbob.UPPER], "verbose": -9}
        options["seed"] = int(rng.integers(1, 2**31))
        strategy = cma.CMAEvolutionStrategy(rng.uniform(-START, START, fun.dim), STEP, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, fun.of_rows(points).tolist())
            yield


@functools.cache
def _evosax_strategy(width, dim):
    """One object for all runs, since each new one compiles again."""
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=width, solution=np.zeros(dim))
    return strategy, strategy.default_params.replace(std_init=STEP)


def evosax(fun, width, seed):
    """It has no bounds, and needs none: BBOB's functions are defined outside their box."""
    strategy, params = _evosax_strategy(width, fun.dim)
    rng = np.random.default_rng(seed)

    def key():
        return jax.random.key(rng.integers(2**31))

    while True:
        state, is_going = strategy.init(key(), rng.uniform(-START, START, fun.dim), params), True
        while is_going:
            points, state = strategy.ask(key(), state, params)
            values = fun.of_rows(points)
            state, _ = strategy.tell(key(), points, values, state, params)
            is_going = np.ptp(values) > FLAT
            yield


SOLVERS = {
    "jaxmonkey's default": functools.partial(bbob.batches_of_default, method=jm.Auto()),
    "pycma's CMA-ES": pycma,
    "evosax's CMA-ES": evosax,
}


def run(solver, width, case):
    return bbob.curve(SOLVERS[solver], DIM, BATCHES, width, *case)


def table(figures):
    rows = [
        [f"{int(width):,}", *(f"{curve[-1]:.2f}" for curve in solvers.values())]
        for width, solvers in figures.items()
    ]
    return markdown.table([f"points in each of {BATCHES} batches", *SOLVERS], rows)


def draw(figure, figures):
    figure.set_size_inches(9, 3.3)
    panels = figure.subplots(1, len(figures), sharey=True)
    styles = (
        {"color": "#0b6fb0", "linewidth": 2.5},
        {"color": "#d9731a"},
        {"color": "#666666", "linestyle": "--"},
    )
    for axes, (width, solvers) in zip(panels, figures.items(), strict=True):
        for (name, curve), style in zip(solvers.items(), styles, strict=True):
            axes.plot(np.arange(1, BATCHES + 1), curve, label=name, **style)
        axes.set(title=f"{int(width):,} points a batch", xlabel="batches", xlim=(0, BATCHES), ylim=(0, 1))
        axes.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel(f"share of BBOB's targets, n = {DIM}")
    panels[0].legend(frameon=False, loc="upper left")


def main():
    cases = list(itertools.product(bbob.FUNCTIONS, Setting().seeds(INSTANCES)))
    figures = {width: {} for width in WIDTHS}
    with on_all_cores() as pool:
        for width, solver in itertools.product(WIDTHS, SOLVERS):
            reached = list(pool.map(functools.partial(run, solver, width), cases))
            figures[width][solver] = (np.mean(reached, axis=0) / len(bbob.TARGETS)).round(4)
    store.save("width", figures, ["cma", "evosax", "ioh"])
    print(table(figures))


if __name__ == "__main__":
    main()
