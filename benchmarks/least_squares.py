"""Many fits at once and with no start, beside one SciPy `curve_fit` of each from a good start.

python -m benchmarks.least_squares
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks import markdown, store
from benchmarks.work import timed

BOUNDED_FITS = 500  # SciPy is slow with bounds, so that is timed on only these


class Family(NamedTuple):
    model: Callable  # of the array module, x and the parameters
    x: np.ndarray
    bounds: list
    truths: tuple  # the ranges of the true parameters
    noise: float
    start: Callable  # SciPy's, from x and y


def peak(xp, x, height, centre, width, base):
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2) + base


def damped_sine(xp, x, size, damping, frequency, phase):
    return size * xp.exp(-damping * x) * xp.sin(frequency * x + phase)


def highest_point(x, y):
    return [np.ptp(y), x[y.argmax()], 1, y.min()]


def strongest_frequency(x, y):
    spectrum, frequencies = np.fft.rfft(y, 1024), 2 * np.pi * np.fft.rfftfreq(1024, x[1] - x[0])
    k = np.argmax(abs(spectrum) * (frequencies > 0.1))
    return [abs(y).max(), 0.4, frequencies[k], np.angle(1j * spectrum[k])]


FAMILIES = {
    "peak, 50 points": Family(
        model=peak,
        x=np.linspace(0, 10, 50),
        bounds=[(0, 10), (0, 10), (0.1, 5), (-2, 2)],
        truths=([1, 2, 0.3, -1], [5, 8, 1.5, 1]),
        noise=0.1,
        start=highest_point,
    ),
    "damped sine, 100 points": Family(
        model=damped_sine,
        x=np.linspace(0, 10, 100),
        bounds=[(0, 5), (0, 2), (0.1, 6), (-np.pi, np.pi)],
        truths=([1, 0.1, 0.5, -3], [4, 0.8, 5.5, 3]),
        noise=0.05,
        start=strongest_frequency,
    ),
}


def many_fits(family, count):
    """A fit is right if it is as good as a local one in the box that starts from the true parameters."""
    rng, x, model = np.random.default_rng(1), family.x, functools.partial(family.model, np)
    truths = rng.uniform(*family.truths, (count, len(family.bounds)))
    data = np.stack([model(x, *truth) for truth in truths]) + family.noise * rng.normal(size=(count, len(x)))
    box = np.transpose(family.bounds)
    starts = np.clip([family.start(x, y) for y in data], *box)

    def scipy_fits(starts, **options):
        def squares(start, y):
            try:
                return ((model(x, *optimize.curve_fit(model, x, y, start, **options)[0]) - y) ** 2).sum()
            except RuntimeError:  # it did not converge
                return np.inf

        return np.array([squares(start, y) for start, y in zip(starts, data, strict=False)])

    def ours(seed):
        return jm.curve_fit(
            functools.partial(family.model, jnp), x, data, family.bounds, seed=seed, progress=False
        )

    goals = scipy_fits(truths, bounds=box) * (1 + 1e-6)
    first, _ = timed(lambda: ours(0))
    seconds, result = timed(lambda: ours(1))
    peer_seconds, peer = timed(lambda: scipy_fits(starts))
    bounded_seconds, bounded = timed(lambda: scipy_fits(starts[:BOUNDED_FITS], bounds=box))
    return {
        "first call, s": first,
        "evaluations": float(np.mean(result.nfev)),
        "ms each": 1e3 * seconds / count,
        "right": float(np.mean(result.fun <= goals)),
        "SciPy, ms each": 1e3 * peer_seconds / count,
        "SciPy, right": np.mean(peer <= goals),
        "SciPy with bounds, ms each": 1e3 * bounded_seconds / len(bounded),
        "SciPy with bounds, right": np.mean(bounded <= goals[: len(bounded)]),
    }


def table(figures):
    def cell(found, solver):
        return f"{found[solver + 'ms each']:.2f} ({found[solver + 'right']:.1%})"

    solvers = "", "SciPy, ", "SciPy with bounds, "
    rows = [
        [name, *(cell(found, solver) for solver in solvers), f"{found['first call, s']:.0f}"]
        for name, found in figures.items()
    ]
    columns = "`jm.curve_fit`", "SciPy, with no bounds", "SciPy, with the bounds", "our first call, s"
    return markdown.table(["ms for each fit (right)", *columns], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=10_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the models overflow in parts of their boxes
    figures = {name: many_fits(family, options.fits) for name, family in FAMILIES.items()}
    if options.fits == parser.get_default("fits"):
        store.save("many-fits", figures)
    print(table(figures))


if __name__ == "__main__":
    main()
