"""Training networks under noise, in float32: the default beside evosax's Open_ES and PGPE.

    python -m benchmarks.learning

All have the same first weights, budget and population, and give a generation one key. The peers follow Adam
with a cosine decay to a tenth, and keep the best of a grid of rates and spreads, chosen on a seed of its own.
The default is given `scale=0.1` for every task. Scores are on episodes or data that no search has seen.
"""

import itertools

import click
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.tasks import TASKS, network
from jaxmonkey.methods.training.strategy import usual_size

SCALE = 0.1
GRID = [*itertools.product([0.005, 0.03], [0.02, 0.1]), (0.15, 0.5)]  # learning rate, spread
PEERS = "Open_ES", "PGPE"
MARKS = 10  # on a learning curve
TUNING_SEED, FIRST_SEED = 10, 11


def weights(task):
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: network(task.sizes, 0))))


def population(task):
    return usual_size(weights(task), task.budget)


def default(task, seed, scale=SCALE):
    """The evaluations and the scores along its curve."""
    curve = []

    def note(result):
        curve.append((int(result.nfev), float(task.score(result.x))))

    fun, every = jm.noisy(task.loss, shared=True), task.budget // population(task) // MARKS
    start = network(task.sizes, seed)
    jm.minimize(
        fun, x0=start, scale=scale, max_evals=task.budget, seed=seed, callback=note, callback_every=every
    )
    return np.array(curve).T


def evosax_strategy(name, members, start, rate, spread, generations):
    from evosax import algorithms

    optimizer = optax.adam(lambda k: rate * optax.cosine_decay_schedule(1.0, generations, 0.1)(k))
    if name == "Open_ES":
        es = algorithms.Open_ES(members, start, optimizer=optimizer, std_schedule=lambda _: spread)
        return es, es.default_params
    es = algorithms.PGPE(members, start, optimizer=optimizer)
    return es, es.default_params.replace(std_init=spread)


def evosax_generation(es, params, loss):
    def generation(state, key):
        asking, scoring, telling = jax.random.split(key, 3)
        members, state = es.ask(asking, state, params)
        return es.tell(telling, members, jax.vmap(loss, (0, None))(members, scoring), state, params)[0], None

    return generation


def peer(task, name):
    """The same, as a function of the seed and the settings. It compiles once."""
    members = population(task)
    stretch = task.budget // members // MARKS

    @jax.jit
    def curve(seed, start, rate, spread):
        es, params = evosax_strategy(name, members, network(task.sizes, 0), rate, spread, stretch * MARKS)

        def to_next_mark(state, key):
            state, _ = jax.lax.scan(
                evosax_generation(es, params, task.loss), state, jax.random.split(key, stretch)
            )
            return state, task.score(es.get_mean(state))

        keys = jax.random.split(jax.random.key(seed), 1 + MARKS)
        return jax.lax.scan(to_next_mark, es.init(keys[0], start, params), keys[1:])[1]

    def run(seed, rate, spread):
        scores = curve(seed, network(task.sizes, seed), jnp.float32(rate), jnp.float32(spread))
        return np.array([members * stretch * np.arange(1, MARKS + 1), scores])

    return run


def measure(task, seeds):
    """For each solver, its settings and its mean curve."""
    sign, seeds = 1 if task.more_is_better else -1, range(FIRST_SEED, FIRST_SEED + seeds)
    found = {"default": {"curve": np.mean([default(task, seed) for seed in seeds], axis=0)}}
    for name in PEERS:
        run = peer(task, name)
        best = max(
            GRID, key=lambda setting: np.nan_to_num(sign * run(TUNING_SEED, *setting)[1, -1], nan=-np.inf)
        )
        found[name] = {"setting": best, "curve": np.mean([run(seed, *best) for seed in seeds], axis=0)}
    return found


def score(found):
    return found["curve"][1][-1]


def table(figures):
    rows = []
    for name, solvers in figures.items():
        task, scores = TASKS[name](), [f"{score(found):#.3g}".rstrip(".") for found in solvers.values()]
        rows.append([f"{name}: {task.measure}", f"{weights(task):,}", f"{task.budget:,}", *scores])
    return markdown.table(
        ["task", "weights", "evaluations", "default", *(f"`{name}`" for name in PEERS)], rows
    )


def draw(figure, figures):
    figure.set_size_inches(9.6, 5.4)
    for axes, (title, solvers) in zip(figure.subplots(2, 3).flat, figures.items(), strict=True):
        for name, found in solvers.items():
            label = "jaxmonkey's default" if name == "default" else f"evosax {name}, tuned"
            axes.plot(*found["curve"], label=label)
        task = TASKS[title]()
        scale = "linear" if task.more_is_better else "log"
        axes.set(title=title, xlabel="evaluations", ylabel=task.measure, yscale=scale)
        axes.locator_params(axis="x", nbins=3)
    figure.axes[0].legend(fontsize="small")


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(TASKS)))
@click.option("--seeds", default=3)
def main(names, seeds):
    """Measure the named tasks. By default it measures all, and stores the result."""
    figures = {name: measure(TASKS[name](), seeds) for name in names or TASKS}
    if not names:
        store.save("learning", figures, ["evosax"])
    print(table(figures))


if __name__ == "__main__":
    main()
