"""The default on problems with unordered choices, beside CatCMAwM, Optuna's TPE and its own integer coding.

python -m benchmarks.choices

Each seed shuffles the options, so that their order says nothing. The column "in order" is the default
on the options as they are listed, and the p-value is that of a Mann-Whitney test between the two.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.choice_problems import HELD_OUT, TUNING

BUDGETS, SEEDS = (200, 5000), 20
TPE_BUDGET = 200  # its cost grows with the square of the evaluations
TIE = 1e-6  # values this close are ranked alike


def orders(problem, seed):
    """For each choice, the option in each place. Rows are padded to the longest."""
    rng, most = np.random.default_rng(seed), max(problem.counts)
    return np.array([np.resize(rng.permutation(count), most) for count in problem.counts])


def ours(problem, budget, seeds, as_integers=False, shuffled=True):
    names = [f"choice {k}" for k in range(len(problem.counts))]
    bounds = {"x": (-np.ones(problem.reals), np.ones(problem.reals))}
    for name, count in zip(names, problem.counts, strict=True):
        bounds[name] = (0, count - 1) if as_integers else jm.Choice(count)

    def fun(p, order):
        places = jnp.stack([p[name] for name in names]).astype(int)
        return problem.fun(jnp, order[np.arange(len(names)), places], p["x"])

    tables = np.stack([orders(problem, seed) for seed in seeds])
    tables = tables if shuffled else np.broadcast_to(np.arange(tables.shape[2]), tables.shape).copy()
    options = {"integrality": dict.fromkeys(names, True), "max_evals": budget, "progress": False}
    return np.asarray(jm.minimize(fun, bounds, args=(tables,), args_axes=(0,), runs=seeds, **options).fun)


def catcma(problem, budget, seed):
    """With its own defaults, and a restart whenever it says that it should stop."""
    from cmaes import CatCMAwM

    order, values, rng = orders(problem, seed), [], np.random.default_rng(seed)
    box = [[-1, 1]] * problem.reals
    while len(values) < budget:
        search = CatCMAwM(x_space=box, c_space=list(problem.counts), seed=int(rng.integers(2**31)))
        while len(values) < budget and not search.should_stop():
            points = [search.ask() for _ in range(search.population_size)]
            for point in points:
                values.append(
                    float(problem.fun(np, order[np.arange(len(order)), point.c.argmax(1)], point.x))
                )
            search.tell(list(zip(points, values[-len(points) :], strict=True)))
    return min(values[:budget])


def tpe(problem, budget, seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    order = orders(problem, seed)

    def objective(trial):
        places = [trial.suggest_categorical(f"c{k}", range(count)) for k, count in enumerate(problem.counts)]
        x = np.array([trial.suggest_float(f"x{k}", -1, 1) for k in range(problem.reals)])
        return float(problem.fun(np, order[np.arange(len(order)), places], x))

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, budget)
    return study.best_value


def measured(problem, budget, seeds, stored):
    """The best value of each seed, by solver. Peers that are `stored` are not run again."""
    peers = {"CatCMAwM": catcma} | ({"TPE": tpe} if budget <= TPE_BUDGET else {})
    values = {"default": ours(problem, budget, seeds), "as integers": ours(problem, budget, seeds, True)}
    for name, peer in peers.items():
        values[name] = stored.get(name) or [peer(problem, budget, seed) for seed in seeds]
    return values | {"in order": ours(problem, budget, seeds, shuffled=False)}


def mean_ranks(values):
    """Among the solvers, seed by seed."""
    table = np.array([row for name, row in values.items() if name != "in order"])
    lower, tied = table[:, None] > table + TIE, abs(table[:, None] - table) <= TIE
    return (lower.sum(axis=1) + (tied.sum(axis=1) + 1) / 2).mean(axis=1)


def problem_table(budget, figures):
    solvers, rows = [name for name in next(iter(figures.values())) if name != "in order"], []
    for name, values in figures.items():
        pairs = zip(solvers, mean_ranks(values), strict=True)
        cells = [f"{np.median(values[solver]):.3g} ({rank:.2f})" for solver, rank in pairs]
        rounded = (np.round(np.divide(values[solver], TIE)) for solver in ("default", "in order"))
        p = np.nan_to_num(stats.mannwhitneyu(*rounded).pvalue, nan=1)
        rows.append([name, *cells, f"{np.median(values['in order']):.3g}", f"{p:.2f}"])
    return markdown.table([f"{budget} evaluations: median (mean rank)", *solvers, "in order", "p"], rows)


def table(figures):
    solvers, rows = ["default", "default, with integers", "CatCMAwM", "Optuna's TPE"], []
    for budget, found in figures.items():
        for title, names in ("tuned on", TUNING), ("held out", HELD_OUT):
            ranks = [f"{rank:.2f}" for rank in np.mean([mean_ranks(found[name]) for name in names], axis=0)]
            rows.append([f"{int(budget):,}", title, *ranks, *[""] * (len(solvers) - len(ranks))])
    return markdown.table(["evaluations", "problems", *solvers], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stored-peers", action="store_true", help="run only our own solvers")
    stored = store.load("choices") if parser.parse_args().stored_peers else {}
    jax.config.update("jax_enable_x64", True)
    figures = {}
    for budget in BUDGETS:
        figures[budget] = {
            name: measured(make(), budget, range(SEEDS), stored.get(str(budget), {}).get(name, {}))
            for name, make in (TUNING | HELD_OUT).items()
        }
        print(problem_table(budget, figures[budget]), end="\n\n", flush=True)
    store.save("choices", figures, ["cmaes", "optuna"])
    print(table(figures))


if __name__ == "__main__":
    main()
