"""How often one standard error of `curve_fit` holds the true value. For a normal error that is 68.3%.

python -m benchmarks.error_bars
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from benchmarks import markdown, store

X = np.linspace(0, 10, 80)
NOISE, GAPS, OUTLIERS = 1.0, 0.3, 0.1  # the last two are shares of the points


class Model(NamedTuple):
    function: Callable  # of the array module, x and the parameters
    truth: list
    bounds: list


def decay(xp, x, size, rate, base):
    return size * xp.exp(-rate * x) + base


def peak(xp, x, height, centre, width, base):
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2) + base


def sigmoid(xp, x, top, middle, slope, base):
    return top / (1 + xp.exp(-slope * (x - middle))) + base


def wave(xp, x, size, damping, frequency, base):
    return size * xp.exp(-damping * x) * xp.cos(frequency * x) + base


MODELS = {
    "decay": Model(decay, [50, 0.6, 3], [(0, 200), (0, 5), (0, 50)]),
    "peak": Model(peak, [40, 4.3, 0.8, 3], [(0, 200), (0, 10), (0.1, 5), (0, 50)]),
    "sigmoid": Model(sigmoid, [40, 5.5, 1.5, 4], [(0, 200), (0, 10), (0, 10), (0, 50)]),
    "damped wave": Model(wave, [30, 0.2, 2.5, 35], [(0, 100), (0, 2), (0.5, 6), (0, 100)]),
}
CASES = "Gaussian", "gaps", "Poisson", "host", "float32", "soft_l1", "huber", "cauchy", "arctan"


def simulated(case, curve, sets, rng):
    """The data, and the options that suit them. Outliers are twenty times as far out, on both sides."""
    shape = sets, len(curve)
    y = curve + NOISE * rng.normal(size=shape)
    if case == "Poisson":
        return rng.poisson(curve, shape), {"loss": "poisson"}
    if case == "gaps":
        return np.where(rng.random(shape) < GAPS, np.nan, y), {"nan_policy": "omit"}
    if case in ("Gaussian", "host", "float32"):
        return y, {}
    y += (rng.random(shape) < OUTLIERS) * 20 * NOISE * rng.normal(size=shape)
    return y, {"loss": case, "f_scale": 2 * NOISE}


def coverage(case, model, sets, seed):
    """For each parameter. A fit with no finite error counts as a miss."""
    curve = model.function(np, X, *model.truth)
    y, options = simulated(case, curve, sets, np.random.default_rng(seed))
    function = functools.partial(model.function, np if case == "host" else jnp)
    with jax.enable_x64(case != "float32"):
        fun = jm.host(function) if case == "host" else function
        result = jm.curve_fit(fun, X, y, model.bounds, progress=False, **options)
    x, stderr = np.asarray(result.x), np.asarray(result.stderr)
    return 100 * (np.isfinite(stderr) & (abs(x - model.truth) <= stderr)).mean(axis=0)


def table(figures):
    rows = [
        [case, *(f"{min(shares):.1f} to {max(shares):.1f}" for shares in found.values())]
        for case, found in figures.items()
    ]
    return markdown.table(["percent", *MODELS], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--sets", type=int, default=2000)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "overflow")
    figures = {}
    for case in options.cases:
        figures[case] = {
            name: coverage(case, model, options.sets, seed=[CASES.index(case), number]).round(2)
            for number, (name, model) in enumerate(MODELS.items())
        }
    if options.cases == CASES and options.sets == parser.get_default("sets"):
        store.save("error-bars", figures)
    print(table(figures))


if __name__ == "__main__":
    main()
