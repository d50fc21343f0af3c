"""Many fits at once with `least_squares`, beside one SciPy fit of each.

python -m benchmarks.least_squares --fits 400 10000
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxmonkey as jm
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, nargs="*", default=[400, 10_000])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the models overflow in parts of their boxes
    for count in options.fits:
        many_fits(count)


if __name__ == "__main__":
    main()
