"""Do MAGA and MA behave like their independent NumPy versions? Run as `python -m benchmarks.cross_check`."""

import jax
import numpy as np
from scipy.stats import mannwhitneyu

import jaxmonkey as jm
from benchmarks import markdown, numpy_methods, store
from benchmarks.work import BOUND, rastrigin

DIM, RUNS = 100, 60
MA = {"step_length": 1e-3, "eyesight": 0.5}
CASES = [
    ("MAGA, evaluations to 1e-4", jm.MAGA(), numpy_methods.maga, {}, 0, 1e-4),
    ("MAGA, shifted, value", jm.MAGA(), numpy_methods.maga, {}, 1, None),
    ("MA, barycentre, value", jm.MA(**MA), numpy_methods.ma, MA, 0, None),
    ("MA, origin, value", jm.MA(**MA, pivot="origin"), numpy_methods.ma, MA | {"pivot": "origin"}, 0, None),
]


def table(figures):
    rows = [
        [name, f"{ours:,.5g}", f"{theirs:,.5g}", f"{p:.2f}"] for name, (ours, theirs, p) in figures.items()
    ]
    title = f"Rastrigin, n = {DIM}, {RUNS} runs"
    return markdown.table([title, "median", "NumPy's median", "Mann-Whitney p"], rows)


def main():
    jax.config.update("jax_enable_x64", True)
    figures = {}
    for name, method, plain, settings, moved, target in CASES:
        centre = moved * np.random.default_rng(0).uniform(-4, 4, DIM)
        limits = {"max_evals": 20_000, "target": -1 if target is None else target}
        box = jm.Box(-BOUND, BOUND, shape=DIM)
        result = jm.minimize(
            lambda x, c: rastrigin(x - c), box, method=method, args=(centre,), runs=RUNS, **limits
        )

        def fun(x, centre=centre):
            return rastrigin(x - centre, np)

        runs = [
            numpy_methods.run(plain, fun, -BOUND, BOUND, DIM, seed, **limits, **settings)
            for seed in range(RUNS)
        ]
        ours, theirs = (
            (result.fun, np.array(runs)[:, 0]) if target is None else (result.nfev, np.array(runs)[:, 1])
        )
        p = mannwhitneyu(np.asarray(ours), theirs).pvalue
        figures[name] = [np.median(ours), np.median(theirs), p]
    store.save("numpy-check", figures)
    print(table(figures))


if __name__ == "__main__":
    main()
