"""What each part of the default earns, and what happens on both sides of the plan's thresholds.

    python -m benchmarks.parts [few] [many] [thresholds]

"few" and "many" remove one part at a time, in few dimensions and in many. On BBOB the figure is the share of
targets reached, so more is better. On the other problems it is the mean best value of two runs.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from benchmarks import bbob, cec2011
from jaxmonkey.methods.default import plan

SEEDS = 11, 12
EVERY_OTHER = bbob.FUNCTIONS[1::2]


def on_bbob(dim, budget, functions=bbob.FUNCTIONS):
    def share(method):
        hits = [bbob.run(method, function, SEEDS[0], dim, budget)[1] for function in functions]
        return np.mean([len(each) for each in hits]) / len(bbob.TARGETS)

    return dim, budget, share


def on_cec2011(number, budget=50_000):
    def mean(method):
        runs = [cec2011.Scored(number, budget) for _ in SEEDS]
        for fun, seed in zip(runs, SEEDS, strict=True):
            cec2011.default(fun, budget, seed, method)
        return np.mean([fun.best for fun in runs])

    return len(cec2011.Scored(number, budget).bounds), budget, mean


def on_function(fun, box, budget, offset=0.0):
    """As a host function, so that all problems of a size share one compiled method."""
    hosted = jm.host(jax.jit(jax.vmap(lambda x: fun(x) + offset)), vectorized=True)

    def mean(method):
        return (
            np.mean([jm.minimize(hosted, box, method=method, max_evals=budget, seed=s).fun for s in SEEDS])
            - offset
        )

    return box.size, budget, mean


def rotated_groups(dim, size=20):
    rng = np.random.default_rng(0)
    members, centres = rng.permutation(dim).reshape(-1, size), rng.uniform(-4, 4, (dim // size, size))
    root = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 30, size)
    return lambda x: jnp.sum(jnp.sqrt(1e-30 + (((x[members] - centres) @ root) ** 2).sum(axis=1)))


def without_each_part(problems):
    for title, (dim, budget, score) in problems.items():
        names = [name for name, _ in plan.plan(plan.Facts(dim, budget)).shares]
        scores = {"all": score(jm.Auto())}
        scores |= {f"no {name}": score(jm.Auto(parts=[n for n in names if n != name])) for name in names}
        print(f"{title}:", "; ".join(f"{name} {value:.6g}" for name, value in scores.items()), flush=True)


def few():
    atoms = jm.problems.lennard_jones(13)
    without_each_part(
        {
            "BBOB, n = 10": on_bbob(10, 10_000),
            "13 atoms": on_function(atoms.fun, atoms.box, 100_000),
        }
    )


def many(dim=140):
    box, groups = jm.Box(-5, 5, shape=dim), rotated_groups(dim)
    without_each_part(
        {
            "four of BBOB, n = 140": on_bbob(dim, 30_000, functions=(3, 8, 13, 17)),
            "rotated groups": on_function(groups, box, 30_000),
            "the same, plus 1e6": on_function(groups, box, 30_000, offset=1e6),
            "CEC 2011 T17": on_cec2011(17),
        }
    )


def thresholds():
    small, large = plan.MODEL_DIM, plan.FULL_MATRIX_DIM
    sides = {
        "the models' budget": [(10, 10 * plan.MODEL_BUDGET + more) for more in (0, 1)],
        "the models' dimension": [(dim, 50 * dim) for dim in (small, small + 1)],
        "full matrices": [(dim, plan.GROUPS_BUDGET * dim) for dim in (large, large + 1)],
        "the groups' budget": [(large + 1, (large + 1) * plan.GROUPS_BUDGET - less) for less in (1, 0)],
    }
    for title, pair in sides.items():
        shares = (
            f"n = {n}, {budget:,} evaluations {on_bbob(n, budget, EVERY_OTHER)[2]('auto'):.3f}"
            for n, budget in pair
        )
        print(f"{title}:", "; ".join(shares), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ["few", "many", "thresholds"]:
        {"few": few, "many": many, "thresholds": thresholds}[name]()
