"""`least_squares` with its defaults, beside SciPy's from random starts and lmfit's differential evolution.

    python -m benchmarks.least_squares --fits 400 10000     # many damped sines at once
    python -m benchmarks.least_squares --nist FOLDER        # NIST's certified fits, with no start

On NIST's fits, "scipy" is one local fit from a random point, and "scipy x10" the best of ten. Neither peer
has exact derivatives, so "host" is `least_squares` on the same NumPy function that they get.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from scipy import optimize

import jaxmonkey as jm
from benchmarks import nist
from benchmarks.work import timed

TIMES = np.linspace(0, 10, 100)
SINE_BOUNDS = [(0, 5), (0, 2), (0.1, 6), (-np.pi, np.pi)]  # amplitude, decay, frequency and phase


def damped_sine(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) * xp.sin(p[2] * TIMES + p[3]) - y


def many_fits(count, peer_count=400):
    """A fit is right if it is as good as a local one that starts from the true parameters."""
    rng = np.random.default_rng(1)
    truths = rng.uniform([1, 0.1, 0.5, -3], [4, 0.8, 5.5, 3], (count, 4))
    data = np.stack([damped_sine(p, 0, np) for p in truths]) + 0.05 * rng.normal(size=(count, len(TIMES)))
    lower, upper = np.transpose(SINE_BOUNDS)

    def local(start, y):
        return 2 * optimize.least_squares(damped_sine, start, bounds=(lower, upper), args=(y, np)).cost

    def ours(seed):
        return jm.least_squares(damped_sine, SINE_BOUNDS, args=(data,), args_axes=(0,), seed=seed)

    checked = min(count, peer_count)
    goals = np.array([local(p, y) for p, y in zip(truths[:checked], data, strict=False)]) * (1 + 1e-6)
    first, _ = timed(lambda: ours(0))
    seconds, result = timed(lambda: ours(1))
    peer_seconds, peer = timed(lambda: np.array([local((lower + upper) / 2, y) for y in data[:checked]]))
    print(
        f"{count:6,} fits: {1e3 * seconds / count:.2f} ms each ({first:.1f} s with compiling), median "
        f"{np.median(result.nfev):.0f} evaluations, {np.mean(result.fun[:checked] <= goals):.1%} of "
        f"{checked} right. One SciPy fit from the middle: {1e3 * peer_seconds / checked:.2f} ms, "
        f"{np.mean(peer <= goals):.1%} right. Ratio {seconds / count / (peer_seconds / checked):.2f}",
        flush=True,
    )


def scipy_fit(residuals, bounds, rng):
    lower, upper = np.transpose(bounds)
    try:
        fit = optimize.least_squares(
            residuals, rng.uniform(lower, upper), bounds=(lower, upper), x_scale="jac"
        )
    except ValueError:  # the residuals are not finite at the start
        return np.inf
    return 2 * fit.cost


def lmfit_fit(residuals, bounds, seed):
    parameters = lmfit.Parameters()
    for k, (low, high) in enumerate(bounds):
        parameters.add(f"b{k}", (low + high) / 2, min=low, max=high)

    def finite(parameters):
        values = residuals(np.array([p.value for p in parameters.values()]))
        return np.clip(np.nan_to_num(values, nan=1e100), -1e100, 1e100)

    return lmfit.minimize(
        finite, parameters, method="differential_evolution", seed=seed, calc_covar=False
    ).chisqr


def certified_fits(folder, runs, peer_runs, seed):
    shares = {}
    for data in nist.datasets(folder):
        plain, rng = data.residuals(np), np.random.default_rng(seed)
        result = jm.least_squares(data.residuals(jnp), data.bounds, runs=runs, seed=seed)
        values = {"jax": result.fun}
        if peer_runs:
            starts = np.array(
                [[scipy_fit(plain, data.bounds, rng) for _ in range(10)] for _ in range(peer_runs)]
            )
            values |= {
                "host": jm.least_squares(jm.host(plain), data.bounds, runs=peer_runs, seed=seed).fun,
                "scipy": starts.ravel(),
                "scipy x10": starts.min(axis=1),
                "lmfit": [lmfit_fit(plain, data.bounds, seed + run) for run in range(peer_runs)],
            }
        for name, found in values.items():
            shares.setdefault(name, []).append(data.is_right(found).mean())
        # Terms of one form may be found in any order, so the errors are compared after sorting.
        errors = np.sort(np.asarray(result.stderr)[data.is_right(result.fun)], axis=1)
        worst = abs(errors / np.sort(data.deviations) - 1).max(initial=0)
        print(
            f"{data.name:10}",
            *(f"{name} {each[-1]:4.0%} " for name, each in shares.items()),
            f"median {np.median(result.nfev):6,.0f} evaluations; standard errors within {worst:.0e}",
            flush=True,
        )
    print("all:", ", ".join(f"{name} {np.mean(each):.1%}" for name, each in shares.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, nargs="*", default=[400, 10_000])
    parser.add_argument("--nist", help="the folder of NIST's .dat files")
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--peer-runs", type=int, default=2)
    parser.add_argument("--seed", type=int, default=11)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the models overflow in parts of their boxes
    for count in options.fits:
        many_fits(count)
    if options.nist:
        certified_fits(options.nist, options.runs, options.peer_runs, options.seed)


if __name__ == "__main__":
    main()
