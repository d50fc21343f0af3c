"""Fit a damped sine to each of a thousand data sets in one call. Every fit is global, and has its errors."""

import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm

FITS, NOISE = 1000, 0.05
TIMES = np.linspace(0, 5, 50)


def model(t, size, decay, frequency):
    return size * jnp.exp(-decay * t) * jnp.sin(frequency * t)


rng = np.random.default_rng(0)
ranges = {"size": (1, 3), "decay": (0.1, 0.8), "frequency": (2, 12)}
truth = {name: rng.uniform(low, high, (FITS, 1)) for name, (low, high) in ranges.items()}
observed = model(TIMES, **truth) + NOISE * rng.normal(size=(FITS, len(TIMES)))

bounds = {"size": (0, 5), "decay": (0, 2), "frequency": (0, 15)}
result = jm.curve_fit(model, TIMES, observed, bounds)  # a fit for each row

for name, values in truth.items():
    misses = abs(result.x[name] - values[:, 0]) / result.stderr[name]
    covered = (misses < 2).mean()
    print(f"{name}: median error {np.median(result.stderr[name]):.4f}; {covered:.1%} are within two errors")
    assert 0.92 < covered < 0.98  # 95% if the errors are honest
    assert (misses < 5).mean() >= 0.99
