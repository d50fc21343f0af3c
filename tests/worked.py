"""An evaluator to try one phase of a method with."""

import jax.numpy as jnp
import numpy as np

import jaxmonkey as jm
from jaxmonkey.core import engine


def evaluator(fun, bounds, **options):
    """A fresh evaluator, and a stream of random numbers."""
    solver = jm.Solver(fun, bounds, "de", **options)
    task = solver._task(())
    for binding in solver._bindings:
        binding.pin()
    return engine._open(task, np.array([1, 2], np.uint32), engine.blank_tally(task, jnp.int32(0)), first=True)
